"""A lower limit on the error bar of a GP that takes the integrand to be analytic."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torch_hbq.models.leaf import Leaf
from torch_hbq.strategies.calibration import Calibration, Doubt, Memo, Source
from torch_hbq.strategies.checks.leave_one_out import few_points
from torch_hbq.support.validation import check_number
from torch_hbq.tree import Tree

__all__ = ["HiddenSingularity"]

# Leaving points out changes the integral by tens of the GP's standard deviations if they were
# chosen one by one. More than this many is taken as the mark of a complete Gauss rule.
COMPLETE_RULE = 100.0


@dataclass(frozen=True)
class HiddenSingularity(Calibration):
    """Doubts that good nodes cancel nearly all of a leaf's error, if its kernel is analytic.

    On nodes of Gauss type, an analytic GP expects an error far below the change that the loss of
    one node would make. That rests on degrees which the values cannot show. A singularity on a face
    looks like a pole nearby, yet leaves a fixed share of that change. Scattered points do not
    rule one out under an entire kernel either, so that is trusted only on a complete Gauss rule.

    Attributes:
        share: The least standard deviation, over the root of the summed squares of the changes.
            Singular corners and faces leave from 0.02 to 0.5.
    """

    reads: ClassVar[Source] = "models"
    share: float = 0.25

    def __post_init__(self) -> None:
        check_number("share", self.share, above=0)

    def review(self, tree: Tree, memo: Memo) -> list[Doubt]:
        doubts = []
        for node in tree.leaves():
            leaf = node.leaf
            if not (analytic := [k for k in leaf.fit.hypothesis.kernels if k.analytic]):
                continue
            changes, variance = leaf.volume**2 * memo(_squared_changes, leaf), leaf.figures.variance
            if all(k.entire for k in analytic) and changes > COMPLETE_RULE**2 * variance:
                continue
            if (lack := self.share**2 * changes - few_points(leaf) * variance) > 0:
                reason = "an analytic kernel claims more than the loss of one node would allow"
                doubts.append(Doubt(node, variance=tree.factor(leaf) ** 2 * lack, reason=reason))
        return doubts


def _squared_changes(leaf: Leaf) -> float:
    """The squared changes of the GP's integral as each point is left out, summed.

    Points that share a coordinate stand in for each other, so they leave together. The axis on
    which that matters most counts.
    """
    weights, (coordinates, orders) = leaf.integral.weights, leaf.process.X.T.sort()
    if bool(coordinates.diff().all()):
        return float((weights * leaf.leave_one_out[0]).square().sum())
    precision, coefficients = (
        torch.cholesky_inverse(leaf.single.factor[0]),
        leaf.single.expansion[1],
    )
    totals = weights.new_zeros(len(orders))
    for axis, (column, order) in enumerate(zip(coordinates, orders, strict=True)):
        for rows in _slices(column, order):
            blocks = precision[rows.unsqueeze(2), rows.unsqueeze(1)]
            errors, _ = torch.linalg.solve_ex(blocks, coefficients[0, rows, None])
            totals[axis] += (weights[rows] * errors[..., 0]).sum(1).square().nansum()
    return float(totals.max())


def _slices(column: Tensor, order: Tensor) -> list[Tensor]:
    """For each size ``m``, the ``g x m`` entries of ``order`` at which a sorted column repeats."""
    _, run, counts = column.unique_consecutive(return_inverse=True, return_counts=True)
    return [order[counts[run] == size].view(-1, size) for size in set(counts.tolist())]
