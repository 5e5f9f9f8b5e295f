"""Keeping the accuracy of Gauss nodes when they are too few to resolve the integrand."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from torch_hbq.kernels import Chebyshev
from torch_hbq.models.leaf import Leaf
from torch_hbq.strategies.calibration import Calibration, Doubt, Memo
from torch_hbq.tree import Tree

__all__ = ["BandLimit"]

LEAST_POINTS = 32
# The band-limited kernel: a sharp edge at this share of the number of points.
DECAY, DEGREE_PER_POINT = 8.0, 0.9
# Its variance is below this share of the fitted kernel's only on nodes of Gauss type.
GAUSS_LIKE = 1e-4
MOST_DEVIATIONS = 3.0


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
        shift = memo(_shift, root.leaf)
        return [Doubt(root, variance=shift**2, shift=shift)]


def _shift(leaf: Leaf) -> float:
    hypothesis = replace(
        leaf.fit.hypothesis,
        kernels=(Chebyshev(DECAY, terms=2 * len(leaf)),),
        log_lengthscale=np.log([math.sqrt(0.5) / (DEGREE_PER_POINT * len(leaf))]),
    )
    rival = Leaf(replace(leaf.fit, hypothesis=hypothesis))
    shift, variance = float(rival.mean - leaf.mean), float(leaf.variance)
    allowed = rival.variance < GAUSS_LIKE * variance and shift**2 < MOST_DEVIATIONS**2 * variance
    return shift if allowed else 0.0
