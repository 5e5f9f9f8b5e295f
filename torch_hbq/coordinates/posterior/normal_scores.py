"""The unit cube of a prior, as independent standard normal variables."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import torch
from scipy import stats
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts import Chart
from torch_hbq.coordinates.charts.scores import REACH, log_bell, probability
from torch_hbq.coordinates.observations import Observations

__all__ = ["INNER_REACH", "NormalScores", "bulk_depth"]

# New points keep within this normal score. Beyond it, float64 cannot tell a point from its bound.
INNER_REACH = 7.75
_LEAST_PROBABILITY = math.erfc(REACH / math.sqrt(2)) / 2


@cache
def bulk_depth(dim: int) -> float:
    """How far below its top the log density of a Gaussian lies, on all but 0.1% of its mass."""
    return float(stats.chi2.isf(1e-3, dim)) / 2


@dataclass(frozen=True, eq=False)
class NormalScores:
    """The scores ``z`` in which the prior is standard normal, so that no posterior has a bound.

    Attributes:
        linear: ``d`` marks on the axes along which the cube is linear in the score. Along the
            others, which have a uniform prior, it is the normal probability of the score.
    """

    linear: Tensor

    @classmethod
    def of(cls, chart: Chart) -> NormalScores:
        """Those of a distribution's chart."""
        return cls(chart.box.lower.new_tensor(chart.truncated, dtype=torch.bool))

    def from_unit(self, unit: Tensor) -> Tensor:
        """The scores of ``n x d`` points of the cube."""
        inside = unit.clamp(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        return (REACH * (2 * unit - 1)).where(self.linear, torch.special.ndtri(inside))

    def to_unit(self, z: Tensor) -> Tensor:
        """Undo `from_unit`."""
        return ((z / REACH + 1) / 2).where(self.linear, probability(z))

    def within(self, box: Box, z: Tensor) -> Tensor:
        """Marks on the ``n x d`` scores that lie in a box of the cube."""
        return box.contains(self.to_unit(z)) & (z.abs().amax(1) < REACH)

    def log_slopes(self, z: Tensor) -> Tensor:
        """The ``n x d`` logarithms of the derivatives of `to_unit`."""
        return log_bell(z).where(~self.linear, -math.log(2 * REACH))

    def log_volume(self, z: Tensor) -> Tensor:
        """``n`` logarithms of the cube's volume per unit volume of scores, at ``n x d`` scores."""
        return self.log_slopes(z).sum(-1)

    def log_joint(self, data: Observations) -> tuple[Tensor, Tensor]:
        """``n x d`` scores, and the ``n`` logarithms of likelihood times prior density there.

        The logarithms are in the data's own unit, ``exp(data.values.log_scale)``.
        """
        z = self.from_unit(data.X)
        return z, data.values.log.detach() + self.log_volume(z)
