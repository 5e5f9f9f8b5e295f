"""The model of one value of the discrete parameters."""

from __future__ import annotations

import math
from copy import copy
from functools import cached_property
from typing import Self

from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.cells import Cells
from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.density.leaf import DensityLeaf
from torch_hbq.models.density.summed.table_leaf import UNKNOWN_VARIANCE
from torch_hbq.models.gp import LeafGP
from torch_hbq.models.leaf_model import Figures, LeafModel, Marginals
from torch_hbq.support.sampling import Sampler

__all__ = ["CellLeaf"]


class CellLeaf(LeafModel):
    """A log density of the continuous parameters in one cell. Its box's other cells hold nothing.

    Attributes:
        index: The cell.
        inner: The model, on the continuous axes.

    Args:
        rows: Those of the observations that lie in the cell.
        crowded: Whether the box holds more modes than the one that ``inner`` models.
    """

    def __init__(
        self,
        box: Box,
        data: Observations,
        cells: Cells,
        index: Tensor,
        rows: Tensor,
        inner: DensityLeaf,
        crowded: bool,
    ) -> None:
        super().__init__(box, data)
        self.index, self.inner = index, inner
        self._cells, self._rows, self._crowded = cells, rows, crowded
        self._shift = inner.log_scale - self.log_scale
        # What turns the inner model's integrals into this one's.
        self._factor = math.exp(min(float(cells.log_masses(index)) + self._shift, 200))

    @property
    def names(self) -> tuple[str, str]:
        return self.inner.names

    @cached_property
    def figures(self) -> Figures:
        (mean, variance, floor), factor = self.inner.figures, self._factor
        return Figures(factor * mean, factor**2 * variance, factor**2 * floor)

    @property
    def round_off(self) -> float:
        return self.figures.floor

    @property
    def rule_variance(self) -> float:
        return self._factor**2 * self.inner.rule_variance

    @property
    def doubt(self) -> float:
        return self._factor**2 * self.inner.doubt + self._crowded * self.figures.mean**2

    @property
    def gp(self) -> LeafGP:
        return self.inner.gp

    def _in_cell(self, X: Tensor) -> Tensor:
        return (self._cells.locate(X) == self.index).all(1)

    def expecting(self, X: Tensor) -> Self:
        leaf = copy(self)
        leaf.inner = self.inner.expecting(X[self._in_cell(X)][:, self._cells.others])
        return leaf

    def propose(self, count: int, sampler: Sampler) -> Tensor:
        points = self.inner.propose(count, sampler.of_dim(self.inner.box.dim))
        return self._cells.points(self.index, points)

    def marginals(self, X: Tensor, widening: float) -> Marginals:
        own = self.inner.marginals(X[:, self._cells.others], widening)
        weight, unknown = self._cells.log_weight(X), UNKNOWN_VARIANCE * ~self._in_cell(X)
        found = self.figures.mean > 0
        return own._replace(
            mean=own.mean + weight + (0 if found else -math.inf),
            log_size=own.log_size + weight + self._shift,
            variance=own.variance + unknown,
            nugget=own.nugget + unknown,
        )

    def prior_covariance(self, first: Tensor, second: Tensor) -> Tensor:
        return self.inner.prior_covariance(first, second)

    def covariance_with_integral(self, local: Tensor, whitened: Tensor) -> Tensor:
        return self._factor * self.inner.covariance_with_integral(local, whitened)

    @property
    def linear_variance(self) -> Tensor:
        return self._factor**2 * self.inner.linear_variance

    def integral_over(self, corners: Tensor) -> Tensor:
        cells = self._cells
        held = Box(*corners.detach()[:, cells.axes]).contains(cells.points(self.index[None]))
        factors = held * corners.new_tensor([self._factor, self._factor**2])
        return factors * self.inner.integral_over(corners[:, cells.others])

    def value_weights(self, box: Box, scaled: Tensor, shift_is_uniform: bool) -> Tensor:
        others, weights = self._cells.others, scaled.new_zeros(len(self), 2)
        own = Box(box.lower[others], box.upper[others])
        weights[self._rows] = self.inner.value_weights(own, scaled, shift_is_uniform)
        return weights

    def normal_form(self, y: Tensor) -> tuple[Tensor, Tensor]:
        points, heights = self.inner.normal_form(y[:, self._cells.others])
        return self._cells.points(self.index, points), heights
