"""The squared-exponential kernel."""

from __future__ import annotations

import math

from torch import Tensor

from torch_hbq.kernels.base import PROFILE_FLOOR, IntegrableKernel

__all__ = ["RBF"]

MAX_SQUARED_DISTANCE = -2 * math.log(PROFILE_FLOOR)


class RBF(IntegrableKernel):
    """The kernel with the profile ``exp(-r^2 / 2)``.

    Args:
        ard_num_dims: The number of axes, to give each its own lengthscale.
        batch_shape: The shape of a batch of independent lengthscales.
        lengthscale_prior: A GPyTorch prior on the lengthscales.
        lengthscale_constraint: A GPyTorch constraint on them.
    """

    analytic = entire = True

    def profile(self, r: Tensor) -> Tensor:
        """The one-dimensional kernel at distances ``r``."""
        return _capped_square(r).mul_(-0.5).exp_()

    def profile_with_slope(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """The profile, and the derivative of its logarithm in the log lengthscale."""
        square = _capped_square(r)
        return square.mul(-0.5).exp_(), square

    def profile_integral(self, r: Tensor) -> Tensor:
        """The integral of `profile` from 0 to ``r``."""
        return math.sqrt(math.pi / 2) * (math.sqrt(0.5) * r).erf()

    def profile_double_integral(self, r: Tensor) -> Tensor:
        """The integral of `profile_integral` from 0 to ``r``."""
        return r * self.profile_integral(r) + (-0.5 * _capped_square(r)).expm1()


def _capped_square(r: Tensor) -> Tensor:
    return (r * r).clamp_max_(MAX_SQUARED_DISTANCE)
