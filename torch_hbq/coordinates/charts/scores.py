"""Charts for distributions, linear in the normal score ``z``, for which ``F(x) = Phi(z)``.

An inverse CDF alone would make nearly every integrand singular at the ends of the cube. In ``z`` a
smooth integrand stays smooth, and the weight is a Gaussian bell, whose logarithm is a parabola.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts.base import Chart

__all__ = [
    "REACH",
    "Gaussian",
    "InverseCDF",
    "Marginals",
    "ScipyMarginals",
    "ScoreChart",
    "log_bell",
    "probability",
    "probability_between",
    "score_of_tails",
]

# The cube spans the scores within this of zero. The probability beyond is 6e-16 on each side.
REACH = 8.0
BISECTIONS = 56  # halvings that take the range of scores down to round-off
# The methods of SciPy's frozen distributions, and their names in its newer random variables.
SCIPY_NAMES = {"ppf": "icdf", "isf": "iccdf", "sf": "ccdf"}


def log_bell(z: Tensor) -> Tensor:
    """The standard normal log density."""
    return -(z.square() + math.log(2 * math.pi)) / 2


def probability(z: Tensor) -> Tensor:
    """The standard normal CDF. Torch's own loses the lower tail's digits."""
    return torch.special.erfc(-z / math.sqrt(2)) / 2


def probability_between(low: Tensor, high: Tensor) -> Tensor:
    """The standard normal probability between two scores, with its digits in either tail."""
    from_below = probability(high) - probability(low)
    return from_below.where(low < 0, probability(-low) - probability(-high))


def score_of_tails(below: Tensor, above: Tensor) -> Tensor:
    """The scores with these probabilities below and above them. The smaller one has the digits."""
    z = below.new_tensor(special.ndtri(below.minimum(above).clamp_min(0).cpu().numpy()))
    return z.where(below < above, -z)


def _with_slope(value: Tensor, argument: Tensor, log_slope: Tensor) -> Tensor:
    """``value``, computed without a graph, with a derivative in ``argument``."""
    change = (argument - argument.detach()).where(argument.isfinite(), 0.0)
    return value + change * log_slope.exp().nan_to_num(0.0, posinf=0.0)


class ScoreChart(Chart):
    """A distribution that is a map of ``k`` independent standard normal variables."""

    @property
    def truncated(self) -> list[bool]:
        return [True] * self.dim

    @abstractmethod
    def point(self, z: Tensor) -> Tensor:
        """The points that have ``n x k`` scores."""

    @abstractmethod
    def score(self, X: Tensor) -> Tensor:
        """Undo `point`."""

    def log_marginals(self, X: Tensor) -> Tensor:
        """The ``n x k`` log densities of each column, if they are continuous and independent."""
        raise NotImplementedError

    def from_unit(self, unit: Tensor) -> Tensor:
        return self.point(_score_at(unit))

    def to_unit(self, X: Tensor) -> Tensor:
        return (self.score(X) / REACH + 1) / 2

    def log_weight(self, unit: Tensor) -> Tensor:
        return (log_bell(_score_at(unit)) + math.log(2 * REACH)).sum(-1)


def _score_at(unit: Tensor) -> Tensor:
    return REACH * (2 * unit - 1)


class Gaussian(ScoreChart):
    """A normal distribution with ``k`` means and a ``k x k`` Cholesky factor of its covariance."""

    def __init__(self, mean: Tensor, factor: Tensor) -> None:
        self._mean, self._factor = mean, factor
        self.box = Box(torch.full_like(mean, -math.inf), torch.full_like(mean, math.inf))
        self.separable = not factor.tril(-1).any()

    def point(self, z: Tensor) -> Tensor:
        return self._mean + z @ self._factor.mT

    def score(self, X: Tensor) -> Tensor:
        finite = X.isfinite()
        centred = (X - self._mean).where(finite, 0.0)
        z = torch.linalg.solve_triangular(self._factor.mT, centred, upper=True, left=False)
        return z.where(finite, X)

    def log_density(self, X: Tensor) -> Tensor:
        return log_bell(self.score(X)).sum(-1) - self._factor.diagonal().log().sum()

    def log_marginals(self, X: Tensor) -> Tensor:
        return log_bell(self.score(X)) - self._factor.diagonal().log()

    def image(self, corners: Tensor) -> Tensor:
        z = _score_at(corners)
        z = z.where(z.abs() < REACH, z * math.inf)
        terms = (z.unsqueeze(1) * self._factor).where(self._factor != 0, 0.0)
        return self._mean + terms.sort(0).values.sum(-1)


class Marginals(ScoreChart):
    """Independent axes, whose quantiles are computed without a graph."""

    @abstractmethod
    def _quantile(self, z: Tensor) -> Tensor:
        """`point`, without a graph."""

    @abstractmethod
    def _rank(self, X: Tensor) -> Tensor:
        """`score`, without a graph."""

    @abstractmethod
    def _log_slope(self, z: Tensor, X: Tensor) -> Tensor:
        """The logarithm of the derivative of the points ``X`` in their scores ``z``."""

    def point(self, z: Tensor) -> Tensor:
        X = self._quantile(z.detach())
        return _with_slope(X, z, self._log_slope(z.detach(), X)) if z.requires_grad else X

    def log_marginals(self, X: Tensor) -> Tensor:
        z = self._rank(X.detach())
        return log_bell(z) - self._log_slope(z, X.detach())

    def log_density(self, X: Tensor) -> Tensor:
        return self.log_marginals(X).sum(-1)

    def score(self, X: Tensor) -> Tensor:
        z = self._rank(X.detach())
        z = z.masked_fill(self.box.lower >= X, -math.inf).masked_fill(self.box.upper <= X, math.inf)
        return _with_slope(z, X, -self._log_slope(z, X.detach())) if X.requires_grad else z


class ScipyMarginals(Marginals):
    """A continuous SciPy distribution, whose parameters may be vectors. Both tails keep digits."""

    def __init__(self, distribution: Any, device: torch.device | None = None) -> None:
        self._distribution = distribution
        ends = np.broadcast_arrays(*distribution.support(), self._method("ppf")(0.5))[:2]
        self.box = Box(*(torch.tensor(np.atleast_1d(e), device=device).double() for e in ends))

    def _method(self, name: str) -> Any:
        return getattr(self._distribution, name, None) or getattr(
            self._distribution, SCIPY_NAMES[name]
        )

    def _call(self, name: str, argument: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            values = self._method(name)(argument.cpu().numpy())
        return torch.tensor(values, dtype=torch.float64, device=argument.device)

    def _quantile(self, z: Tensor) -> Tensor:
        tail = probability(-z.abs())
        return self._call("ppf", tail).where(z < 0, self._call("isf", tail))

    def _rank(self, X: Tensor) -> Tensor:
        return score_of_tails(self._call("cdf", X), self._call("sf", X))

    def _log_slope(self, z: Tensor, X: Tensor) -> Tensor:
        return log_bell(z) - self._call("logpdf", X)


class InverseCDF(Marginals):
    """``k`` distributions of which only the inverse CDF is known, as a function on tensors.

    Args:
        icdf: Maps ``n x k`` probabilities to points. It may fall instead of rise.
        like: A tensor of ``k`` float64 numbers on the right device.
    """

    def __init__(self, icdf: Callable[[Tensor], Tensor], like: Tensor) -> None:
        self._icdf = icdf
        with torch.no_grad():
            probabilities = like.new_tensor([[0.0], [0.25], [0.75], [1.0]]).expand(-1, len(like))
            first, low, high, last = icdf(probabilities)
        self._sign = (high - low).sign()
        lower, upper = first.where(low < high, last), last.where(low < high, first)
        self.box = Box(
            lower.where(~lower.isnan(), -math.inf), upper.where(~upper.isnan(), math.inf)
        )

    def _traced(self, z: Tensor) -> Tensor:
        return self._icdf(probability(self._sign * z))

    @torch.no_grad()
    def _quantile(self, z: Tensor) -> Tensor:
        return self._traced(z)

    def _rank(self, X: Tensor) -> Tensor:
        z = torch.zeros_like(X)
        for halving in range(1, BISECTIONS + 1):
            z = z + (X - self._quantile(z)).sign() * (REACH / 2**halving)
        return z

    @torch.enable_grad()
    def _log_slope(self, z: Tensor, X: Tensor) -> Tensor:
        probe = z.clamp(-REACH, REACH).requires_grad_()
        return torch.autograd.grad(self._traced(probe).sum(), probe)[0].log()
