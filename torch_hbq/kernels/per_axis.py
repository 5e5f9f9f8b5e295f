"""A kernel with a different profile on each axis."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Self

import torch
from torch import Tensor

from torch_hbq.kernels.base import IntegrableKernel

__all__ = ["PerAxis"]


class PerAxis(IntegrableKernel):
    """A product that takes its profile on axis ``j`` from ``kernels[j]``.

    It has ``d`` lengthscales of its own, and ignores those of ``kernels``. Its profile methods
    need to know the axis, so they take ``... x d x n1 x n2`` distances, laid out like the result
    of `axis_factors`. For distances on a single axis, call them on ``along(axis)``.

    Args:
        kernels: One kernel for each of the ``d`` axes.
        batch_shape: The shape of a batch of independent lengthscales.

    Raises:
        TypeError: If one of ``kernels`` is not an `IntegrableKernel`.
        ValueError: If there are none.
    """

    def __init__(
        self, kernels: Iterable[IntegrableKernel], *, batch_shape: Sequence[int] | None = None
    ) -> None:
        kernels = tuple(kernels)
        if not kernels:
            raise ValueError("PerAxis needs one kernel for each axis, got none.")
        for kernel in kernels:
            if not isinstance(kernel, IntegrableKernel):
                raise TypeError(f"PerAxis needs IntegrableKernels, got {type(kernel).__name__}.")
        super().__init__(ard_num_dims=len(kernels), batch_shape=batch_shape)
        # A tuple, unlike a ModuleList, keeps their parameters out of this module's.
        self.kernels = tuple(kernel.along(axis) for axis, kernel in enumerate(kernels))

    @property
    def name(self) -> str:
        """The labels of the axes, such as ``Matern(1/2) x RBF``."""
        return " x ".join(kernel.name for kernel in self.kernels)

    def along(self, axis: int) -> IntegrableKernel:
        """The kernel whose profile applies on ``axis``."""
        return self.kernels[axis]

    def with_lengthscale(self, lengthscale: Tensor) -> Self:
        """Make an independent copy with ``d`` new lengthscales. A single one is repeated."""
        dim = len(self.kernels)
        if lengthscale.shape[-1:] not in ((), (1,), (dim,)):
            raise ValueError(f"Expected 1 or {dim} lengthscales, got {lengthscale.shape[-1]}.")
        return super().with_lengthscale(lengthscale.expand(*lengthscale.shape[:-1], dim))

    def profile(self, r: Tensor) -> Tensor:
        """Each axis's profile, at ``... x d x n1 x n2`` distances."""
        return _stack(kernel.profile(part) for kernel, part in self._by_axis(r))

    def profile_with_slope(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """Each axis's profile and slope, at ``... x d x n1 x n2`` distances."""
        pairs = [kernel.profile_with_slope(part) for kernel, part in self._by_axis(r)]
        return _stack(value for value, _ in pairs), _stack(slope for _, slope in pairs)

    def profile_integral(self, r: Tensor) -> Tensor:
        """Each axis's integral, up to ``... x d x n1 x n2`` distances."""
        return _stack(kernel.profile_integral(part) for kernel, part in self._by_axis(r))

    def profile_double_integral(self, r: Tensor) -> Tensor:
        """Each axis's double integral, up to ``... x d x n1 x n2`` distances."""
        return _stack(kernel.profile_double_integral(part) for kernel, part in self._by_axis(r))

    def _by_axis(self, r: Tensor) -> Iterator[tuple[IntegrableKernel, Tensor]]:
        if r.dim() < 3 or r.shape[-3] != len(self.kernels):
            raise ValueError(
                f"Expected distances of shape (..., {len(self.kernels)}, n1, n2), got "
                f"{tuple(r.shape)}. For a single axis, use along(axis)."
            )
        return zip(self.kernels, r.unbind(-3), strict=True)


def _stack(parts: Iterable[Tensor]) -> Tensor:
    return torch.stack(list(parts), dim=-3)
