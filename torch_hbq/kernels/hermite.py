"""A kernel for a smooth function times a Gaussian bell."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_hbq.kernels.product import ProductKernel
from torch_hbq.validation import check_number

__all__ = ["Hermite"]

# Higher degrees would oscillate out to where the bell has long vanished.
TERMS = 40
# No weight falls below exp of this, which keeps products off the slow denormal path.
LEAST_LOG_WEIGHT = -100.0


class Hermite(ProductKernel):
    """A random Hermite series times a bell: ``k(x, y) = sum_m w_m h_m(z(x)) h_m(z(y))``.

    Here ``z = reach * (2x - 1)``, and ``h_m(z) = exp(-z^2 / 2) He_m(z) / sqrt(m!)``. The weights
    sum to 1, and ``w_m`` is proportional to ``exp(-(l m)^2)`` for the lengthscale ``l``. The bell
    is built in, so points are spent on the function that multiplies it, as in Gauss-Hermite rules.

    Args:
        reach: The standard deviations of the bell between the middle of ``[0, 1]`` and its ends.
        ard_num_dims: The number of axes, to give each its own lengthscale.
        batch_shape: The shape of a batch of independent lengthscales.
    """

    analytic = True

    def __init__(
        self,
        reach: float = 8.0,
        *,
        ard_num_dims: int | None = None,
        batch_shape: Sequence[int] | None = None,
    ) -> None:
        super().__init__(ard_num_dims=ard_num_dims, batch_shape=batch_shape)
        self.reach = check_number("reach", reach, above=0)

    def _features(self, x: Tensor) -> Tensor:
        """``... x n x m`` values of ``h_m`` at ``... x n x 1`` coordinates."""
        z, degrees = self.reach * (2 * x - 1), _degrees(x, TERMS + 1)
        fixed = z.detach()
        envelope = (-(fixed.square() + (degrees + 1).lgamma()) / 2).exp()
        values = torch.special.hermite_polynomial_he(fixed, degrees) * envelope
        if not z.requires_grad:
            return values[..., :-1]
        # Torch's polynomials have no gradient, but h_m' = -sqrt(m + 1) h_(m+1).
        return values[..., :-1] - (z - fixed) * degrees[1:].sqrt() * values[..., 1:]

    def _integrals(self, faces: Tensor) -> Tensor:
        """``... x 1 x m`` integrals of the ``h_m`` between ``... x 1 x 2`` limits."""
        ends = faces.mT
        first = math.sqrt(math.pi / 2) * (self.reach * (2 * ends - 1) / math.sqrt(2)).erf()
        others = -self._features(ends)[..., :-1] / _degrees(faces)[1:].sqrt()
        return torch.cat([first, others], -1).diff(dim=-2) / (2 * self.reach)

    def factor(self, x1: Tensor, x2: Tensor, lengthscale: Tensor) -> Tensor:
        first = self._features(x1)
        return (first * _spectrum(lengthscale)[0]) @ (first if x2 is x1 else self._features(x2)).mT

    def factor_rows(self, x: Tensor, lengthscale: Tensor) -> Callable[[int], Tensor]:
        features = self._features(x) * _spectrum(lengthscale)[0].sqrt()
        return lambda row: features @ features[row]

    def factor_with_slope(self, x: Tensor, lengthscale: Tensor) -> tuple[Tensor, Tensor]:
        (weights, exponents), values = _spectrum(lengthscale), self._features(x)
        slopes = 2 * (exponents - (weights * exponents).sum(-1, keepdim=True))
        factor, change = ((values * each) @ values.mT for each in (weights, weights * slopes))
        return factor, (change / factor).nan_to_num(0.0, 0.0, 0.0)

    def factor_integral(self, x: Tensor, faces: Tensor, lengthscale: Tensor) -> Tensor:
        return self._features(x) @ (_spectrum(lengthscale)[0] * self._integrals(faces)).mT

    def factor_double_integral(self, faces1: Tensor, faces2: Tensor, lengthscale: Tensor) -> Tensor:
        terms = _spectrum(lengthscale)[0] * self._integrals(faces1) * self._integrals(faces2)
        return terms.sum(-1, keepdim=True)


def _degrees(like: Tensor, terms: int = TERMS) -> Tensor:
    return torch.arange(terms, dtype=torch.float64, device=like.device)


def _spectrum(lengthscale: Tensor) -> tuple[Tensor, Tensor]:
    """``... x 1 x m`` weights, and their logarithms before they are normalised."""
    exponents = (-(lengthscale * _degrees(lengthscale)).square()).clamp_min(LEAST_LOG_WEIGHT)
    return exponents.softmax(-1), exponents
