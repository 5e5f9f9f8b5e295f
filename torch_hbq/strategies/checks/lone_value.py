"""A check of single values that nothing around them accounts for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torch_hbq.models.families.learner import left_out_errors
from torch_hbq.models.leaf import Leaf
from torch_hbq.strategies.calibration import Calibration, Doubt, Memo, Source
from torch_hbq.support.validation import check_number
from torch_hbq.tree import Probe, Tree

__all__ = ["LoneValue"]

# Chance alone rarely puts a value this many squared standard deviations off.
LEAST_SQUARED_SCORE = 14.0
# Within this distance, in widths of the domain, a value is taken to be a flaw of its own.
LEAST_REACH = 1e-3


@dataclass(frozen=True)
class LoneValue(Calibration):
    """Asks for points around a value that holds much of a leaf's misfit on its own.

    It may be the flank of a narrow peak, or lie beyond an edge. A GP spreads such a surprise over
    its whole box instead, and has no reason to look closer. On a line, the tree's cuts do that.

    Attributes:
        share: The least share of the leaf's summed squared leave-one-out scores.
    """

    reads: ClassVar[Source] = "models"
    share: float = 0.35

    def __post_init__(self) -> None:
        check_number("share", self.share, above=0, below=1)

    def review(self, tree: Tree, memo: Memo) -> list[Doubt]:
        doubts = []
        for node in tree.leaves() if tree.root.box.dim > 1 else ():
            if (found := memo(_lone_value, node.leaf, self.share)) is not None:
                variance = (tree.factor(node.leaf) * found[0]) ** 2
                gain = variance + tree.figures(node)[1]  # they come first
                probes = tuple(Probe(point, gain) for point in found[1])
                reason = "one value is far from what all others lead to expect"
                doubts.append(Doubt(node, variance=variance, probes=probes, reason=reason))
        return doubts


def _lone_value(leaf: Leaf, share: float) -> tuple[float, Tensor] | None:
    """What may lie around the value, and up to ``2d x d`` points halfway to its neighbours."""
    errors, variances = leaf.leave_one_out
    score, row = (errors.square() / variances).max(0)
    if not score > max(share * len(leaf), LEAST_SQUARED_SCORE) or leaf.exact:
        return None
    X, dim = leaf.process.X, leaf.box.dim
    axes = X.new_ones(dim).diag()
    directions, offsets = torch.cat([axes, -axes]), X - X[row]
    # In each direction, how far it is to the next point that lies more or less that way.
    ahead, distances = directions @ offsets.mT, offsets.norm(dim=1)
    reaches = distances.where(ahead > distances / dim**0.5, 1.0).amin(1)
    reaches = reaches.minimum(torch.cat([1 - X[row], X[row]]))
    worthy = reaches * leaf.box.width.repeat(2) > LEAST_REACH
    points = leaf.box.from_unit(X[row] + reaches[:, None] / 2 * directions)[worthy]
    volume = leaf.volume * ((reaches[:dim] + reaches[dim:]) / 2).prod()
    return float(volume * left_out_errors(leaf)[row]), points
