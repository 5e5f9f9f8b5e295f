"""A kernel with a different factor on each axis."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Self

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from torch_hbq.kernels.product import ProductKernel

__all__ = ["PerAxis"]


class PerAxis(ProductKernel):
    """A product that takes its factor on axis ``j`` from ``kernels[j]``.

    It has ``d`` lengthscales of its own, and ignores those of ``kernels``.

    Args:
        kernels: One kernel for each of the ``d`` axes.
        batch_shape: The shape of a batch of independent lengthscales.
        lengthscale_prior: A GPyTorch prior on the lengthscales.
        lengthscale_constraint: A GPyTorch constraint on them.

    Raises:
        TypeError: If one of ``kernels`` is not a `ProductKernel`.
        ValueError: If there are none.
    """

    def __init__(
        self,
        kernels: Iterable[ProductKernel],
        *,
        batch_shape: Sequence[int] | None = None,
        lengthscale_prior: Prior | None = None,
        lengthscale_constraint: Interval | None = None,
    ) -> None:
        kernels = tuple(kernels)
        if not kernels:
            raise ValueError("PerAxis needs one kernel for each axis, got none.")
        for kernel in kernels:
            if not isinstance(kernel, ProductKernel):
                raise TypeError(f"PerAxis needs ProductKernels, got {type(kernel).__name__}.")
        super().__init__(
            ard_num_dims=len(kernels),
            batch_shape=batch_shape,
            lengthscale_prior=lengthscale_prior,
            lengthscale_constraint=lengthscale_constraint,
        )
        # A tuple, unlike a ModuleList, keeps their parameters out of this module's.
        self.kernels = tuple(kernel.along(axis) for axis, kernel in enumerate(kernels))

    @property
    def name(self) -> str:
        """The labels of the axes, such as ``Matern(1/2) x RBF``."""
        return " x ".join(kernel.name for kernel in self.kernels)

    def along(self, axis: int) -> ProductKernel:
        """The kernel that applies on ``axis``."""
        return self.kernels[axis]

    def with_lengthscale(self, lengthscale: Tensor) -> Self:
        """Make an independent copy with ``d`` new lengthscales. A single one is repeated."""
        dim = len(self.kernels)
        if lengthscale.shape[-1:] not in ((), (1,), (dim,)):
            raise ValueError(f"Expected 1 or {dim} lengthscales, got {lengthscale.shape[-1]}.")
        return super().with_lengthscale(lengthscale.expand(*lengthscale.shape[:-1], dim))

    def factor(self, x1: Tensor, x2: Tensor, lengthscale: Tensor) -> Tensor:
        return self._by_axis("factor", x1, x2, lengthscale)

    def factor_integral(self, x: Tensor, faces: Tensor, lengthscale: Tensor) -> Tensor:
        return self._by_axis("factor_integral", x, faces, lengthscale)

    def factor_double_integral(self, faces1: Tensor, faces2: Tensor, lengthscale: Tensor) -> Tensor:
        return self._by_axis("factor_double_integral", faces1, faces2, lengthscale)

    def factor_variance(self, x: Tensor, lengthscale: Tensor) -> Tensor:
        return self._by_axis("factor_variance", x, lengthscale)

    def _by_axis(self, method: str, *arguments: Tensor) -> Tensor:
        """Call each axis's kernel on its slice of ``... x d x a x b`` arguments."""
        axes = zip(self.kernels, *(argument.unbind(-3) for argument in arguments), strict=True)
        return torch.stack([getattr(kernel, method)(*parts) for kernel, *parts in axes], -3)
