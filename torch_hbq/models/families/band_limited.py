"""The family of band-limited GPs, for a line that Gauss nodes do not resolve."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.kernels import Chebyshev
from torch_hbq.models.families.base import ModelFamily
from torch_hbq.models.family import Marginals
from torch_hbq.models.gp import LeafGP
from torch_hbq.models.leaf import Leaf, leaves_of
from torch_hbq.models.sample import Hypothesis

__all__ = ["BandLimited"]

LEAST_POINTS = 32
# The band-limited kernel: a sharp edge at this share of the number of points.
DECAY, DEGREE_PER_POINT = 8.0, 0.9
# Its variance is below this share of the fitted kernel's only on nodes of Gauss type.
GAUSS_LIKE = 1e-4
# Its estimate may lie this many of the fitted GP's standard deviations from that GP's own.
MOST_DEVIATIONS = 3.0


@dataclass(frozen=True)
class BandLimited(ModelFamily):
    """On an unsplit line, takes the mean of a band-limited GP if the fitted GP allows it.

    On ``n`` Gauss nodes its integral is exact up to degree ``2n``, but the values can reveal no
    degree above ``n``, so the likelihood never chooses it. Within the fitted GP's error bar it
    costs little if it is wrong. The variances stay the fitted GP's, since nothing in the values
    supports narrower ones.

    Attributes:
        yields_to: As in `ModelFamily`.
    """

    yields_to: Sequence[str] = ("kernels", "mean")

    def fit(self, leaves: Sequence[Leaf]) -> list[Leaf | None]:
        return [_model(leaf) if _is_line(leaf) else None for leaf in leaves]

    def margin(self, model: Leaf, leaf: Leaf) -> float:
        """How many standard deviations are to spare."""
        change = abs(model.figures.mean - leaf.figures.mean)
        return MOST_DEVIATIONS - change / math.sqrt(leaf.figures.variance)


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
    return _Recentred(leaf, centre) if on_gauss_nodes else None


class _Recentred(Leaf):
    """The covariances of one GP around the posterior mean of another, with the same warp."""

    def __init__(self, spread: Leaf, centre: Leaf) -> None:
        integral = replace(spread.integral, mean=centre.integral.mean)
        super().__init__(spread.fit, spread.single, integral)
        self._spread, self._centre = spread, centre

    @property
    def names(self) -> tuple[str, str]:
        return "BandLimited", self._centre.names[1]

    @property
    def doubt(self) -> float:
        return (self.figures.mean - self._spread.figures.mean) ** 2

    @cached_property
    def gp(self) -> LeafGP:
        return self._centre.gp

    def expecting(self, X: Tensor) -> Any:
        return _Recentred(self._spread.expecting(X), self._centre)

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self._centre.predict(X)[0], self._spread.predict(X)[1]

    def marginals(self, X: Tensor, widening: float) -> Marginals:
        mean = self._centre.marginals(X, widening).mean
        return self._spread.marginals(X, widening)._replace(mean=mean)

    def integral_over(self, corners: Tensor) -> Tensor:
        mean, variance = (each.integral_over(corners) for each in (self._centre, self._spread))
        return torch.stack([mean[0], variance[1]])

    def value_weights(self, box: Box, scaled: Tensor, shift_is_uniform: bool) -> Tensor:
        pair = self._centre, self._spread
        mean, variance = (each.value_weights(box, scaled, shift_is_uniform) for each in pair)
        return torch.stack([mean[:, 0], variance[:, 1]], 1)

    def normal_form(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self._centre.normal_form(y)
