"""A check of how well a leaf predicts its own points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from torch_hbq.models.leaf import Leaf
from torch_hbq.strategies.calibration import Calibration, Doubt, Memo, Source
from torch_hbq.tree import Tree

__all__ = ["LeaveOneOut", "few_points"]

# Hyperparameters that were fitted to few points flatter them. Each is charged this many.
FEW_POINTS = 5.0


@dataclass(frozen=True)
class LeaveOneOut(Calibration):
    """Widens a leaf's error bar if it predicts poorly the points on which its integral rests.

    The output scale makes the errors right on average over all points. This takes the average
    with the squared quadrature weights instead, and allows for the few points that it rests on.
    """

    reads: ClassVar[Source] = "models"

    def review(self, tree: Tree, memo: Memo) -> list[Doubt]:
        reason = "the points that carry the integral are few, or poorly predicted"
        return [Doubt(node, memo(_inflation, node.leaf), reason=reason) for node in tree.leaves()]


def _inflation(leaf: Leaf) -> float:
    errors, variances = leaf.leave_one_out
    weights = leaf.integral.weights.square()
    ratio = float((weights * errors.square()).sum() / (weights * variances).sum())
    return max(1.0, ratio) * few_points(leaf)


def few_points(leaf: Leaf) -> float:
    """The factor on a leaf's variance for having fitted its hyperparameters."""
    return 1 + FEW_POINTS * leaf.fit.num_parameters / max(len(leaf) - 1, 1)
