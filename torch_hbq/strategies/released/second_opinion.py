"""Calibrations that move a leaf's estimate to that of a second GP.

The default method lets `Radial` and `BandLimited` compete as models instead.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch_hbq.models.families import BandLimited, ModelFamily, Radial
from torch_hbq.models.leaf import Leaf, leaves_of
from torch_hbq.strategies.calibration import Calibration, Doubt, Memo
from torch_hbq.strategies.checks.leave_one_out import few_points
from torch_hbq.tree import Node, Tree

__all__ = ["BandLimit", "RadialEstimate", "ShorterLengthscale"]

# Lengthscales are shortened by this factor, in a leaf whose variance is within this multiple of its
# floor and at least this share of the tree's.
SHORTER, NEAR_FLOOR, LEAST_SHARE = 0.6, 4.0, 0.2
# The shorter GP must have under this share of the variance, and lie within these deviations.
CLEARLY_LESS, MOST_DEVIATIONS = 0.5, 3.0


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


def _wins(family: ModelFamily, tree: Tree, memo: Memo) -> Sequence[tuple[Node, Leaf, float]]:
    """The leaves that a family would take, with its model and the change of the estimate."""
    nodes = [node for node in tree.leaves() if node.rival is None]
    return [
        (node, model, tree.factor(model) * (model.figures.mean - node.leaf.figures.mean))
        for node, model in zip(nodes, memo.each(family.fit, [n.leaf for n in nodes]), strict=True)
        if model is not None and family.margin(model, node.leaf) > 0
    ]


@dataclass(frozen=True)
class ShorterLengthscale(Calibration):
    """Where round-off is all that is left, takes the estimate of a GP that suffers less from it.

    The likelihood of a very smooth function favours long lengthscales and a large output scale,
    and the nugget and the round-off grow with that scale.
    """

    def review(self, tree: Tree, memo: Memo) -> list[Doubt]:
        variances = {node: tree.figures(node)[1] for node in tree.leaves()}
        least = LEAST_SHARE * sum(variances.values())
        return [
            Doubt(node, shift=tree.factor(node.leaf) * memo(_shortened, node.leaf))
            for node, variance in variances.items()
            if node.rival is None
            and node.leaf.figures.variance <= NEAR_FLOOR * node.leaf.figures.floor
            and variance >= least
        ]


def _shortened(leaf: Leaf) -> float:
    own = leaf.fit.hypothesis
    hypothesis = own.with_lengthscale(own.log_lengthscale + math.log(SHORTER))
    (rival,) = leaves_of([replace(leaf.fit, hypothesis=hypothesis)])
    shift, variance = rival.figures.mean - leaf.figures.mean, leaf.figures.variance
    sharper = rival.figures.variance < CLEARLY_LESS * variance
    return shift if sharper and shift**2 < MOST_DEVIATIONS**2 * variance else 0.0
