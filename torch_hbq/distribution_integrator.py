"""Ask and tell for an integral against a probability distribution."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch

from torch_hbq.charts import read_distribution
from torch_hbq.charts.scores import REACH
from torch_hbq.domain import Domain
from torch_hbq.integrator import Integrator
from torch_hbq.kernels import Chebyshev
from torch_hbq.kernels.hermite import Hermite
from torch_hbq.learner import Learner
from torch_hbq.ledger import Ledger, Noise
from torch_hbq.method import Method, as_method
from torch_hbq.observations import Observations
from torch_hbq.status import Step
from torch_hbq.strategies import Goal
from torch_hbq.tails import with_tails
from torch_hbq.validation import check_instance

__all__ = ["DistributionIntegrator"]


class DistributionIntegrator(Integrator):
    """An `Integrator` for `torch_hbq.expectation` or, if ``logarithmic``, `torch_hbq.log_evidence`.

    Tell it the values of the function or the log-likelihood alone, without the density.

    Args:
        distribution: The distribution, or the prior, as `torch_hbq.expectation` takes it.
        logarithmic: Whether the values, and then the result, are logarithms.
        budget: The most points that `ask` will hand out, counting all that were told.
        rtol: The relative tolerance. For logarithms it is that of Z, not of log Z.
        atol: The absolute tolerance. For logarithms it is that of log Z.
        seed: The same seed and the same values give the same points.
        method: ``"default"``, ``"paper"``, ``"bq"`` or a `Method`.
        noise: The standard deviation of the values, or ``"fit"``. None takes them as exact.
        dtype: The dtype of the points. By default float64, whatever that of the distribution.
    """

    def __init__(
        self,
        distribution: Any,
        *,
        logarithmic: bool = False,
        budget: int = 256,
        rtol: float = 0.0,
        atol: float = 0.0,
        seed: int = 0,
        method: str | Method = "default",
        noise: Noise = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_instance("logarithmic", logarithmic, bool)
        law = read_distribution("prior" if logarithmic else "distribution", distribution)
        ledger = Ledger(Domain.of_law(law, dtype), noise, logarithmic)
        method = as_method(method)
        if any(law.chart.truncated) and not logarithmic:
            method = _with_hermite(method)
        self._start(ledger, budget, rtol, atol, seed, method)

    def _learner(self, data: Observations) -> Learner:
        return _TailAwareLearner(self.method, self._goal, self._domain, data)


def _with_hermite(method: Method) -> Method:
    """A method that fits polynomials on boxes, extended to fit them under the normal scores' bell.

    The log warp takes the bell out of a positive integrand. This does so for one of either sign.
    """
    if not any(isinstance(kernel, Chebyshev) for kernel in method.kernels):
        return method
    return replace(method, kernels=(*method.kernels, Hermite(REACH)))


class _TailAwareLearner(Learner):
    """A learner whose history, and so whose stopping rules, allow for the tails beyond the cube."""

    def __init__(self, method: Method, goal: Goal, domain: Domain, data: Observations) -> None:
        self._truncated = domain.chart.truncated
        super().__init__(method, goal, domain.measure, data)

    def _in_user_units(self, step: Step) -> Step:
        return with_tails(super()._in_user_units(step), self.tree.data, self._truncated)
