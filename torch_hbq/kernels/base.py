"""Stationary kernels, which need only a profile and its two antiderivatives."""

from __future__ import annotations

from abc import abstractmethod

import torch
from torch import Tensor

from torch_hbq.kernels.product import ProductKernel

__all__ = ["IntegrableKernel"]

# Profiles may stop decaying here. It is far below round-off, yet a product of ten such factors
# is still a normal number, and arithmetic on denormals is many times slower.
PROFILE_FLOOR = 1e-30


class IntegrableKernel(ProductKernel):
    """The kernel ``k(x, y) = prod_j profile(|x_j - y_j| / lengthscale_j)``.

    A subclass supplies `profile`, `profile_integral` and `profile_double_integral`. They act
    elementwise on distances ``r >= 0``, measured in lengthscales, and read no module state other
    than fixed constants.
    """

    @abstractmethod
    def profile(self, r: Tensor) -> Tensor:
        """The one-dimensional kernel at distances ``r``. It is 1 at 0."""

    @abstractmethod
    def profile_integral(self, r: Tensor) -> Tensor:
        """The integral of `profile` from 0 to ``r``."""

    @abstractmethod
    def profile_double_integral(self, r: Tensor) -> Tensor:
        """The integral of `profile_integral` from 0 to ``r``."""

    def profile_with_slope(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate the profile and its sensitivity to the lengthscale.

        This version uses autograd. Override it with a formula to make fits faster.

        Args:
            r: Distances in lengthscales, of any shape.

        Returns:
            The profile ``k``, and ``d log k / d log lengthscale = -r k'(r) / k(r)``, which is 0
            where ``k`` is 0. Both have the shape of ``r``.
        """
        tracked = r.requires_grad and torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            probe = r if tracked else r.detach().clone().requires_grad_()
            value = self.profile(probe)
            (derivative,) = torch.autograd.grad(value.sum(), probe, create_graph=tracked)
        value = value if tracked else value.detach()
        flat = (value == 0) | (r == 0)
        return value, -r * derivative.masked_fill(flat, 0) / value.masked_fill(flat, 1)

    def factor(self, x1: Tensor, x2: Tensor, lengthscale: Tensor) -> Tensor:
        return self.profile(((x1 - x2.mT) / lengthscale).abs_())

    def factor_integral(self, x: Tensor, faces: Tensor, lengthscale: Tensor) -> Tensor:
        offset = (faces - x) / lengthscale
        sign = _sign(offset)
        return (sign * self.profile_integral(sign * offset)).diff(dim=-1) * lengthscale

    def factor_double_integral(self, faces1: Tensor, faces2: Tensor, lengthscale: Tensor) -> Tensor:
        offset = (faces1.mT - faces2) / lengthscale
        corners = self.profile_double_integral(_sign(offset) * offset) * lengthscale.square()
        return -corners.diff(dim=-1).diff(dim=-2)

    def factor_variance(self, x: Tensor, lengthscale: Tensor) -> Tensor:
        return torch.ones_like(x)

    def variance(self, x: Tensor) -> Tensor:
        return x.new_ones(x.shape[:-1])


def _sign(x: Tensor) -> Tensor:
    """A sign that is never 0, so that a function reflected with it keeps its slope at 0."""
    return x.new_ones(()).copysign(x.detach())
