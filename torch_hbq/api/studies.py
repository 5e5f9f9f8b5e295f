"""Further answers from the evaluations of a finished run: sensitivities and quantiles."""

from __future__ import annotations

import torch

from torch_hbq.analysis.study import Sensitivity, output_quantile, sobol_indices
from torch_hbq.run.quantile_result import QuantileResult
from torch_hbq.run.result import Result
from torch_hbq.run.surrogates import check_has_output, surrogate_of
from torch_hbq.support.status import Status
from torch_hbq.support.validation import check_number

__all__ = ["DEPENDENT_INPUTS", "quantile", "sensitivity"]

DEPENDENT_INPUTS = (
    "Sobol indices need independent inputs: under a copula, a correlated normal or a Dirichlet "
    "distribution, the variance does not split into a share for each input; write the model in "
    "terms of independent inputs"
)


def sensitivity(result: Result, *, output: int | None = None) -> Sensitivity:
    """The variance of a function's output and its Sobol indices, with no new evaluation.

    Args:
        result: A result of `expectation`. One of `integrate` or `from_data` over a finite box
            stands for inputs that are uniform in that box.
        output: Which of several outputs.

    Returns:
        ``first_order`` and ``total``, each with ``d`` indices in the order of the inputs, the
        ``variance``, a ``*_std`` for each of the three, and the inputs' ``names``. It prints as a
        table, and has no gradients.

    Raises:
        ValueError: If the inputs depend on each other, all values are equal, or the result is an
            evidence, a probability or an integral between infinite limits.
    """
    check_has_output(result, "sensitivities")
    if not result._domain.independent:
        raise ValueError(DEPENDENT_INPUTS)
    surrogate = surrogate_of(result, output)
    if (value := _only_value(result, output or 0)) is not None:
        raise ValueError(
            f"this result cannot give sensitivities: the output is {value} at every "
            "point, so it has no variance to share among the inputs"
        )
    warning = result.advice if result.status is Status.UNRESOLVED else None
    with torch.no_grad():
        estimates, errors = sobol_indices(surrogate)
    return Sensitivity.of_axes(estimates, errors, surrogate.unit, result._domain, warning)


def quantile(result: Result, q: float) -> Result:
    """The value below which a function's output lies with probability ``q``.

    It needs no new evaluation, and the inputs may depend on each other.

    Args:
        result: A result, as `sensitivity` takes it.
        q: A probability between 0 and 1.

    Returns:
        A result whose ``mean`` is the quantile, or one for each output, and whose ``std`` is its
        error. All else, such as the status, describes the run. It has no gradients.

    Raises:
        ValueError: If ``q`` is not between 0 and 1, or the result is an evidence, a probability or
            an integral between infinite limits.
    """
    q = check_number("q", q.item() if torch.is_tensor(q) and not q.dim() else q, above=0, below=1)
    check_has_output(result, "a quantile")
    found = [_quantile_of_output(result, output, q) for output in range(result.mean.numel())]
    mean, std = result.mean.new_tensor(found).T.reshape(2, *result.mean.shape)
    return QuantileResult.of(result, mean, std)


@torch.no_grad()
def _quantile_of_output(result: Result, output: int, q: float) -> tuple[float, float]:
    if (value := _only_value(result, output)) is None:
        return output_quantile(surrogate_of(result, output), q)
    # Equal values tell a surrogate nothing of its error, so the doubt is that of the mean.
    return value, float(result.std.flatten()[output]) / abs(result._domain.measure)


def _only_value(result: Result, output: int) -> float | None:
    """The value of an output, if it is the same at every point."""
    values = result.Y.reshape(len(result.Y), -1)[:, output]
    return values[0].item() if (values == values[0]).all() else None
