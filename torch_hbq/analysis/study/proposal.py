"""Importance sampling of the inputs, for the tails that variances and quantiles depend on."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_hbq.coordinates.charts.scores import REACH, probability
from torch_hbq.coordinates.marginals import AxisLaws, unit_of

__all__ = ["Proposal", "points_of"]


class Proposal(NamedTuple):
    """Independent normal laws for the ``d`` normal scores of the inputs."""

    centre: Tensor
    width: Tensor

    @classmethod
    def plain(cls, laws: AxisLaws) -> Proposal:
        """The inputs' own law."""
        zeros = torch.zeros_like(laws.scored, dtype=torch.float64)
        return cls(zeros, zeros + 1)

    @classmethod
    def around(cls, scores: Tensor, weights: Tensor) -> Proposal:
        """The one with the moments of ``q x d`` weighted scores, but no narrower than the law."""
        weights = weights / weights.sum()
        centre = weights @ scores
        width = (weights @ (scores - centre).square()).sqrt().clamp_min(1)
        # On many idle axes, moments that differ from the law's by chance would spoil the weights.
        chance = 3 * weights.norm()
        return cls(centre.where(centre.abs() > chance, 0.0), width.where(width > 1 + chance, 1.0))

    def scores(self, uniform: Tensor) -> Tensor:
        """Map ``q x d`` uniform points to it."""
        return self.centre + self.width * torch.special.ndtri(uniform)

    def log_ratios(self, scores: Tensor) -> Tensor:
        """On each axis of ``q x d`` scores, the log of the law's density over the proposal's."""
        own = (scores - self.centre) / self.width
        return (own.square() - scores.square()) / 2 + self.width.log()


def points_of(laws: AxisLaws, scores: Tensor) -> Tensor:
    """The points of the unit cube, above its lower faces, that have ``q x d`` normal scores."""
    points = unit_of(scores.clamp(-REACH, REACH)).where(laws.scored, probability(scores))
    return points.clamp_min(torch.finfo(scores.dtype).eps)
