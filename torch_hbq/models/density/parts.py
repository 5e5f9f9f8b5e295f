"""A surrogate's integral over a part of its box, and the derivatives of that."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts.scores import log_bell
from torch_hbq.coordinates.posterior.frame_fit import Cloud
from torch_hbq.coordinates.posterior.normal_scores import NormalScores
from torch_hbq.models.density.kernel import Hyperparameters, cholesky
from torch_hbq.models.density.rule import CHUNK, REPLICATES, Rule
from torch_hbq.models.mixture import adapt, effective_size
from torch_hbq.support.sampling import Sampler

__all__ = ["Parts"]

NODES = 2**15
# A part with fewer effective nodes than this lies in a tail, and gets nodes of its own.
LEAST_NODES = 200
# They are drawn into it by a penalty of this much log density per standard deviation outside it.
FENCE = 100.0
# The frame ends short of a uniform prior's bound, so the density on such a face is read this
# many of the posterior's standard deviations inside it.
INSET = 3e-3
# So large a variance makes weights exact for a quadratic.
QUADRATIC_VARIANCE = 100.0


class Parts:
    """The shares of a rule's integral that boxes hold.

    Boxes that hold a fair share use the same nodes, so that their shares add up.

    Args:
        rule: The integral over ``whole``.
        scores: The map between the unit cube and the normal scores.
        whole: The box of the leaf.
    """

    def __init__(self, rule: Rule, scores: NormalScores, whole: Box) -> None:
        self._rule, self._scores, self._whole = rule, scores, whole

    def _log_density(self, z: Tensor) -> Tensor:
        """The ``n`` log densities of the posterior in the leaf, at ``n x d`` normal scores."""
        surrogate, heights = self._rule.surrogate, []
        for part in z.split(CHUNK):
            u, log_slope = surrogate.frame.from_scores(part)
            heights.append(surrogate.at(u, part).log_density + log_slope)
        return torch.cat(heights).nan_to_num(-math.inf) - self._rule.log_mass

    @cached_property
    def _nodes(self) -> tuple[Tensor, Tensor, Tensor]:
        """``m x d`` scores, the log of the volume that each stands for, and of its mass."""
        frame, sampler = self._rule.surrogate.frame, self._sampler()
        parts = [
            self._rule.proposal.nodes(NODES // REPLICATES, sampler.scrambled)
            for _ in range(REPLICATES)
        ]
        u, relative = map(torch.cat, zip(*parts, strict=True))
        z = frame.to_scores(u)
        log_volumes = -(relative + log_bell(u).sum(1) + frame.from_scores(z)[1] + math.log(len(u)))
        return z, log_volumes, self._log_density(z) + log_volumes

    def _sampler(self) -> Sampler:
        return Sampler(self._whole.dim, 0, self._whole.lower.device)

    def _weighted(self, box: Box) -> tuple[Tensor, Tensor]:
        """``m x d`` scores, and the logarithms of their shares of the leaf's mass in a box."""
        z, _, log_masses = self._nodes
        whole, own = (
            log_masses.where(self._scores.within(each, z), -math.inf) for each in (self._whole, box)
        )
        if not box.volume > 0 or effective_size(own.softmax(0)) >= LEAST_NODES:
            return z, own - whole.logsumexp(0)

        frame, sampler = self._rule.surrogate.frame, self._sampler()
        lower, upper = self._scores.from_unit(torch.stack([box.lower, box.upper]))
        widths = Cloud(z, whole.softmax(0)).moments()[1].diagonal().sqrt().minimum(upper - lower)

        def log_ratio(u: Tensor) -> tuple[Tensor, Tensor]:
            """The scores of points in the frame, and the density over the standard normal."""
            z = frame.to_scores(u)
            return z, self._log_density(z) - frame.from_scores(z)[1] - log_bell(u).sum(1)

        def fenced(u: Tensor) -> Tensor:
            z, heights = log_ratio(u)
            return heights - FENCE * ((z - z.clamp(lower, upper)).abs() / widths).sum(1)

        proposal = adapt(fenced, sampler)
        parts = [proposal.nodes(NODES // 8, sampler.scrambled) for _ in range(REPLICATES)]
        u, log_proposal = map(torch.cat, zip(*parts, strict=True))
        z, heights = log_ratio(u)
        log_shares = heights - log_proposal - math.log(len(u))
        return z, log_shares.where(self._scores.within(box, z), -math.inf)

    def share(self, box: Box) -> tuple[float, float]:
        """A box's share of the integral, and the variance of the logarithm of its integral."""
        z, log_shares = self._weighted(box)
        if not log_shares.max() > -math.inf:
            return 0.0, 0.0
        weights = log_shares.softmax(0)
        rule_variance = float(REPLICATES * weights.view(REPLICATES, -1).sum(1).var())
        rule = replace(self._rule, inside=self._scores.within(box, self._rule.at.z))
        if effective_size(rule.weights) >= LEAST_NODES / 4 and rule.inside.any():
            variance = rule.model_variance
        else:  # a small part's errors are taken to be alike throughout
            shares, rows = weights.topk(CHUNK)
            at = rule.surrogate.at(rule.surrogate.frame.from_scores(z[rows])[0], z[rows])
            variance = float(shares @ (at.slope.square() * at.variance) / shares.sum())
        return float(log_shares.logsumexp(0).exp()), variance + rule_variance

    def face_densities(self, box: Box) -> Tensor:
        """The ``2 x d`` derivatives of `share` in the box's lower and upper corners."""
        z, log_volumes, log_masses = self._nodes
        weights = log_masses.where(self._scores.within(self._whole, z), -math.inf).softmax(0)
        unit, covariance = self._scores.to_unit(z), Cloud(z, weights).moments()[1]
        inset = INSET * Cloud(unit, weights).moments()[1].diagonal().sqrt()
        faces = self._scores.from_unit(torch.stack([box.lower, box.upper]).clamp(inset, 1 - inset))
        # Nodes near a face, weighted by a narrow bell across it, are moved onto it.
        widths = torch.linalg.inv(covariance).diagonal().rsqrt() / 2
        outside, slopes = (unit < box.lower) | (unit > box.upper), torch.zeros_like(faces)
        for side, axis in torch.ones_like(faces).nonzero().tolist():
            offsets = (z[:, axis] - faces[side, axis]) / widths[axis]
            rows = (offsets.abs() < 5) & (outside.sum(1) == outside[:, axis])
            if rows.any():
                moved = z[rows]
                moved[:, axis] = faces[side, axis]
                logs = self._log_density(moved) + log_volumes[rows] + log_bell(offsets[rows])
                slopes[side, axis] = (2 * side - 1) * logs.logsumexp(0).exp() / widths[axis]
        return slopes / self._scores.log_slopes(faces).exp()

    def averaging_weights(self, box: Box, z: Tensor) -> Tensor:
        """Weights for the GP's ``n x d`` scores that average a function over a box's posterior.

        The derivative of a log-likelihood in one of its own parameters is such a function. It is
        often a quadratic in the scores, which these weights average exactly.
        """
        nodes, log_shares = self._weighted(box)
        surrogate, weights = self._rule.surrogate, log_shares.softmax(0).nan_to_num()
        nodes, weights = nodes[weights > 0], weights[weights > 0]
        mean, covariance = Cloud(self._rule.at.z, self._rule.tempered(20)).moments()
        plain = surrogate.frame.whitening(mean, covariance)
        generic = Hyperparameters.initial(z.shape[1], z.device)

        def kernel(points: Tensor) -> Tensor:
            bent = generic.covariance(surrogate.u, surrogate.frame.from_scores(points)[0])
            return (
                bent
                + QUADRATIC_VARIANCE * (1 + plain.whitened(z) @ plain.whitened(points).mT).square()
            )

        pairs = zip(nodes.split(CHUNK), weights.split(CHUNK), strict=True)
        embedding = torch.stack([kernel(points) @ own for points, own in pairs]).sum(0)
        factor = cholesky(kernel(z), surrogate.noise + 1e-8)
        averaging = torch.cholesky_solve(embedding.unsqueeze(1), factor)[:, 0]
        return (averaging / averaging.sum()).nan_to_num()
