"""A kernel for a smooth function times a Gaussian bell."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from torch_hbq.kernels.series import SeriesKernel
from torch_hbq.support.validation import check_number

__all__ = ["Hermite"]

# Higher degrees would oscillate out to where the bell has long vanished.
TERMS = 40
# No weight falls below exp of this, which keeps products off the slow denormal path.
LEAST_LOG_WEIGHT = -100.0


class Hermite(SeriesKernel):
    """A random Hermite series times a bell: ``k(x, y) = sum_m w_m h_m(z(x)) h_m(z(y))``.

    Here ``z = reach * (2x - 1)``, and ``h_m(z) = exp(-z^2 / 2) He_m(z) / sqrt(m!)``. The weights
    sum to 1, and ``w_m`` is proportional to ``exp(-(l m)^2)`` for the lengthscale ``l``. The bell
    is built in, so points are spent on the function that multiplies it, as in Gauss-Hermite rules.

    Args:
        reach: The standard deviations of the bell between the middle of ``[0, 1]`` and its ends.
        ard_num_dims: The number of axes, to give each its own lengthscale.
        batch_shape: The shape of a batch of independent lengthscales.
        lengthscale_prior: A GPyTorch prior on the lengthscales.
        lengthscale_constraint: A GPyTorch constraint on them.
    """

    analytic = entire = True
    terms = TERMS

    def __init__(
        self,
        reach: float = 8.0,
        *,
        ard_num_dims: int | None = None,
        batch_shape: Sequence[int] | None = None,
        lengthscale_prior: Prior | None = None,
        lengthscale_constraint: Interval | None = None,
    ) -> None:
        super().__init__(
            ard_num_dims=ard_num_dims,
            batch_shape=batch_shape,
            lengthscale_prior=lengthscale_prior,
            lengthscale_constraint=lengthscale_constraint,
        )
        self.reach = check_number("reach", reach, above=0)

    def features(self, x: Tensor, terms: int) -> Tensor:
        z, degrees = self.reach * (2 * x - 1), _degrees(x, terms + 1)
        fixed = z.detach()
        envelope = (-(fixed.square() + (degrees + 1).lgamma()) / 2).exp()
        values = torch.special.hermite_polynomial_he(fixed, degrees) * envelope
        if not z.requires_grad:
            return values[..., :-1]
        # Torch's polynomials have no gradient, but h_m' = -sqrt(m + 1) h_(m+1).
        return values[..., :-1] - (z - fixed) * degrees[1:].sqrt() * values[..., 1:]

    def feature_integrals(self, faces: Tensor, terms: int) -> Tensor:
        ends = faces.mT
        first = math.sqrt(math.pi / 2) * (self.reach * (2 * ends - 1) / math.sqrt(2)).erf()
        others = -self.features(ends, terms - 1) / _degrees(faces, terms)[1:].sqrt()
        return torch.cat([first, others], -1).diff(dim=-2) / (2 * self.reach)

    def weights(self, lengthscale: Tensor, terms: int) -> Tensor:
        return _exponents(lengthscale, terms).softmax(-1)

    def weight_slopes(self, lengthscale: Tensor, terms: int) -> Tensor:
        return 2 * _exponents(lengthscale, terms)


def _degrees(like: Tensor, terms: int) -> Tensor:
    return torch.arange(terms, dtype=torch.float64, device=like.device)


def _exponents(lengthscale: Tensor, terms: int) -> Tensor:
    """``... x 1 x m`` logarithms of the weights before they are normalised."""
    return (-(lengthscale * _degrees(lengthscale, terms)).square()).clamp_min(LEAST_LOG_WEIGHT)
