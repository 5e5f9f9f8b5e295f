"""How far into its inputs' tails a run goes, and whether its values show enough to go by."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_hbq.coordinates.base import Coordinates
from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts.scores import REACH, log_bell, probability
from torch_hbq.coordinates.marginals import AxisLaws, score_of, unit_of
from torch_hbq.coordinates.observations import Observations
from torch_hbq.support.sampling import Sampler

__all__ = ["USUAL_REACH", "Reach"]

# Simulators break in far tails, so points keep within the normal score of the quantile 1e-7.
USUAL_REACH = 5.19
# The mass lies farther out if, within this distance of the reach, the integrand times the axis's
# density is still this share of its largest value. The reach then grows by one step.
SHELL, LIVELY, STEP = 0.5, 0.01, 1.0
# With fewer values than this that differ from all the rest, an event is too rare to be measured.
LEAST_HITS = 20
# Points must span this probability on each axis.
LEAST_SPAN = 0.2
RARE_EVENT = (
    "nearly all values are equal; unless the function is constant, that is a rare event, so "
    "use torch_hbq.probability on the margin of that event, in place of its indicator"
)
FAR_MASS = "the mass may lie farther out in a tail than any point does; raise the budget"


@dataclass(frozen=True, eq=False)
class Reach(Coordinates):
    """The cube of independent inputs, of which a box around the bulk may be evaluated.

    Attributes:
        laws: The laws of the axes.
        scores: ``2 x d`` distances below and above zero that normal scores may have.
        scouts: ``k x d`` points that would show whether the mass lies farther out.
        advice: Why the values so far do not show where the mass lies, if they do not.
        flat: Whether all values are equal, while there are points that could differ.
    """

    laws: AxisLaws
    scores: Tensor
    scouts: Tensor
    advice: str | None = None
    flat: bool = False

    @classmethod
    def of(cls, laws: AxisLaws) -> Reach:
        """The usual reach."""
        scores = torch.full(
            (2, laws.dim), USUAL_REACH, dtype=torch.float64, device=laws.scored.device
        )
        return cls(laws, scores, scores[:0])

    @property
    def box(self) -> Box:
        """The part of the cube that may be evaluated."""
        scores = self.scores.where(self.laws.scored, REACH)
        return Box(unit_of(-scores[0]), unit_of(scores[1]))

    @property
    def concern(self) -> str | None:
        return self.advice

    def beyond(self, box: Box) -> float:
        """The probability of the part of a box that is out of reach along a continuous axis."""
        free = self._discrete
        ends = (end.clamp(box.lower, box.upper) for end in (self.box.lower, self.box.upper))
        inner = Box(
            *(own.where(free, end) for own, end in zip((box.lower, box.upper), ends, strict=True))
        )
        return max(self.laws.mass(box) - self.laws.mass(inner), 0.0)

    def admitted(self, points: Tensor) -> Tensor:
        return points[self.box.contains(points)]

    def refitted(self, data: Observations) -> Reach:
        laws, z = self.laws, score_of(data.X)
        values = data.values.linear / laws.log_weight(data.X).exp()
        usual = values.median()
        hits = int(((values - usual).abs() > 1e3 * data.precision * usual.abs()).sum())
        flat = not hits and data.noise is None and len(values) < laws.num_points
        if not laws.scored.any():
            return replace(self, advice=self._idle_axis(data), flat=flat)
        outwards = torch.stack([-z, z])
        # How the values lie around their median tells of the tails, whatever constant is added.
        heights = (values - usual).abs().unsqueeze(1) * log_bell(z).exp()
        heights = (heights / heights.amax(0)).nan_to_num().expand_as(outwards)
        in_shell = outwards > self.scores.unsqueeze(1) - SHELL
        lively = ((heights > LIVELY) & in_shell).any(1) & laws.scored
        scores = (self.scores + STEP * lively).clamp_max(REACH - SHELL / 2)

        farthest, rows = outwards.max(1)
        outermost = heights.gather(1, rows.unsqueeze(1))[:, 0] * (farthest > STEP)
        # A step beyond the outermost point is tried if a bell through it is lively at the reach.
        rising = outermost ** ((scores - SHELL) / farthest).square() > LIVELY
        wanted = (lively | rising) & (farthest < scores - SHELL) & laws.scored
        sides, axes = wanted.nonzero().unbind(1)
        scouts = data.X[rows[sides, axes]]
        depth = (farthest + STEP).minimum(scores - SHELL / 4)[sides, axes]
        scouts[range(len(axes)), axes] = unit_of((2 * sides - 1) * depth)
        # A polynomial of low degree peaks within the bulk, so only a farther peak is a concern.
        peaks = wanted & (outermost == 1) & (farthest > STEP + SHELL) & ~self._discrete
        rare = flat or (0 < hits < min(LEAST_HITS, len(values) / 4) and not self._discrete.all())
        advice = RARE_EVENT if rare else FAR_MASS if peaks.any() else self._idle_axis(data)
        return replace(self, scores=scores, scouts=scouts, advice=advice, flat=flat)

    @property
    def _discrete(self) -> Tensor:
        return self.laws.scored.new_tensor(list(map(self.laws.is_discrete, range(self.laws.dim))))

    def _idle_axis(self, data: Observations) -> str | None:
        """Advice, if the points hardly vary along a continuous axis. Its effect cannot show."""
        ends = torch.stack(data.X.aminmax(dim=0))
        spans = probability(score_of(ends)).where(self.laws.scored, ends).diff(dim=0)[0]
        axes = ((spans < LEAST_SPAN) & ~self._discrete).nonzero().flatten().tolist()
        return f"the points hardly vary along axis {axes[0]}; add some that do" if axes else None

    def propose(
        self, sampler: Sampler, wanted: int | None, fresh: Callable[[Tensor], Tensor]
    ) -> Tensor | None:
        return fresh(self.scouts)[:wanted] if len(self.scouts) else None
