"""Where each member of a shared run stands: its estimate and its error bar."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_hbq.analysis.shared.estimate import SharedEstimate
from torch_hbq.coordinates.cells import Cells
from torch_hbq.coordinates.charts import Chart
from torch_hbq.coordinates.failure_map import FailureMap
from torch_hbq.coordinates.observations import Observations
from torch_hbq.run.divergence import divergence
from torch_hbq.run.finite_sum import MASS_ERROR, MOST_GROWTH, cell_masses, finite_sum
from torch_hbq.run.state import State
from torch_hbq.strategies import TrackRecord
from torch_hbq.strategies.checks.failing_region import region_errors
from torch_hbq.strategies.checks.track_record import LARGEST_SQUARED_SCORE
from torch_hbq.support.status import Step

__all__ = ["Review", "reviewed"]


@dataclass(frozen=True, eq=False)
class Review:
    """``m`` members at one number of points, in the user's units.

    Attributes:
        size: The number of points.
        num_leaves: The size of the partition.
        paired: Whether the second half are the imaginary parts of the first.
        mean: The estimates.
        std: Their standard deviations.
        claimed: The same before the track record widened them.
        round_off: What they would be if only round-off were left.
        resolved: Whether a member's values show its shape.
        masses: The ``n`` probabilities of the points, if the estimates are plain sums.
        advice: Where the integral of some member seems to diverge, if anywhere.
    """

    size: int
    num_leaves: int
    paired: bool
    mean: Tensor
    std: Tensor
    claimed: Tensor
    round_off: Tensor
    resolved: Tensor
    masses: Tensor | None = None
    advice: str | None = None

    def step(self, member: int) -> Step:
        """One member's figures."""
        columns = self.mean, self.std, self.round_off, self.resolved.double()
        mean, std, round_off, resolved = torch.stack([each[member] for each in columns]).tolist()
        advice = None if resolved else self.advice
        return Step(self.size, mean, std, round_off, self.num_leaves, bool(resolved), advice)


def reviewed(
    estimate: SharedEstimate,
    guide: State,
    gaps: FailureMap,
    paired: bool,
    earlier: Sequence[Review],
) -> Review:
    """The members' estimates, with what lies beyond the tree and what their past says of them."""
    job, tree, step = guide.job, guide.tree, guide.history[-1]
    unit, sizes = estimate.scale * job.measure, (len(tree.data), len(tree.leaves()))
    if finite_sum(cells := Cells(job.setting.chart.steps), tree.data, 1):
        return _summed(estimate, cells, unit, sizes, paired)
    variance, resolved = estimate.variance, estimate.resolved
    if paired:  # where one part varies, the points have found the integrand
        settled = ~estimate.varies & estimate.varies.roll(len(resolved) // 2)
        variance, resolved = estimate.floor.where(settled, variance), resolved | settled
    if len(gaps.failed) and gaps.share:
        errors = region_errors(gaps, estimate.data.Y / estimate.scale, job.setting)
        variance = variance + errors.sum(0).square()
    if not step.resolved:
        # The guide's concern is put down to the members in the tails or, failing a culprit, to all.
        resolved = resolved & ~estimate.in_tails & (estimate.in_tails.any() | ~resolved.all())
    advice, diverging = _diverging(estimate.data, job.setting.chart)
    resolved = resolved & ~diverging
    mean, claimed = unit * estimate.mean, unit.abs() * variance.sqrt()
    std = claimed * _track_record(mean, earlier).sqrt()
    round_off = unit.abs() * estimate.floor.sqrt()
    return Review(*sizes, paired, mean, std, claimed, round_off, resolved, advice=advice)


def _diverging(data: Observations, chart: Chart) -> tuple[str | None, Tensor]:
    """Examine the most peaked member. The verdict extends to those that peak steeply there too."""
    sizes = data.Y.detach().abs()
    tops, rows = sizes.max(0)
    ratios = (tops / sizes.sort(0).values[len(sizes) // 2]).nan_to_num(0.0, 0.0)
    worst = ratios.argmax(0, keepdim=True)
    pole = divergence(replace(data, Y=sizes[:, worst][:, 0], noise=None), chart)
    alike = (rows == rows[worst]) & (ratios.square() >= ratios[worst])
    return (pole.advice if pole else None), alike & bool(pole)


def _track_record(mean: Tensor, earlier: Sequence[Review]) -> Tensor:
    """For each member, the factor that `TrackRecord` would put on its variance."""
    if not (past := earlier[-TrackRecord.updates :]):
        return torch.ones_like(mean)
    errors = torch.stack([each.mean for each in past]) - mean
    scores = (errors / torch.stack([each.claimed for each in past])).square().nan_to_num()
    return scores.clamp_max(LARGEST_SQUARED_SCORE).mean(0).clamp_min(1)


def _summed(
    estimate: SharedEstimate, cells: Cells, unit: Tensor, sizes: tuple[int, int], paired: bool
) -> Review:
    """As `finite_sum`, for inputs that are all discrete and nearly all known."""
    data = estimate.data
    masses, unseen, complete = cell_masses(cells, data.X)
    density = cells.log_weight(data.X).exp()
    values, masses = data.Y / estimate.scale / density[:, None], masses / masses.sum()
    round_off = unit.abs() * (MASS_ERROR + data.precision) * (masses @ values.abs())
    std = round_off.hypot(unit * MOST_GROWTH * unseen * values.abs().amax(0))
    resolved = (values.amax(0) > values.amin(0) + MASS_ERROR) | complete
    return Review(
        *sizes, paired, unit * (masses @ values), std, std, round_off, resolved, masses / density
    )
