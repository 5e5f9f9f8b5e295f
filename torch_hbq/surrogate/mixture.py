"""Gaussian mixtures that adapt to a density on the unit cube, for importance sampling.

They live in probit coordinates ``y``, with ``u = Phi(y)``. There the cube has no faces, and the
uniform distribution is the standard normal.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hbq.sampling import Sampler

__all__ = ["Mixture", "adapt"]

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
# The share of the uniform distribution. It bounds the weights, whatever the fit has missed.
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
    def uniform(cls, dim: int, device: torch.device) -> Mixture:
        """The uniform distribution on the cube."""
        eye = torch.eye(dim, dtype=torch.float64, device=device).unsqueeze(0)
        return cls(eye.new_ones(1), eye.new_zeros(1, dim), eye)

    def log_terms(self, y: Tensor) -> Tensor:
        """``k x n`` log densities over the uniform one, times the shares, at ``n x d`` points."""
        offsets = (y - self.means.unsqueeze(1)).mT
        squares = torch.linalg.solve_triangular(self.factors, offsets, upper=False).square().sum(1)
        heights = self.shares.log() - self.factors.diagonal(dim1=1, dim2=2).log().sum(1)
        return heights.unsqueeze(1) + (y.square().sum(1) - squares) / 2

    def log_density(self, y: Tensor) -> Tensor:
        """``n`` log densities on the cube, at ``n x d`` points in probit coordinates."""
        return self.log_terms(y).logsumexp(0)

    def place(self, counts: list[int], normal: Tensor) -> Tensor:
        """Turn ``n x d`` standard normal points into ``counts`` points from each component."""
        parts = zip(self.means, self.factors, normal.split(counts), strict=True)
        return torch.cat([mean + own @ factor.mT for mean, factor, own in parts])

    def nodes(self, count: int, sampler: Sampler) -> tuple[Tensor, Tensor]:
        """About ``count x d`` quasi-random points, and the log density that they follow."""
        # Sobol points are balanced in powers of two.
        sizes = (self.shares * count).clamp_min(1).log2().round().exp2()
        counts = sizes.long().tolist()
        y = self.place(counts, torch.special.ndtri(torch.cat([sampler.sobol(n) for n in counts])))
        return y, Mixture(sizes / sizes.sum(), self.means, self.factors).log_density(y)


def adapt(log_density: Callable[[Tensor], Tensor], sampler: Sampler) -> Mixture:
    """A mixture a little wider than a density, which takes ``n x d`` points of the cube.

    The density is approached through its powers, so that a narrow peak is found from afar.
    """
    mixture, power, final = Mixture.uniform(sampler.dim, sampler.device), 0.0, 0
    for _ in range(MAX_ROUNDS):
        y, log_proposal = mixture.nodes(NODES * math.ceil(sampler.dim / 4), sampler)
        heights = log_density(torch.special.ndtr(y))
        power = _next_power(power, heights, log_proposal)
        mixture = _widened(_fit(y, (power * heights - log_proposal).softmax(0)))
        final += power == 1
        if final == FINAL_ROUNDS:
            break
    return mixture


def _effective_size(weights: Tensor) -> Tensor:
    return weights.square().sum(-1).reciprocal()


def _next_power(power: float, heights: Tensor, log_proposal: Tensor) -> float:
    """The largest power, on a geometric ladder up to 1, that keeps enough effective nodes."""
    steps = torch.logspace(-12, 0, 49, dtype=heights.dtype, device=heights.device)
    powers = 1 - (1 - power) * (1 - steps)
    sizes = _effective_size((powers.unsqueeze(1) * heights - log_proposal).softmax(1))
    return float(powers[sizes >= KEPT * sizes[0]][-1])


def _fit(y: Tensor, weights: Tensor) -> Mixture:
    """Expectation-maximisation on ``n x d`` points with ``n`` weights that sum to one."""
    dim, size = y.shape[1], float(_effective_size(weights))
    count = max(1, min(MAX_COMPONENTS, int(size / (NODES_PER_ENTRY * dim**2))))
    # Start from slabs of equal weight, across the axis along which the points spread most.
    order = y[:, (weights @ (y - weights @ y).square()).argmax()].argsort()
    y, weights = y[order], weights[order]
    slab = (count * (weights.cumsum(0) - weights / 2)).long().clamp_max(count - 1)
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
    uniform = Mixture.uniform(dim, mixture.means.device)
    return Mixture(
        torch.cat([(1 - DEFENSIVE) * mixture.shares, DEFENSIVE * uniform.shares]),
        torch.cat([mixture.means, uniform.means]),
        torch.cat([math.sqrt(1 + dim**-0.5) * mixture.factors, uniform.factors]),
    )
