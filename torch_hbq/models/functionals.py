"""Linear functionals of GPs: integrals in closed form, and weighted sums over nodes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.kernels.bank import KernelBank, Points

__all__ = ["BoxIntegral", "Functional", "GridSum", "PointSum", "grid_nodes", "halves"]

# From ``b x q x d`` points, ``b x q`` values.
Function = Callable[[Tensor], Tensor]


class Functional(ABC):
    """``b`` linear functionals ``F`` of one kind, as a dataclass of ``b x ...`` tensors."""

    @property
    @abstractmethod
    def mass(self) -> Tensor:
        """``b`` values of ``F`` of the constant 1."""

    @abstractmethod
    def of(self, mean: Function) -> Tensor:
        """``b x 1`` values of ``F`` of prior means. For an integral, those must be affine."""

    @abstractmethod
    def embed(self, kernels: KernelBank, points: Points) -> Tensor:
        """``b x n`` values of ``F k(x, .)``."""

    @abstractmethod
    def variance(self, kernels: KernelBank) -> Tensor:
        """``b`` values of ``F`` applied to both arguments of ``k``."""

    @property
    def kind(self) -> Hashable:
        """What functionals must share to be `joined`."""
        return type(self), *(tensor.shape for tensor in vars(self).values())

    @staticmethod
    def joined(singles: Sequence[Functional]) -> Functional:
        """One batch from batches of one."""
        if len(singles) == 1:
            return singles[0]
        columns = zip(*(vars(single).values() for single in singles), strict=True)
        return type(singles[0])(*map(torch.cat, columns))

    def singles(self) -> list[Functional]:
        """Undo `joined`."""
        columns = (map(torch.clone, tensor.split(1)) for tensor in vars(self).values())
        return [type(self)(*tensors) for tensors in zip(*columns, strict=True)]


@dataclass(frozen=True, eq=False)
class BoxIntegral(Functional):
    """The integrals between ``b x d`` limits."""

    lower: Tensor
    upper: Tensor

    @property
    def mass(self) -> Tensor:
        return Box(self.lower, self.upper).volume

    def of(self, mean: Function) -> Tensor:
        return self.mass.unsqueeze(-1) * mean((self.lower + self.upper).unsqueeze(1) / 2)

    def embed(self, kernels: KernelBank, points: Points) -> Tensor:
        return kernels.mean_embedding(points, Box(self.lower, self.upper))

    def variance(self, kernels: KernelBank) -> Tensor:
        return kernels.box_variance(Box(self.lower, self.upper))


@dataclass(frozen=True, eq=False)
class PointSum(Functional):
    """Sums over ``b x m x d`` nodes with ``b x m`` weights."""

    nodes: Tensor
    weights: Tensor

    @property
    def mass(self) -> Tensor:
        return self.weights.sum(1)

    def of(self, mean: Function) -> Tensor:
        return (self.weights * mean(self.nodes)).sum(1, keepdim=True)

    def embed(self, kernels: KernelBank, points: Points) -> Tensor:
        gram = kernels.gram(points, kernels.points(self.nodes))
        return torch.bmm(gram, self.weights.unsqueeze(-1)).squeeze(-1)

    def variance(self, kernels: KernelBank) -> Tensor:
        return (self.embed(kernels, kernels.points(self.nodes)) * self.weights).sum(1)


@dataclass(frozen=True, eq=False)
class GridSum(Functional):
    """Sums over the tensor products of ``b x m x d`` coordinates.

    The weights need not be separable. They are ``b`` matrices, whose rows run over the first half
    of the axes and whose columns run over the rest. Summing ``n`` product kernels over all ``m^d``
    nodes is then one matrix product.
    """

    coordinates: Tensor
    weights: Tensor

    @property
    def mass(self) -> Tensor:
        return self.weights.sum((1, 2))

    def of(self, mean: Function) -> Tensor:
        return PointSum(grid_nodes(self.coordinates), self.weights.flatten(1)).of(mean)

    def embed(self, kernels: KernelBank, points: Points) -> Tensor:
        rows, columns = halves(kernels.factors(points, kernels.points(self.coordinates)))
        return (torch.bmm(rows, self.weights) * columns).sum(-1)

    def variance(self, kernels: KernelBank) -> Tensor:
        nodes, smoothed = kernels.points(self.coordinates), self.weights
        for factor in kernels.factors(nodes, nodes).unbind(1):
            # Each product moves the first axis to the end, so d of them restore the order.
            smoothed = torch.bmm(smoothed.reshape(*factor.shape[:2], -1).mT, factor)
        return (smoothed.flatten(1) * self.weights.flatten(1)).sum(1)


def grid_nodes(coordinates: Tensor) -> Tensor:
    """The ``b x m^d x d`` nodes of ``b x m x d`` coordinates, in the order of `GridSum`."""
    dim = coordinates.shape[-1]
    return torch.stack([torch.cartesian_prod(*own.T).view(-1, dim) for own in coordinates])


def halves(factors: Tensor) -> tuple[Tensor, Tensor]:
    """Multiply out ``b x d x n x m`` factors over the axes of a grid's rows, and of its columns."""
    axes = factors.unbind(1)
    half = (len(axes) + 1) // 2
    return _row_products(axes[:half], axes[0]), _row_products(axes[half:], axes[0])


def _row_products(factors: Sequence[Tensor], like: Tensor) -> Tensor:
    """The Kronecker product of ``b x n x m`` factors, row by row."""
    product = factors[0] if len(factors) else like.new_ones(*like.shape[:2], 1)
    for factor in factors[1:]:
        product = (product.unsqueeze(-1) * factor.unsqueeze(-2)).flatten(2)
    return product
