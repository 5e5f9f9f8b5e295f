"""The family of band-limited GPs, for a line that Gauss nodes do not resolve."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torch_hbq.kernels import Chebyshev
from torch_hbq.models.families.recentred import Recentred, Recentring
from torch_hbq.models.leaf import Leaf, leaves_of
from torch_hbq.models.sample import Hypothesis

__all__ = ["BandLimited"]

LEAST_POINTS = 32
# The band-limited kernel: a sharp edge at this share of the number of points.
DECAY, DEGREE_PER_POINT = 8.0, 0.9
# Its variance is below this share of the fitted kernel's only on nodes of Gauss type.
GAUSS_LIKE = 1e-4


@dataclass(frozen=True)
class BandLimited(Recentring):
    """On an unsplit line, takes the mean of a band-limited GP if the fitted GP allows it.

    On ``n`` Gauss nodes its integral is exact up to degree ``2n``, but the values can reveal no
    degree above ``n``, so the likelihood never chooses it.

    Attributes:
        yields_to: As in `ModelFamily`.
    """

    yields_to: Sequence[str] = ("kernels", "mean")

    def fit(self, leaves: Sequence[Leaf]) -> list[Leaf | None]:
        return [_model(leaf) if _is_line(leaf) else None for leaf in leaves]


def _is_line(leaf: Leaf) -> bool:
    whole = leaf.box.dim == 1 and leaf.volume == 1
    return whole and leaf.data.noise is None and len(leaf) >= LEAST_POINTS


def _model(leaf: Leaf) -> Leaf | None:
    kernel = Chebyshev(DECAY, terms=2 * len(leaf))
    log_lengthscale = np.log([math.sqrt(0.5) / (DEGREE_PER_POINT * len(leaf))])
    (centre,) = leaves_of(
        [replace(leaf.fit, hypothesis=Hypothesis((kernel,), leaf.warp, log_lengthscale))]
    )
    on_gauss_nodes = centre.figures.variance < GAUSS_LIKE * leaf.figures.variance
    return Recentred(leaf, centre) if on_gauss_nodes else None
