"""The one-call function for a batch: its arguments, its integrand and its loop."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from torch_hbq.coordinates.batch_limits import BatchLimits
from torch_hbq.coordinates.domain import Domain, Limits, as_number_tensor, as_real_tensor
from torch_hbq.coordinates.region import varies
from torch_hbq.evaluation.driver import check_callback
from torch_hbq.evaluation.integrand import BatchError, Integrand, NotRealError, ShapeError
from torch_hbq.run.batch_result import BatchResult
from torch_hbq.run.errors import IntegrandError
from torch_hbq.run.evaluation_log import Noise
from torch_hbq.run.failure_log import OnFailure
from torch_hbq.run.integrator import Integrator
from torch_hbq.run.lockstep import Lockstep
from torch_hbq.run.memory import check_shared_size, check_unshared_size
from torch_hbq.run.method import Method, as_method
from torch_hbq.run.shared.batch import SharedRounds
from torch_hbq.run.shared.hint import suggest_sharing
from torch_hbq.support.validation import check_count, check_instance

__all__ = ["integrate_batch"]


def integrate_batch(
    f: Callable[[Any], Any],
    lower: Limits | Collection[Limits],
    upper: Limits | Collection[Limits],
    *,
    budget: int = 64,
    rtol: float = 0.0,
    atol: float = 0.0,
    seed: int = 0,
    method: str | Method = "default",
    noise: Noise = None,
    dtype: torch.dtype | None = None,
    numpy: bool = False,
    batch_size: int | None = None,
    progress: bool = False,
    callback: Callable[[BatchResult], object] | None = None,
    on_failure: OnFailure = "raise",
    shared: bool | None = None,
) -> BatchResult:
    """Integrate ``B`` problems in lockstep, each over its own box.

    Each round calls ``f`` once, and the problems' algebra is batched. All problems get the same
    number of points: one that is finished takes Sobol points until all are.

    Args:
        f: Maps ``B x n x d`` points to ``B x n`` or ``B x n x 1`` values, or ``B x n x m`` for
            ``m`` integrands. Row ``b`` always belongs to problem ``b``.
        lower: ``B x d`` lower limits, which may be infinite. Either these or the upper ones may be
            shared by all problems, as a number or ``d`` of them.
        upper: The upper limits.
        budget: A hard cap on the evaluations of each problem. No point is evaluated twice, unless
            a problem's limits hold no new one: then its row is padded, and those values ignored.
        rtol: Stop once every 95% half-width is below ``atol + rtol * abs(mean)``.
        atol: See ``rtol``. If both are zero, the budget is spent unless all reach round-off.
        seed: The same seed gives the same result. All problems use it.
        method: ``"default"``, ``"paper"``, ``"bq"`` or a `Method`.
        noise: The standard deviation of the values, or ``"fit"``. None takes them as exact.
        dtype: The dtype of the points. By default that of the limits, or float64.
        numpy: Hand ``f`` NumPy arrays.
        batch_size: The points per problem and round. By default rounds grow with the run.
        progress: Draw a progress bar on standard error.
        callback: Gets the `BatchResult` so far after each round, and ends the runs by returning
            true.
        on_failure: What NaN or infinity among the values means, as in `torch_hbq.integrate`. An
            exception always ends the runs, since it does not say which problem failed.
        shared: Whether all problems share one tree and one set of points in the unit cube, which
            makes thousands of them cheap. By default each has its own.

    Raises:
        IntegrandError: If ``f`` raises, or returns NaN or infinity. Its ``result`` is a
            `BatchResult` of all that was evaluated. After a result of the wrong shape it is also a
            `ValueError`.
        ValueError: If the batch would need more than 8 GB of memory.
    """
    integrand = Integrand(f, numpy)
    if batch_size is not None:
        check_count("batch_size", batch_size)
    check_callback(callback)
    check_instance("shared", shared, bool, optional=True)
    count, dim, problems = _problems(lower, upper)
    # Fits are batched by kernel object, so all runs must have the very same method.
    settings: dict[str, Any] = {"method": as_method(method), "noise": noise, "seed": seed}
    settings |= {"budget": budget, "rtol": rtol, "atol": atol, "on_failure": on_failure}
    rounds: Lockstep | SharedRounds
    if shared:
        check_shared_size(count, check_count("budget", budget), "problems", dim)
        first = Domain(*next(problems), dtype)
        rounds = SharedRounds(BatchLimits(lower, upper, first), batch_size, **settings)
    else:
        check_unshared_size(count)
        runs = [Integrator(*limits, dtype=dtype, **settings) for limits in problems]
        rounds, first = Lockstep(runs, seed, batch_size), runs[0].ledger.domain
    integrand, width = replace(integrand, domain=first), None
    with tqdm(total=budget, unit="eval", disable=not progress, leave=False) as bar:
        while (X := rounds.ask()) is not None:
            try:
                Y = _evaluate(integrand, X, width)
            except IntegrandError as error:
                error.result = rounds.result()._failed(None)
                raise
            if width is None and shared is None:
                suggest_sharing(Y.shape[-1])
            if failure := rounds.tell(X, Y):
                failed, cause = failure
                others = f" (and {len(failed) - 1} more failed)" if len(failed) > 1 else ""
                message = f"in problem {failed[0]}{others}, {cause}"
                raise IntegrandError(message, cause.point, rounds.result()._failed(failed))
            width = Y.shape[-1]
            bar.update(X.shape[1])
            if callback is not None and callback(result := rounds.result()):
                return result._stopped()
        return rounds.result()


def _problems(lower: Any, upper: Any) -> tuple[int, int, Iterator[tuple[Limits, Limits]]]:
    """``B``, ``d``, and each problem's limits in the form given, so that dtypes carry over."""
    if varies([lower, upper]):
        raise TypeError(
            "the limits of a batch must be numbers; where they are functions, call integrate for "
            "each problem, or return several outputs from one integrand"
        )
    shapes = [tuple(as_real_tensor(*each).shape) for each in (("lower", lower), ("upper", upper))]
    full = max(shapes, key=len)
    if len(full) != 2 or not full[0] or any(s not in ((), full[1:], full) for s in shapes):
        raise ValueError(
            "lower and upper must have shape (B, d) with B >= 1, or one of them () or (d,), got "
            f"{shapes[0]} and {shapes[1]}; for B problems on a line, use shape (B, 1)"
        )
    pairs = (
        (lower[b] if shapes[0] == full else lower, upper[b] if shapes[1] == full else upper)
        for b in range(full[0])
    )
    return full[0], full[1], pairs


