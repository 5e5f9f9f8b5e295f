"""Gaussian mixtures that adapt to a density, for importance sampling.

They live in coordinates ``y`` in which the standard normal is a fair first guess, such as a frame,
or the probits of a box. All densities here are relative to that standard normal.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_hbq.support.devices import cumsum
from torch_hbq.support.sampling import Sampler

__all__ = ["Mixture", "adapt", "effective_size"]

NODES = 2**12
MAX_ROUNDS = 40
# Rounds on the density itself, once tempering has reached it.
FINAL_ROUNDS = 2
# A tempering step keeps this share of the effective nodes that the last one had.
KEPT = 0.25
MAX_COMPONENTS = 8
# The effective nodes that a component needs for each entry of its covariance.
NODES_PER_ENTRY = 10
EM_STEPS = 8
# The share of the standard normal. It bounds the weights, whatever the fit has missed.
DEFENSIVE = 1 / 16


@dataclass(frozen=True, eq=False)
class Mixture:
    """``k`` Gaussians.

    Attributes:
        shares: ``k`` probabilities.
        means: ``k x d`` means.
        factors: ``k x d x d`` Cholesky factors of the covariances.
    """

    shares: Tensor
    means: Tensor
    factors: Tensor

    @classmethod
    def standard(cls, dim: int, device: torch.device) -> Mixture:
        """The standard normal."""
        eye = torch.eye(dim, dtype=torch.float64, device=device).unsqueeze(0)
        return cls(eye.new_ones(1), eye.new_zeros(1, dim), eye)

    @classmethod
    def fitted(cls, y: Tensor, weights: Tensor) -> Mixture:
        """A mixture a little wider than ``n x d`` points with ``n`` weights that sum to one."""
        return _widened(_fit(y, weights))

    def blended(self, other: Mixture, share: float) -> Mixture:
        """This mixture, with ``share`` of its probability given to another."""
        return Mixture(
            torch.cat([(1 - share) * self.shares, share * other.shares]),
            torch.cat([self.means, other.means]),
            torch.cat([self.factors, other.factors]),
        )

    def log_terms(self, y: Tensor) -> Tensor:
        """``k x n`` log densities times the shares, at ``n x d`` points."""
        offsets = (y - self.means.unsqueeze(1)).mT
        squares = torch.linalg.solve_triangular(self.factors, offsets, upper=False).square().sum(1)
        heights = self.shares.log() - self.factors.diagonal(dim1=1, dim2=2).log().sum(1)
        return heights.unsqueeze(1) + (y.square().sum(1) - squares) / 2

    def log_density(self, y: Tensor) -> Tensor:
        """``n`` log densities at ``n x d`` points."""
        return self.log_terms(y).logsumexp(0)

    def place(self, counts: list[int], normal: Tensor) -> Tensor:
        """Turn ``n x d`` standard normal points into ``counts`` points from each component."""
        parts = zip(self.means, self.factors, normal.split(counts), strict=True)
        return torch.cat([mean + own @ factor.mT for mean, factor, own in parts])

    def nodes(self, count: int, draw: Callable[[int], Tensor]) -> tuple[Tensor, Tensor]:
        """About ``count x d`` points, and the log density that they follow.

        ``draw`` gives any number of quasi-random points in the unit cube.
        """
        # Sobol points are balanced in powers of two.
        sizes = (self.shares * count).clamp_min(1).log2().round().exp2()
        counts = sizes.long().tolist()
        y = self.place(counts, torch.special.ndtri(torch.cat([draw(n) for n in counts])))
        return y, Mixture(sizes / sizes.sum(), self.means, self.factors).log_density(y)


def adapt(log_density: Callable[[Tensor], Tensor], sampler: Sampler) -> Mixture:
    """A mixture a little wider than a density, whose logarithm is given at ``n x d`` points.

    The density is approached through its powers, so that a narrow peak is found from afar.
    """
    mixture, power, final = Mixture.standard(sampler.dim, sampler.device), 0.0, 0
    for _ in range(MAX_ROUNDS):
        y, log_proposal = mixture.nodes(NODES * math.ceil(sampler.dim / 4), sampler.sobol)
        heights = log_density(y).clamp_min(-1e100)
        power = _next_power(power, heights, log_proposal)
        mixture = Mixture.fitted(y, (power * heights - log_proposal).softmax(0))
        final += power == 1
        if final == FINAL_ROUNDS:
            break
    return mixture


def effective_size(weights: Tensor) -> Tensor:
    """How many equal weights would be as good as ``... x n`` weights that sum to one."""
    return weights.square().sum(-1).reciprocal()


def _next_power(power: float, heights: Tensor, log_proposal: Tensor) -> float:
    """The largest power, on a geometric ladder up to 1, that keeps enough effective nodes."""
    steps = torch.logspace(-12, 0, 49, dtype=heights.dtype, device=heights.device)
    powers = 1 - (1 - power) * (1 - steps)
    sizes = effective_size((powers.unsqueeze(1) * heights - log_proposal).softmax(1))
    return float(powers[sizes >= KEPT * sizes[0]][-1])


def _fit(y: Tensor, weights: Tensor) -> Mixture:
    """Expectation-maximisation on ``n x d`` points with ``n`` weights that sum to one."""
    dim, size = y.shape[1], float(effective_size(weights))
    count = max(1, min(MAX_COMPONENTS, int(size / (NODES_PER_ENTRY * dim**2))))
    # Start from slabs of equal weight, across the axis along which the points spread most.
    order = y[:, (weights @ (y - weights @ y).square()).argmax()].argsort()
    y, weights = y[order], weights[order]
    slab = (count * (cumsum(weights, 0) - weights / 2)).long().clamp_max(count - 1)
    mixture = _moments(y, weights * torch.nn.functional.one_hot(slab, count).T, size)
    for _ in range(EM_STEPS if count > 1 else 0):
        mixture = _moments(y, weights * mixture.log_terms(y).softmax(0), size)
    return mixture


def _moments(y: Tensor, weights: Tensor, size: float) -> Mixture:
    """The Gaussians of ``k x n`` weights, which are worth ``size`` points in all."""
    weights = weights[weights.sum(1) > 0]
    shares = weights.sum(1)
    weights = weights / shares.unsqueeze(1)
    means = weights @ y
    offsets = y - means.unsqueeze(1)
    covariances = (weights.unsqueeze(-1) * offsets).mT @ offsets
    # A component that rests on few points borrows from the others, so that it cannot collapse.
    pooled = shares @ covariances.diagonal(dim1=1, dim2=2) + torch.finfo(y.dtype).eps ** 2
    ridge = pooled / (1 + size * shares.unsqueeze(1)).square()
    return Mixture(shares, means, torch.linalg.cholesky(covariances + ridge.diag_embed()))


def _widened(mixture: Mixture) -> Mixture:
    """``mixture`` with heavier tails, at a cost in effective nodes that no dimension raises."""
    dim = mixture.means.shape[1]
    wider = replace(mixture, factors=math.sqrt(1 + dim**-0.5) * mixture.factors)
    return wider.blended(Mixture.standard(dim, mixture.means.device), DEFENSIVE)
