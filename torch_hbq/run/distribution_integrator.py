"""Ask and tell for an integral against a probability distribution."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_hbq.coordinates.charts import read_distribution
from torch_hbq.coordinates.domain import Domain
from torch_hbq.coordinates.posterior.normal_scores import INNER_REACH, NormalScores
from torch_hbq.models.event import Event
from torch_hbq.run.evaluation_log import EvaluationLog, Noise
from torch_hbq.run.failure_log import OnFailure
from torch_hbq.run.integrator import Integrator
from torch_hbq.run.method import Method
from torch_hbq.run.shared.log import log_for
from torch_hbq.support.validation import check_instance

__all__ = ["DistributionIntegrator"]

# The normal score of a start that was given on a bound of its prior.
START_REACH = 3.0
# The frame and the climbs of an evidence fit quadratics, whose cost soars with the dimension.
MAX_PARAMETERS = 20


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
        start: For logarithms: ``d`` coordinates, or ``k x d``, near which the posterior may lie.
        below: Estimate the `torch_hbq.probability` that the function is below this threshold.
        above: Or that it is above this one.
        on_failure: What NaN, infinity or a call of `fail` means: ``"raise"`` an error, a
            ``"missing"`` value that the model bridges, or a ``"zero"``, also of a likelihood.
        shared: As for an `Integrator`, if the run is for an expectation.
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
        start: Any = None,
        below: float | None = None,
        above: float | None = None,
        on_failure: OnFailure = "raise",
        shared: bool | None = False,
    ) -> None:
        check_instance("logarithmic", logarithmic, bool)
        event = Event.of(below, above)
        if logarithmic and event is not None:
            raise ValueError("below and above ask for a probability, which needs logarithmic=False")
        if shared and (logarithmic or event is not None):
            raise ValueError(
                "shared=True is for expectations, not for an evidence or a probability"
            )
        self._may_hint = shared is None
        law = read_distribution("prior" if logarithmic else "distribution", distribution)
        if logarithmic and law.chart.dim > MAX_PARAMETERS:
            raise ValueError(
                f"the prior of an evidence must have 1 to {MAX_PARAMETERS} dimensions, got "
                f"{law.chart.dim}; fixed parameters do not count"
            )
        ledger = log_for(shared)(Domain.of_law(law, dtype), noise, logarithmic, on_failure)
        self._start(ledger, budget, rtol, atol, seed, method, _checked_start(start, ledger), event)


def _checked_start(start: Any, ledger: EvaluationLog) -> Tensor | None:
    """``start`` as ``k x d`` points that the prior allows."""
    if start is None:
        return None
    if not ledger.logarithmic:
        raise ValueError("start applies only to an evidence, which needs logarithmic=True")
    domain = ledger.domain
    if isinstance(start, Mapping):
        start = domain.joined("start", start)
    points = ledger.points(start, "start")
    scores = NormalScores.of(domain.chart)
    z = scores.from_unit(domain.to_unit(points))
    at_limit = ((points == domain.box.lower) | (points == domain.box.upper)) & ~domain.discrete
    on_bound = at_limit[:, [axis is not None for axis in domain.axes]]
    if not domain.independent:  # one column on its limit may take other axes to a face
        on_bound = at_limit.any(1, keepdim=True) & (z.abs() > INNER_REACH)
    if (remote := ((z.abs() > INNER_REACH) & scores.linear & ~on_bound).any(1)).any():
        raise ValueError(
            f"start, {domain.describe(points[remote][0])}, lies too far out in a tail of the prior "
            "for a run to reach it; widen the prior"
        )
    # No point is evaluated on a bound, so a start there moves a little way in.
    inside = z.where(~on_bound, z.clamp(-START_REACH, START_REACH))
    moved = at_limit if domain.independent else at_limit.any(1, keepdim=True)
    return points.where(~moved, domain.from_unit(scores.to_unit(inside)).double())
