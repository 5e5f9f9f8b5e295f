"""Wendland's compactly supported kernels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from itertools import accumulate

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from torch_hbq.kernels.base import IntegrableKernel
from torch_hbq.kernels.polynomial import Polynomial

__all__ = ["Wendland"]

# The terms of the integrals alternate in sign, and cancel more with each order.
SMOOTHNESSES = (0, 2, 4, 6, 8)


class Wendland(IntegrableKernel):
    """A product of one-dimensional Wendland kernels, each zero beyond one lengthscale.

    For ``r <= 1``, the first three profiles are ``1 - r``, ``(1 - r)^3 (1 + 3 r)`` and
    ``(1 - r)^5 (1 + 5 r + 8 r^2)``.

    Args:
        smoothness: How many continuous derivatives the kernel has: 0, 2, 4, 6 or 8.
        ard_num_dims: The number of axes, to give each its own lengthscale.
        batch_shape: The shape of a batch of independent lengthscales.
        lengthscale_prior: A GPyTorch prior on the lengthscales.
        lengthscale_constraint: A GPyTorch constraint on them.

    Raises:
        ValueError: If ``smoothness`` is none of those.
    """

    def __init__(
        self,
        smoothness: int = 2,
        *,
        ard_num_dims: int | None = None,
        batch_shape: Sequence[int] | None = None,
        lengthscale_prior: Prior | None = None,
        lengthscale_constraint: Interval | None = None,
    ) -> None:
        if smoothness not in SMOOTHNESSES:
            raise ValueError(f"smoothness must be one of {SMOOTHNESSES}, got {smoothness!r}.")
        super().__init__(
            ard_num_dims=ard_num_dims,
            batch_shape=batch_shape,
            lengthscale_prior=lengthscale_prior,
            lengthscale_constraint=lengthscale_constraint,
        )
        self.smoothness = int(smoothness)
        self._terms = _terms_of_smoothness(self.smoothness)

    @property
    def name(self) -> str:
        """A short label, such as ``Wendland(2)``."""
        return f"Wendland({self.smoothness})"

    def profile(self, r: Tensor) -> Tensor:
        """The one-dimensional kernel at distances ``r``."""
        r, gap = _within_support(r)
        if self.smoothness == 0:
            return gap
        return self._times_even_power(self._terms.factor(r).mul_(gap), gap)

    def profile_with_slope(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """The profile, and the derivative of its logarithm in the log lengthscale."""
        r, gap = _within_support(r)
        base = self._terms.factor(r).mul_(gap) if self.smoothness else gap
        # An infinite denominator makes the slope 0 outside the support.
        slope = self._terms.slope(r).div_(torch.threshold(base, 0.0, math.inf))
        return self._times_even_power(base, gap), slope

    def profile_integral(self, r: Tensor) -> Tensor:
        """The integral of `profile` from 0 to ``r``."""
        r, gap = _within_support(r)
        return r * self._terms.integral(gap)

    def profile_double_integral(self, r: Tensor) -> Tensor:
        """The integral of `profile_integral` from 0 to ``r``."""
        inside, gap = _within_support(r)
        return inside.square() * self._terms.double_integral(gap) + self._terms.mass * (r - inside)

    def _times_even_power(self, value: Tensor, gap: Tensor) -> Tensor:
        """``value * gap^smoothness``, by multiplications, which beat `torch.pow`."""
        if self.smoothness:
            square = gap.square()
            value = value * square
            for _ in range(self.smoothness // 2 - 1):
                value.mul_(square)
        return value


def _within_support(r: Tensor) -> tuple[Tensor, Tensor]:
    """``r`` capped at 1, and its gap to 1."""
    r = r.clamp_max(1.0)
    return r, 1 - r


class _Terms:
    """The constants of one smoothness ``s``.

    Attributes:
        mass: The integral of the profile over its support.
        factor: The profile over ``(1 - r)^(s + 1)``, as a polynomial in ``r``.
        slope: ``-r`` times its derivative, over ``(1 - r)^s``, as a polynomial in ``r``.
        integral: Its integral over ``r``, as a polynomial in ``1 - r``.
        double_integral: Its double integral over ``r^2``, as a polynomial in ``1 - r``.
    """

    def __init__(self, smoothness: int) -> None:
        # Start from a power of 1 - r. Integrating r times the profile from r to 1 adds two
        # continuous derivatives. Lists hold coefficients, from the constant term up.
        steps = smoothness // 2
        profile = _reflect([Fraction(0)] * (steps + 1) + [Fraction(1)])
        for _ in range(steps):
            primitive = _antiderivative([Fraction(0), *profile])
            profile = [Fraction(1), *(-term / sum(primitive) for term in primitive[1:])]
        integral = _antiderivative(profile)

        self.mass = float(sum(integral))
        self.factor = Polynomial(_deflate(profile, smoothness + 1))
        self.slope = Polynomial(_deflate([-i * term for i, term in enumerate(profile)], smoothness))
        self.integral = Polynomial(_reflect(integral[1:]))
        self.double_integral = Polynomial(_reflect(_antiderivative(integral)[2:]))


@cache
def _terms_of_smoothness(smoothness: int) -> _Terms:
    return _Terms(smoothness)


def _antiderivative(terms: list[Fraction]) -> list[Fraction]:
    return [Fraction(0), *(term / (i + 1) for i, term in enumerate(terms))]


def _reflect(terms: list[Fraction]) -> list[Fraction]:
    """Substitute ``1 - r`` for ``r``."""
    return [
        (-1) ** j * sum((math.comb(i, j) * term for i, term in enumerate(terms)), Fraction(0))
        for j in range(len(terms))
    ]


def _deflate(terms: list[Fraction], power: int) -> list[Fraction]:
    """Divide by ``(1 - r)^power``, which must leave no remainder."""
    for _ in range(power):
        terms = list(accumulate(terms))[:-1]
    return terms
