"""Revision: cuts that move, and splits that are taken back."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hbq.coordinates.observations import Observations
from torch_hbq.support.devices import cumsum
from torch_hbq.support.validation import check_number
from torch_hbq.tree import Cut, Node

__all__ = ["Revision"]

# How many points on each side of a cut are asked whether the other side explains them better.
REACH = 6
# A cut moves only for this much log likelihood.
LEAST_GAIN = 1.0
# Stands for the log density of a value that a warp cannot represent, so that sums stay finite.
LEAST_DENSITY = -1e6
# Parts are clean if their GPs leave this share of the single model's variance.
CLEAN = 0.05
MOST_LEVELS = 3
# A subtree gives way to a more likely one only if that has at most this multiple of its variance.
REPLACEMENT_SLACK = 2.0


@dataclass(frozen=True)
class Revision:
    """Reopens the tree's past decisions as data arrive.

    Attributes:
        slide: Move a cut past the points that the leaves on its other side predict better.
        regrow_after: Once a branch's data have grown by this factor, compare its subtree with a
            single model and with one grown anew. None keeps every split.
        variance_ratio: Keep a split only if the integral's variance is at most this multiple of
            the single model's. Likelihood alone would tile an oblique edge with boxes that each
            fit exactly and each hide a corner. None leaves the decision to the split test.
    """

    slide: bool = True
    regrow_after: float | None = 2.0
    variance_ratio: float | None = 1.0

    def __post_init__(self) -> None:
        if self.regrow_after is not None:
            check_number("regrow_after", self.regrow_after, above=1)
        if self.variance_ratio is not None:
            check_number("variance_ratio", self.variance_ratio, above=0)

    def due(self, node: Node) -> bool:
        """Whether a branch is to be judged again."""
        return len(node.data) >= (self.regrow_after or math.inf) * max(node.tested_at, 1)

    def weighs(self, dim: int) -> bool:
        """Whether splits must lower the variance. On a line there are no corners to hide."""
        return self.variance_ratio is not None and dim > 1

    def look_ahead(self, dim: int) -> int:
        """How many levels of splits are made before they are weighed."""
        return min(dim, MOST_LEVELS) if self.weighs(dim) else 1

    def pays(self, node: Node, seen: float, doubt: float, whole: float, on_trial: bool) -> bool:
        """Whether a subtree is worth keeping.

        Args:
            node: Its root.
            seen: The variance of its leaves' GPs.
            doubt: The variance that calibration adds, mostly for what its cuts may hide.
            whole: The variance of a single model in its place.
            on_trial: Whether it is new. A few clean parts then get time to settle their doubt,
                which falls fast if the cuts follow a true edge.
        """
        few = len(node.leaves()) <= 2 ** self.look_ahead(node.box.dim)
        if on_trial and few and seen <= CLEAN * whole:
            return True
        return seen + doubt <= (self.variance_ratio or math.inf) * whole

    def replaces(self, new_variance: float, old_variance: float) -> bool:
        """Whether a more likely subtree takes the place of one that is still worth keeping."""
        return self.variance_ratio is None or new_variance <= REPLACEMENT_SLACK * old_variance

    def moved_cut(self, node: Node, new: Observations) -> Cut:
        """Where a branch's cut belongs, given observations that its leaves have not seen."""
        cut = node.cut
        assert cut is not None
        best, position = LEAST_GAIN, cut.position
        for side in (0, 1) if self.slide else ():
            gain, depth = _advance(node, cut, side, new)
            if gain > best:
                best, position = gain, cut.position + (2 * side - 1) * depth
        return Cut(cut.axis, position)


def _advance(node: Node, cut: Cut, side: int, new: Observations) -> tuple[float, float]:
    """The most that can be gained by moving a cut into one child, and how far to move it."""
    own, other = node.children[side], node.children[1 - side]
    data = own.data.joined(new.within(own.box))
    depths, order = (data.X[:, cut.axis] - cut.position).abs().sort()
    count = min(REACH, len(data) - 1)
    if count < 1:
        return 0.0, 0.0
    near = data.select(order[:count])
    gains = _log_density(other, near) - _log_density(own, near)
    limit = min(float(leaf.box.width[cut.axis]) for leaf in own.touching(cut.axis, 1 - side))
    inner, outer = depths[:count], depths[1 : count + 1]
    middles = (inner + outer) / 2
    totals = cumsum(gains, 0).where((outer > inner) & (middles < limit), -math.inf)
    best = totals.argmax()
    return float(totals[best]), float(middles[best])


def _log_density(node: Node, data: Observations) -> Tensor:
    densities = torch.empty_like(data.Y)
    for leaf, index in node.route(data.X):
        densities[index] = leaf.leaf.log_predictive(data.select(index))
    return densities.clamp_min(LEAST_DENSITY)
