"""Estimates from a second GP, where the most likely one is not the best integrator.

The second opinion is taken only within the fitted error bar, which stays the reported one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from torch_hbq.kernels import Chebyshev
from torch_hbq.models.leaf import Leaf, leaves_of
from torch_hbq.models.sample import Hypothesis
from torch_hbq.strategies.calibration import Calibration, Doubt, Memo
from torch_hbq.tree import Tree

__all__ = ["BandLimit", "ShorterLengthscale"]

LEAST_POINTS = 32
# The band-limited kernel: a sharp edge at this share of the number of points.
DECAY, DEGREE_PER_POINT = 8.0, 0.9
# Its variance is below this share of the fitted kernel's only on nodes of Gauss type.
GAUSS_LIKE = 1e-4
MOST_DEVIATIONS = 3.0
# Lengthscales are shortened by this factor, in a leaf whose variance is within this multiple of its
# floor and at least this share of the tree's.
SHORTER, NEAR_FLOOR, LEAST_SHARE = 0.6, 4.0, 0.2


@dataclass(frozen=True)
class BandLimit(Calibration):
    """On an unsplit line, takes the estimate of a band-limited GP if the fitted GP allows it.

    On ``n`` Gauss nodes that estimate is exact up to degree ``2n``, but the values can reveal no
    degree above ``n``, so the likelihood never chooses it. Within the fitted GP's error bar it
    costs little if it is wrong. The error bar stays the fitted one, widened by the change.
    """

    def review(self, tree: Tree, memo: Memo) -> list[Doubt]:
        root = tree.root
        exact = root.data.noise is None
        if root.box.dim > 1 or root.children or not exact or len(root.data) < LEAST_POINTS:
            return []
        shift = memo(_band_limited, root.leaf)
        return [Doubt(root, variance=shift**2, shift=shift)]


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
            if node.leaf.figures.variance <= NEAR_FLOOR * node.leaf.figures.floor
            and variance >= least
        ]


def _shortened(leaf: Leaf) -> float:
    own = leaf.fit.hypothesis
    return _shift(leaf, own.with_lengthscale(own.log_lengthscale + math.log(SHORTER)), 0.5)


def _band_limited(leaf: Leaf) -> float:
    hypothesis = replace(
        leaf.fit.hypothesis,
        kernels=(Chebyshev(DECAY, terms=2 * len(leaf)),),
        log_lengthscale=np.log([math.sqrt(0.5) / (DEGREE_PER_POINT * len(leaf))]),
    )
    return _shift(leaf, hypothesis, GAUSS_LIKE)


def _shift(leaf: Leaf, hypothesis: Hypothesis, share: float) -> float:
    """The change to another model's estimate, if that has under ``share`` of the variance."""
    (rival,) = leaves_of([replace(leaf.fit, hypothesis=hypothesis)])
    shift, variance = rival.figures.mean - leaf.figures.mean, leaf.figures.variance
    allowed = rival.figures.variance < share * variance and shift**2 < MOST_DEVIATIONS**2 * variance
    return shift if allowed else 0.0
