"""Matérn kernels of half-integer order."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from itertools import accumulate, count

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from torch_hbq.kernels.base import PROFILE_FLOOR, IntegrableKernel
from torch_hbq.kernels.polynomial import Polynomial

__all__ = ["Matern"]

# Not far above this order, the exponential underflows before the profile has decayed.
MAX_NU = 1000.5
# From this many lengthscales on, the closed form of the double integral loses under two bits.
SERIES_RADIUS = 1.5
# The series used below that radius ends when its terms drop under this share of their sum.
SERIES_TOLERANCE = 1e-17


class Matern(IntegrableKernel):
    """A product of one-dimensional Matérn kernels.

    The profile is ``exp(-z)`` times a polynomial of degree ``nu - 1/2`` in ``z = sqrt(2 nu) r``.

    Args:
        nu: The order: 0.5, 1.5, 2.5 and so on.
        ard_num_dims: The number of axes, to give each its own lengthscale.
        batch_shape: The shape of a batch of independent lengthscales.
        lengthscale_prior: A GPyTorch prior on the lengthscales.
        lengthscale_constraint: A GPyTorch constraint on them.

    Raises:
        ValueError: If ``nu`` is not a positive half-integer, or too large for float64.
    """

    def __init__(
        self,
        nu: float = 2.5,
        *,
        ard_num_dims: int | None = None,
        batch_shape: Sequence[int] | None = None,
        lengthscale_prior: Prior | None = None,
        lengthscale_constraint: Interval | None = None,
    ) -> None:
        if not (isinstance(nu, (int, float)) and nu > 0 and nu % 1 == 0.5):
            raise ValueError(f"nu must be a positive half-integer (0.5, 1.5, ...), got {nu!r}.")
        if nu > MAX_NU:
            raise ValueError(f"nu must be at most {MAX_NU}, got {nu}. Use RBF(), its limit.")
        super().__init__(
            ard_num_dims=ard_num_dims,
            batch_shape=batch_shape,
            lengthscale_prior=lengthscale_prior,
            lengthscale_constraint=lengthscale_constraint,
        )
        self.nu = float(nu)
        self._terms = _terms_of_degree(int(nu))

    @property
    def name(self) -> str:
        """A short label, such as ``Matern(5/2)``."""
        return f"Matern({round(2 * self.nu)}/2)"

    def profile(self, r: Tensor) -> Tensor:
        """The one-dimensional kernel at distances ``r``."""
        exponent = self._exponent(r)
        if self.nu == 0.5:
            return exponent.exp_()
        return self._terms.profile(exponent).mul_(exponent.exp())

    def profile_with_slope(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """The profile, and the derivative of its logarithm in the log lengthscale."""
        exponent = self._exponent(r)
        if self.nu == 0.5:
            return exponent.exp(), -exponent
        polynomial = self._terms.profile(exponent)
        return polynomial * exponent.exp(), self._terms.slope(exponent).div_(polynomial)

    def profile_integral(self, r: Tensor) -> Tensor:
        """The integral of `profile` from 0 to ``r``."""
        terms, exponent = self._terms, self._exponent(r)
        integral = -terms.mass * exponent.expm1()
        if self.nu > 0.5:
            integral = integral - terms.tail(exponent) * exponent.exp()
        return integral / terms.rate

    def profile_double_integral(self, r: Tensor) -> Tensor:
        """The integral of `profile_integral` from 0 to ``r``."""
        terms, exponent = self._terms, self._exponent(r)
        decay, is_near = exponent.exp(), r < SERIES_RADIUS
        near = terms.series(exponent.where(is_near, 0.0)) * decay
        far = (terms.mass * terms.rate * r - terms.moment) + terms.double_tail(exponent) * decay
        return near.where(is_near, far) / (2 * self.nu)

    def _exponent(self, r: Tensor) -> Tensor:
        """``-z``, held constant once the profile is negligible."""
        return torch.mul(r, -self._terms.rate).clamp_min_(-self._terms.cutoff)


class _Terms:
    """The constants of one order.

    With the Poisson terms ``p_i = exp(-z) z^i / i!``, the profile is ``sum_i w_i p_i`` for
    positive weights ``w``. Integrating in ``z`` turns weights into their running sums, which gives
    every formula here. They are sums of incomplete gamma functions, written out because
    `torch.special.gammainc` is slower and keeps only nine digits at high orders.

    The polynomials take ``-z`` and leave out the factor ``exp(-z)``.

    Attributes:
        rate: ``z / r``.
        cutoff: The ``z`` at which the profile falls below `PROFILE_FLOOR`.
        mass: The integral of the profile over all ``z > 0``.
        moment: The same for ``z`` times the profile.
        profile: The profile.
        slope: ``-z`` times its derivative.
        tail: Its integral from ``z`` to infinity, without the term ``mass * p_0``.
        double_tail: Its double integral from ``z`` to infinity.
        series: Its double integral from 0 to ``z``, in positive terms that cannot cancel.
    """

    def __init__(self, degree: int) -> None:
        weights = [
            Fraction(2**i * math.perm(degree, i), math.perm(2 * degree, i))
            for i in range(degree + 1)
        ]
        padded = [*weights, Fraction(0)]
        slopes = [i * (padded[i - 1] - padded[i]) for i in range(degree + 2)]
        tails = list(accumulate(weights[::-1]))[::-1]
        double_tails = list(accumulate(tails[::-1]))[::-1]

        self.rate = math.sqrt(2 * degree + 1)
        self.cutoff = _cutoff(weights)
        self.mass = float(tails[0])
        self.moment = float(double_tails[0])
        self.profile = _poisson_sum(weights)
        self.slope = _poisson_sum(slopes)
        self.double_tail = _poisson_sum(double_tails)
        self.series = _poisson_sum(_series_weights(weights, self.rate * SERIES_RADIUS))
        if degree:
            self.tail = _poisson_sum([Fraction(0), *tails[1:]])


@cache
def _terms_of_degree(degree: int) -> _Terms:
    return _Terms(degree)


def _poisson_sum(weights: list[Fraction]) -> Polynomial:
    """``sum_i weights[i] z^i / i!``, as a polynomial in ``-z``."""
    return Polynomial((-1) ** i * weight / math.factorial(i) for i, weight in enumerate(weights))


def _poisson_term(i: int, z: float) -> float:
    return math.exp(i * math.log(z) - z - math.lgamma(i + 1))


def _cutoff(weights: list[Fraction]) -> float:
    """The first whole ``z`` at which the profile is below `PROFILE_FLOOR`."""
    rounded = list(enumerate(map(float, weights)))
    z = math.floor(-math.log(PROFILE_FLOOR))
    while sum(weight * _poisson_term(i, z) for i, weight in rounded) > PROFILE_FLOOR:
        z += 1
    return float(z)


def _series_weights(weights: list[Fraction], z: float) -> list[Fraction]:
    """The Poisson weights of the double integral, as many as arguments up to ``z`` need."""
    series, running, total = [Fraction(0), Fraction(0)], Fraction(0), 0.0
    for i in count():
        running += weights[i] if i < len(weights) else 0
        series.append(series[-1] + running)
        term = float(series[-1]) * _poisson_term(i + 2, z)
        total += term
        if term < SERIES_TOLERANCE * total:
            break
    return series
