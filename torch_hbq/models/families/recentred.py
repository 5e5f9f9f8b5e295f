"""Families whose GP integrates better than the fitted one, although the values cannot show it."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.models.families.base import ModelFamily
from torch_hbq.models.gp import LeafGP
from torch_hbq.models.leaf import Leaf
from torch_hbq.models.leaf_model import Marginals

__all__ = ["Recentred", "Recentring"]

# The new estimate may lie this many of the fitted GP's standard deviations from that GP's own.
MOST_DEVIATIONS = 3.0


class Recentring(ModelFamily):
    """A family of `Recentred` models. Within the fitted error bar, they cost little if wrong."""

    def margin(self, model: Leaf, leaf: Leaf) -> float:
        """How many standard deviations are to spare."""
        change = abs(model.figures.mean - leaf.figures.mean)
        return MOST_DEVIATIONS - change / math.sqrt(leaf.figures.variance)


class Recentred(Leaf):
    """The covariances of the fitted GP, around the posterior mean of another with the same warp.

    Nothing in the values supports narrower error bars, and the change of the integral widens them.
    """

    def __init__(self, spread: Leaf, centre: Leaf) -> None:
        integral = replace(spread.integral, mean=centre.integral.mean)
        super().__init__(spread.fit, spread.single, integral)
        self._spread, self._centre = spread, centre

    @property
    def names(self) -> tuple[str, str]:
        return self._centre.names

    @property
    def doubt(self) -> float:
        return (self.figures.mean - self._spread.figures.mean) ** 2

    @cached_property
    def gp(self) -> LeafGP:
        return self._centre.gp

    def expecting(self, X: Tensor) -> Any:
        return Recentred(self._spread.expecting(X), self._centre)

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
