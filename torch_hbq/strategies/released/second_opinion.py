"""Calibrations that move a leaf's estimate to that of a second GP.

The default method lets `Radial`, `BandLimited` and `Shortened` compete as models instead.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from torch_hbq.models.families import BandLimited, ModelFamily, Radial, Shortened
from torch_hbq.models.leaf import Leaf
from torch_hbq.strategies.calibration import Calibration, Doubt, Memo
from torch_hbq.strategies.checks.leave_one_out import few_points
from torch_hbq.tree import Node, Tree

__all__ = ["BandLimit", "RadialEstimate", "ShorterLengthscale"]


@dataclass(frozen=True)
class RadialEstimate(Calibration):
    """Takes the integral and its variance from the model of `Radial`, where that would win."""

    def review(self, tree: Tree, memo: Memo) -> list[Doubt]:
        doubts = []
        for node, model, shift in _wins(Radial(), tree, memo):
            variance = model.figures.variance * few_points(model)
            inflation = variance / (node.inflation * node.leaf.figures.variance)
            doubts.append(Doubt(node, inflation, shift=shift))
        return doubts


@dataclass(frozen=True)
class BandLimit(Calibration):
    """Takes the estimate of `BandLimited`, where that would win, and widens by the change."""

    def review(self, tree: Tree, memo: Memo) -> list[Doubt]:
        wins = _wins(BandLimited(), tree, memo)
        return [Doubt(node, variance=shift**2, shift=shift) for node, _, shift in wins]


@dataclass(frozen=True)
class ShorterLengthscale(Calibration):
    """Takes the estimate of `Shortened`, where that would win."""

    def review(self, tree: Tree, memo: Memo) -> list[Doubt]:
        return [Doubt(node, shift=shift) for node, _, shift in _wins(Shortened(), tree, memo)]


def _wins(family: ModelFamily, tree: Tree, memo: Memo) -> Sequence[tuple[Node, Leaf, float]]:
    """The leaves that a family would take, with its model and the change of the estimate."""
    nodes = [node for node in tree.leaves() if node.rival is None]
    return [
        (node, model, tree.factor(model) * (model.figures.mean - node.leaf.figures.mean))
        for node, model in zip(nodes, memo.each(family.fit, [n.leaf for n in nodes]), strict=True)
        if model is not None and family.margin(model, node.leaf) > 0
    ]
