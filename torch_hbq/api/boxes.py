"""The one-call functions."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import torch

from torch_hbq.coordinates.domain import as_real_tensor
from torch_hbq.coordinates.region import VariableLimits, for_numpy
from torch_hbq.evaluation.driver import drive
from torch_hbq.run.evaluation_log import Noise
from torch_hbq.run.failure_log import OnFailure
from torch_hbq.run.integrator import Integrator
from torch_hbq.run.method import Method, as_method
from torch_hbq.run.result import Result

__all__ = ["from_data", "integrate"]


def integrate(
    f: Callable[[Any], Any],
    lower: VariableLimits,
    upper: VariableLimits,
    *,
    budget: int = 256,
    rtol: float = 0.0,
    atol: float = 0.0,
    seed: int = 0,
    method: str | Method = "default",
    noise: Noise = None,
    dtype: torch.dtype | None = None,
    numpy: bool = False,
    vectorized: bool = True,
    executor: Executor | None = None,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    callback: Callable[[Result], object] | None = None,
    on_failure: OnFailure = "raise",
    asynchronous: bool = False,
    shared: bool | None = None,
) -> Result:
    """Integrate ``f`` over a box, or over a region whose limits depend on the earlier axes.

    Args:
        f: Maps ``n x d`` points to ``n`` or ``n x 1`` values, or ``n x m`` for ``m`` integrands.
            They may be complex.
        lower: The lower limits: a number, or one per axis. A limit may be infinite, or a function
            that maps the ``n x k`` coordinates of the earlier axes to ``n`` numbers.
        upper: The upper limits.
        budget: A hard cap on evaluations. No point is evaluated twice, and none on the boundary.
        rtol: Stop once the 95% half-width is below ``atol + rtol * abs(mean)``.
        atol: See ``rtol``. If both are zero, the default method spends the whole budget.
        seed: The same seed gives the same result.
        method: ``"default"``, ``"paper"``, ``"bq"`` or a `Method`.
        noise: The standard deviation of the values, or ``"fit"``. None takes them as exact.
        dtype: The dtype of the points. By default that of the limits, or float64.
        numpy: Hand ``f`` and the limit functions NumPy arrays.
        vectorized: False calls ``f`` with the ``d`` coordinates of one point at a time.
        executor: Evaluates the points of a batch side by side, one per call. A Dask client will do.
        batch_size: The points per batch. By default the method chooses, and with an executor its
            choice is rounded up to a multiple of the workers.
        checkpoint: A file to which each evaluation is appended as it completes. The same call
            again resumes from it, and a larger budget extends the run.
        progress: Draw a progress bar on standard error.
        callback: Gets the `Result` so far after each batch, and ends the run by returning true.
        on_failure: What to do if ``f`` raises, or returns NaN or infinity: ``"raise"`` an error,
            take the value as ``"missing"`` and bridge it with the model, or count it as ``"zero"``.
        asynchronous: Ask for a new point whenever a worker of the executor is free, in place of
            waiting for whole batches. The points then depend on the order in which calls end.
        shared: Whether all outputs share one tree, which makes thousands of them cheap.
            By default each has its own, with a warning if there are many.

    Raises:
        IntegrandError: If ``f`` fails and ``on_failure`` is ``"raise"``. Its ``result`` holds all
            that was evaluated. After a result of the wrong shape it is also a `ValueError`.
        JournalError: If the checkpoint is for other limits, newer, damaged or in use.
        JournalWriteError: If the checkpoint cannot be written. It has a ``result`` too.
    """
    if numpy:
        lower, upper = for_numpy(lower), for_numpy(upper)
    run = Integrator(
        lower,
        upper,
        budget=budget,
        rtol=rtol,
        atol=atol,
        seed=seed,
        method=method,
        noise=noise,
        dtype=dtype,
        on_failure=on_failure,
        shared=shared,
    )
    return drive(
        run,
        f,
        numpy=numpy,
        vectorized=vectorized,
        executor=executor,
        batch_size=batch_size,
        checkpoint=checkpoint,
        progress=progress,
        callback=callback,
        asynchronous=asynchronous,
    )


def from_data(
    X: Any,
    Y: Any,
    lower: VariableLimits,
    upper: VariableLimits,
    *,
    method: str | Method = "default",
    noise: Noise = None,
    on_failure: OnFailure = "raise",
    shared: bool | None = None,
) -> Result:
    """Integrate from evaluations that exist already.

    Args:
        X: ``n x d`` points within the limits. Repeats must agree, unless there is noise.
        Y: ``n`` or ``n x 1`` values, or ``n x m`` for ``m`` integrands.
            They may be complex.
        lower: The lower limits: a number, or one per axis. A limit may be infinite, or a function
            that maps the ``n x k`` coordinates of the earlier axes to ``n`` numbers.
        upper: The upper limits.
        method: ``"default"``, ``"paper"``, ``"bq"`` or a `Method`.
        noise: The standard deviation of the values, one for each, or ``"fit"``.
        on_failure: What NaN or infinity among the values means, as in `integrate`.
        shared: As in `integrate`.
    """
    if not as_real_tensor("X", X).numel():
        raise ValueError("X holds no points")
    fitted = isinstance(noise, str)
    # With nothing left to evaluate no leaf is ever selected, so all are tried for a split.
    method = replace(as_method(method), eager_splits=True)
    run = Integrator(
        lower,
        upper,
        budget=1,
        method=method,
        noise=noise if fitted else None,
        on_failure=on_failure,
        shared=shared,
    )
    run.tell(X, Y, None if isinstance(noise, str) else noise)
    return run.result()
