"""The model of a likelihood whose parameters are all discrete: a table of its values."""

from __future__ import annotations

from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.cells import Cells
from torch_hbq.coordinates.charts.scores import probability
from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.gp import LeafGP
from torch_hbq.models.leaf_model import Figures, LeafModel, Marginals
from torch_hbq.support.devices import cumsum
from torch_hbq.support.sampling import Sampler

__all__ = ["UNKNOWN_VARIANCE", "TableLeaf"]

# The variance of the log-likelihood in a cell without data.
UNKNOWN_VARIANCE = 1e4
# A cell's probability is a difference of rounded normal probabilities, which loses this share.
MASS_ERROR = 1e-13


class TableLeaf(LeafModel):
    """The sum over the ``m`` cells that have data. Noisy repeats in a cell are averaged."""

    def __init__(self, box: Box, data: Observations, cells: Cells) -> None:
        super().__init__(box, data)
        self._cells = cells
        self._indices, self._places, counts = cells.locate(data.X).unique(
            dim=0, return_inverse=True, return_counts=True
        )
        self._shares = 1 / counts[self._places].double()
        logs = data.values.log.detach() - cells.log_weight(data.X)
        noise = torch.zeros_like(logs) if data.noise is None else data.noise
        self._logs = self._summed(self._shares * logs)
        self._noise = self._summed((self._shares * noise).square())
        self._masses = (self._logs + cells.log_masses(self._indices)).exp()
        self._lost = (data.relative_round_off + MASS_ERROR) ** 2

    def _summed(self, terms: Tensor) -> Tensor:
        """The ``m`` sums of ``n`` terms, cell by cell."""
        return terms.new_zeros(len(self._indices)).index_add(0, self._places, terms)

    def _held(self, box: Box) -> Tensor:
        """The ``m`` masses, with zeros for the cells outside a box."""
        return self._masses * box.contains(self._cells.points(self._indices))

    @property
    def names(self) -> tuple[str, str]:
        return "Table", "Log"

    @cached_property
    def figures(self) -> Figures:
        mean, variance = self.integral_over(torch.stack([self.box.lower, self.box.upper])).tolist()
        return Figures(mean, variance, self._lost * mean**2)

    @property
    def round_off(self) -> float:
        return self.figures.floor

    @property
    def rule_variance(self) -> float:
        return 0.0

    @property
    def gp(self) -> LeafGP:
        raise ValueError("this leaf has no GP: it sums the values of discrete parameters exactly")

    def expecting(self, X: Tensor) -> Self:
        return self

    def propose(self, count: int, sampler: Sampler) -> Tensor:
        return self.data.X[:0]

    def marginals(self, X: Tensor, widening: float) -> Marginals:
        indices, size = self._cells.locate(X), len(self._indices)
        kinds = torch.cat([self._indices, indices]).unique(dim=0, return_inverse=True)[1]
        rows = torch.full_like(kinds, -1).index_put((kinds[:size],), kinds.new_tensor(range(size)))
        rows = rows[kinds[size:]]
        log = self._logs[rows].where(rows >= 0, self._logs.min()) + self._cells.log_weight(X)
        variance = (self._noise[rows] + self._lost).where(rows >= 0, UNKNOWN_VARIANCE)
        one = torch.ones_like(log)
        return Marginals(X, X[:, :0], log + self.log_scale, one, log, variance, variance, 0 * one)

    def prior_covariance(self, first: Tensor, second: Tensor) -> Tensor:
        return 0 * first @ second.mT

    def covariance_with_integral(self, local: Tensor, whitened: Tensor) -> Tensor:
        return local.new_zeros(len(local))

    @property
    def linear_variance(self) -> Tensor:
        return self._masses.new_tensor(self.figures.variance)

    def integral_over(self, corners: Tensor) -> Tensor:
        masses = self._held(Box(*corners.detach()))
        mean = masses.sum()
        return torch.stack([mean, masses.square() @ self._noise + self._lost * mean.square()])

    def value_weights(self, box: Box, scaled: Tensor, shift_is_uniform: bool) -> Tensor:
        masses = self._held(box)
        return ((masses / masses.sum()).nan_to_num()[self._places] * self._shares).outer(scaled)

    def normal_form(self, y: Tensor) -> tuple[Tensor, Tensor]:
        below = cumsum(self._masses / self._masses.sum(), 0)[:-1]
        rows = torch.bucketize(probability(y[:, 0]), below)
        return self._cells.points(self._indices[rows]), y.new_zeros(len(y))
