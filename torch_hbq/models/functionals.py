"""Linear functionals of a GP: integrals in closed form, and weighted sums over nodes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hbq.box import Box
from torch_hbq.kernels import ProductKernel

__all__ = ["BoxIntegral", "Functional", "Grid", "GridSum", "PointSum"]


class Functional(ABC):
    """A linear functional ``F``, as a kernel ``k`` sees it.

    Attributes:
        mass: ``F`` of the constant 1.
        variance: ``F`` applied to both arguments of ``k``.
    """

    mass: Tensor
    variance: Tensor

    @abstractmethod
    def embed(self, x: Tensor) -> Tensor:
        """``F k(x, .)`` for ``n x d`` points, as ``n`` numbers."""


class BoxIntegral(Functional):
    """The integral over a box."""

    def __init__(self, kernel: ProductKernel, box: Box) -> None:
        self.kernel, self.box = kernel, box
        self.mass = box.volume
        self.variance = kernel.box_covariance(box, box)

    def embed(self, x: Tensor) -> Tensor:
        return self.kernel.mean_embedding(x, self.box)


class PointSum(Functional):
    """A sum over ``m x d`` nodes with ``m`` weights."""

    def __init__(self, kernel: ProductKernel, nodes: Tensor, weights: Tensor) -> None:
        self.kernel, self.nodes, self.weights = kernel, nodes, weights
        self.mass = weights.sum()
        self.variance = self.embed(nodes) @ weights

    def embed(self, x: Tensor) -> Tensor:
        return self.kernel.gram(x, self.nodes) @ self.weights


def _row_products(factors: Sequence[Tensor], like: Tensor) -> Tensor:
    """The Kronecker product of ``n x m`` factors, row by row."""
    product = factors[0] if len(factors) else like.new_ones(like.shape[0], 1)
    for factor in factors[1:]:
        product = (product.unsqueeze(-1) * factor.unsqueeze(-2)).flatten(1)
    return product


class Grid:
    """The tensor product of ``m x d`` coordinates, on which a product kernel is separable.

    Values on the grid are matrices: rows run over the first half of the axes and columns over the
    rest. Summing ``n`` kernels over all ``m^d`` nodes is then one matrix product.
    """

    def __init__(self, kernel: ProductKernel, coordinates: Tensor) -> None:
        self.kernel, self.coordinates = kernel, coordinates
        self.shape = (coordinates.shape[0],) * coordinates.shape[1]

    def halves(self, factors: Tensor) -> tuple[Tensor, Tensor]:
        """Multiply out ``d x n x m`` factors over the axes of the rows, and of the columns."""
        axes, half = factors.unbind(), (len(self.shape) + 1) // 2
        return _row_products(axes[:half], axes[0]), _row_products(axes[half:], axes[0])

    def combine(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """``sum_i coefficients[i] k(x[i], .)`` on the grid."""
        rows, columns = self.halves(self.kernel.axis_factors(x, self.coordinates))
        return rows.mT @ (coefficients.unsqueeze(-1) * columns)


class GridSum(Functional):
    """A sum over a `Grid`, with weights that need not be separable."""

    def __init__(self, grid: Grid, weights: Tensor) -> None:
        self.grid, self.weights = grid, weights
        self.mass = weights.sum()
        smoothed = weights
        for factor in grid.kernel.axis_factors(grid.coordinates, grid.coordinates):
            # Each product moves the first axis to the end, so d of them restore the order.
            smoothed = smoothed.reshape(len(factor), -1).mT @ factor
        self.variance = torch.sum(smoothed.flatten() * weights.flatten())

    def embed(self, x: Tensor) -> Tensor:
        rows, columns = self.grid.halves(self.grid.kernel.axis_factors(x, self.grid.coordinates))
        return ((rows @ self.weights) * columns).sum(-1)
