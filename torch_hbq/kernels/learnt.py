"""Kernels whose form was learnt from one leaf's values, such as one with an edge in it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torch_hbq.kernels.bank import KernelBank, Points

__all__ = ["LearntBank", "LearntKernel"]

# Sums over many nodes take this many covariances at a time, to stay in the cache.
CHUNK_ENTRIES = 2**16


class LearntKernel(Kernel, ABC):
    """A fixed kernel on the unit cube, which includes its output scales.

    Its variance may differ by many orders of magnitude from place to place, so the nugget of a GP
    is in proportion to it. It has no closed-form integrals.
    """

    def __init__(self) -> None:
        with torch.device("cpu"):  # GPyTorch makes a constraint on the default device
            super().__init__()

    @property
    @abstractmethod
    def name(self) -> str:
        """A short label."""

    @abstractmethod
    def embed(self, X: Tensor) -> Tensor:
        """What it needs to know of ``... x n x d`` points, as ``... x n x k``."""

    @abstractmethod
    def between(self, first: Tensor, second: Tensor) -> Tensor:
        """``... x p x q`` covariances of embedded points."""

    @abstractmethod
    def diagonal(self, points: Tensor) -> Tensor:
        """``... x n`` variances of embedded points."""

    @abstractmethod
    def expand(self, nodes: Tensor, points: Tensor, coefficients: Tensor) -> Tensor:
        """The sum of ``n`` multiples of the kernel at embedded points, at ``q`` embedded nodes."""

    @property
    def levels(self) -> Sequence[Callable[[Any], Any]]:
        """Functions of ``n x d`` points on the host, at whose zeros it is not smooth."""
        return ()

    def detailed(self, X: Tensor) -> Tensor:
        """Those of a GP's ``n x d`` points that crowd only where it has fine detail."""
        return X

    def gram(self, first: Tensor, second: Tensor) -> Tensor:
        """``... x p x q`` covariances between ``... x p x d`` and ``... x q x d`` points."""
        return self.between(self.embed(first), self.embed(second))

    def variance(self, X: Tensor) -> Tensor:
        """``... x n`` variances at ``... x n x d`` points."""
        return self.diagonal(self.embed(X))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if diag:
            return self.gram(x1.unsqueeze(-2), x2.unsqueeze(-2))[..., 0, 0]
        return self.gram(x1, x2)


class LearntBank(KernelBank):
    """One `LearntKernel`, as the bank of a batch of one."""

    separable = False

    def __init__(self, kernel: LearntKernel) -> None:
        self.kernel = kernel

    def points(self, X: Tensor) -> Points:
        return [self.kernel.embed(X)]

    def pick(self, points: Points, index: Tensor) -> Points:
        return [points[0].take_along_dim(index.view(-1, 1, 1), 1)]

    def gram(self, first: Points, second: Points) -> Tensor:
        return self.kernel.between(first[0][0], second[0][0]).unsqueeze(0)

    def variance(self, points: Points) -> Tensor:
        return self.kernel.diagonal(points[0])

    def scaled(self, nugget: Tensor, points: Points) -> Tensor:
        return nugget * self.variance(points)
