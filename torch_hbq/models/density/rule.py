"""Integrating a surrogate by randomised quasi-Monte Carlo, in its frame."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_hbq.coordinates.charts.scores import log_bell
from torch_hbq.models.density.surrogate import Prediction, Surrogate
from torch_hbq.models.mixture import Mixture, effective_size
from torch_hbq.support.sampling import Sampler

__all__ = ["CHUNK", "MOST_KEPT", "Rule", "first_proposal", "refined"]

# The spread of this many independent estimates gives the rule's error.
REPLICATES = 4
CHUNK = 256  # points per prediction, which keeps the matrices in the cache
# A proposal is fitted anew while less than this share of its nodes is effective.
LEAST_EFFICIENCY, MOST_ADAPTATIONS = 0.25, 3
# The rule is refined until its error is this share of the model's.
NEGLIGIBLE = 0.25
# The GP's variance of the integral is computed on at most this many nodes.
MOST_KEPT = 2048
# A posterior variance is a difference of numbers near the prior one, of which this much is lost.
RESOLUTION = 1e-13
# The log density outside the set. It is finite, so that a rule that misses the set stays defined.
NOTHING = -1e30


def first_proposal(dim: int, device: torch.device) -> Mixture:
    """The standard normal, mixed with two wider ones for where the frame falls short."""
    standard = Mixture.standard(dim, device)
    widths = standard.shares.new_tensor([0.0, 1.5, 6.0]).div(math.sqrt(dim)).add(1).sqrt()
    shares = widths.new_tensor([0.5, 0.25, 0.25])
    return Mixture(shares, standard.means.expand(3, -1), widths.view(3, 1, 1) * standard.factors)


@dataclass(frozen=True, eq=False)
class Rule:
    """The integral of a surrogate over a set, in units of ``exp(surrogate.top)``.

    Attributes:
        surrogate: The surrogate.
        proposal: The distribution of the nodes.
        log_mass: The logarithm of the integral.
        rule_variance: The variance of that, from the rule alone.
        at: The prediction at some ``m`` of the nodes.
        inside: Marks on those in the set.
        log_proposal: Their ``m`` log densities.
    """

    surrogate: Surrogate
    proposal: Mixture
    log_mass: float
    rule_variance: float
    at: Prediction
    inside: Tensor
    log_proposal: Tensor

    @classmethod
    def of(
        cls,
        surrogate: Surrogate,
        contains: Callable[[Tensor], Tensor],
        proposal: Mixture,
        count: int,
        sampler: Sampler,
    ) -> Rule:
        """The rule on about ``count`` nodes. ``contains`` marks the scores that lie in the set."""
        parts = [proposal.nodes(count // REPLICATES, sampler.scrambled) for _ in range(REPLICATES)]
        u, relative = map(torch.cat, zip(*parts, strict=True))
        log_proposal = relative + log_bell(u).sum(1)
        z = torch.cat([surrogate.frame.to_scores(part) for part in u.split(8 * CHUNK)])
        inside, heights, kept = contains(z), [], []
        for chunk in zip(u.split(CHUNK), z.split(CHUNK), strict=True):
            at = surrogate.at(*chunk)
            heights.append(at.log_density)
            kept += [at] if count <= MOST_KEPT else []
        log_weights = torch.cat(heights).where(inside, NOTHING) - log_proposal
        # Dividing by the rule's value for the standard normal cancels much of its error.
        totals = torch.stack([log_weights, -relative]).view(2, REPLICATES, -1).logsumexp(2)
        log_mass = float(totals[0].logsumexp(0) - totals[1].logsumexp(0))
        variance = float((totals[0] - totals[1] - log_mass).exp().var()) / REPLICATES
        if not kept:
            small = cls.of(surrogate, contains, proposal, MOST_KEPT, sampler)
            return replace(small, log_mass=log_mass, rule_variance=variance)
        at = Prediction(*map(torch.cat, zip(*kept, strict=True)))
        return cls(surrogate, proposal, log_mass, variance, at, inside, log_proposal)

    @cached_property
    def log_weights(self) -> Tensor:
        """The ``m`` log importance weights, up to a constant."""
        return self.at.log_density.where(self.inside, NOTHING) - self.log_proposal

    @cached_property
    def weights(self) -> Tensor:
        """Those weights, summing to one."""
        return self.log_weights.softmax(0)

    def tempered(self, least_size: float) -> Tensor:
        """The weights, flattened until they are worth ``least_size`` points."""
        powers = 0.8 ** torch.arange(60, dtype=self.weights.dtype, device=self.weights.device)
        weights = (powers.unsqueeze(1) * self.log_weights).softmax(1)
        enough = effective_size(weights) >= least_size
        return weights[(~enough[:-1]).cumprod(0).sum()]

    def embedding(self, u: Tensor, weights: Tensor) -> Tensor:
        """The ``q`` prior covariances of the GP at ``q x d`` points with a sum over the nodes."""
        covariance, nodes = self.surrogate.hyperparameters.covariance, self.at.u
        parts = zip(nodes.split(CHUNK), weights.split(CHUNK), strict=True)
        return torch.stack([covariance(u, part) @ own for part, own in parts]).sum(0)

    @cached_property
    def slopes(self) -> Tensor:
        """The ``m`` derivatives of `log_mass` in the GP's values at the nodes."""
        return self.weights * self.at.slope

    @cached_property
    def whitened(self) -> Tensor:
        """The ``n`` whitened prior covariances of `log_mass` with the data."""
        return self.slopes @ self.at.whitened

    @cached_property
    def point_variance(self) -> float:
        """The GP's variance at a point, averaged over the posterior."""
        return float(self.weights @ self.at.variance) + self.round_off

    @cached_property
    def round_off(self) -> float:
        """The least variance of `log_mass` that the GP's algebra can resolve."""
        return RESOLUTION * float(self.weights @ self.surrogate.hyperparameters.variance(self.at.u))

    @cached_property
    def gp_variance(self) -> float:
        """The variance of `log_mass` under the GP, to first order."""
        prior = torch.cat([self.embedding(u, self.slopes) for u in self.at.u.split(CHUNK)])
        return max(float(self.slopes @ prior - self.whitened @ self.whitened), 0) + self.round_off

    @cached_property
    def boundary_doubt(self) -> tuple[Tensor, Tensor] | None:
        """The boundary's part of the variance, and what a label at each node would remove of it."""
        if (boundary := self.surrogate.boundary) is None:
            return None
        unbarred = (
            self.log_weights - boundary.log_allowed(self.at.z) - self.log_weights.logsumexp(0)
        )
        return boundary.uncertainty(self.at.z, unbarred.clamp_max(0).exp())

    @property
    def model_variance(self) -> float:
        """The variance of `log_mass`, if the rule were exact."""
        return self.gp_variance + (float(self.boundary_doubt[0]) if self.boundary_doubt else 0.0)