def _evaluate(integrand: Integrand, X: Tensor, width: int | None) -> Tensor:
    """``B x n x m`` values at ``B x n x d`` points. ``width`` is ``m``, once it is known."""
    try:
        returned = integrand.f(integrand.argument(X))
    except Exception as cause:
        failure = BatchError(
            f"the integrand raised {type(cause).__name__} on points of shape {tuple(X.shape)}: "
            f"{cause}; for on_failure to apply, return NaN at the points that fail"
        )
        failure.points = X
        raise failure from cause
    try:
        values = as_number_tensor("the integrand's result", returned, X.device)
    except (TypeError, RuntimeError) as error:
        raise NotRealError(str(error)) from error
    Y = values.unsqueeze(-1) if values.dim() == 2 else values
    if Y.shape[:-1] != X.shape[:-1] or not Y.shape[-1] or width not in (None, Y.shape[-1]):
        rows = f"{X.shape[0]}, {X.shape[1]}"
        earlier = f" (m was {width} in earlier calls)" if width else ""
        raise ShapeError(
            f"for points of shape {tuple(X.shape)} the integrand returned shape "
            f"{tuple(values.shape)}, but it must be ({rows}), ({rows}, 1), or ({rows}, m) for m "
            f"integrands{earlier}; check its broadcasting"
        )
    return Y