def refined(
    surrogate: Surrogate,
    contains: Callable[[Tensor], Tensor],
    counts: range,
    enough: float,
    sampler: Sampler,
) -> Rule:
    """A rule whose error hardly adds to the model's.

    Args:
        surrogate: The surrogate.
        contains: Marks the scores that lie in the set.
        counts: From the least to the most nodes.
        enough: An error that need not be bettered.
        sampler: The source of the nodes.
    """
    first = first_proposal(sampler.dim, sampler.device)
    if surrogate.boundary is not None and len(surrogate.u) > 2 * sampler.dim:
        # The allowed region may fill a speck of the frame, and the allowed points show where.
        equal = torch.full_like(surrogate.targets, 1 / len(surrogate.u))
        first = first.blended(Mixture.fitted(surrogate.u, equal), 0.5)
    rule = Rule.of(surrogate, contains, first, counts.start, sampler)
    for _ in range(MOST_ADAPTATIONS if counts.stop > counts.start else 1):
        if effective_size(rule.weights) > LEAST_EFFICIENCY * len(rule.weights):
            break
        proposal = Mixture.fitted(rule.at.u, rule.tempered(20 * sampler.dim)).blended(first, 0.25)
        rule = Rule.of(surrogate, contains, proposal, counts.start, sampler)
    count = counts.start
    while count < counts.stop:
        excess = rule.rule_variance / (NEGLIGIBLE**2 * rule.model_variance + enough**2)
        if excess <= 1 and count > MOST_KEPT:
            break
        count = min(count * (4 if excess < 4 else 16), counts.stop)
        rule = Rule.of(surrogate, contains, rule.proposal, count, sampler)
    return rule
