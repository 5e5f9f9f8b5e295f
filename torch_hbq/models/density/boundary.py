"""Where the likelihood is zero: a GP classifier of allowed and forbidden points.

Labels are exact, so its posterior is that of a GP which has the right sign at each point.
Expectation propagation (Minka, 2001) approximates that by a Gaussian.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hbq.coordinates.charts.scores import log_bell
from torch_hbq.support.devices import cholesky_ex

__all__ = ["Boundary"]

# The variances of the curved part of a boundary that are tried, beside 1 for the plane.
CURVINESSES = (1e-5, 1e-2, 1.0)
# Labels may be wrong this close to the boundary, which keeps the algebra well conditioned.
BLUR = 1e-5
SWEEPS, DAMPING = 16, 0.6
MOST_POINTS = 256


def _covariance(first: Tensor, second: Tensor, curviness: Tensor) -> Tensor:
    distances = first.square().sum(1, keepdim=True) + second.square().sum(1) - 2 * first @ second.mT
    inner = first @ second.mT
    # The quadratic lets a region close, so that the far field need not be labelled.
    return 1 + inner + curviness * (inner.square() + (1 + distances / 4).pow(-2))


@dataclass(frozen=True, eq=False)
class Boundary:
    """The posterior of a function that is positive where the likelihood is.

    Attributes:
        centre: ``d`` normal scores.
        whitener: The ``d x d`` map from offsets to coordinates in which the posterior has size one.
        points: ``n x d`` labelled points, in those coordinates.
        curviness: The chosen one of `CURVINESSES`.
        weights: ``n`` factors on the kernels, which give the mean.
        root: The ``n x n`` matrix that whitens covariances with the points.
    """

    centre: Tensor
    whitener: Tensor
    points: Tensor
    curviness: Tensor
    weights: Tensor
    root: Tensor

    @classmethod
    def fitted(cls, z: Tensor, allowed: Tensor, centre: Tensor, covariance: Tensor) -> Boundary:
        """The classifier of ``n x d`` scores with ``n`` labels, around a posterior's moments."""
        variances, axes = torch.linalg.eigh(z.shape[1] * covariance)
        whitener = axes * variances.clamp_min(1e-14 * variances[-1]).rsqrt()
        points = (z - centre) @ whitener
        if len(points) > MOST_POINTS:
            # Only those near a point of the other kind bear on the boundary.
            gaps = torch.cdist(points, points).masked_fill(allowed[:, None] == allowed, math.inf)
            rows = gaps.amin(1).topk(MOST_POINTS, largest=False).indices
            points, allowed = points[rows], allowed[rows]
        curviness = points.new_tensor(CURVINESSES).view(-1, 1, 1)
        weights, root, scores = _propagate(
            _covariance(points, points, curviness), 2.0 * allowed - 1
        )
        best = scores.nan_to_num(-math.inf).argmax()
        return cls(centre, whitener, points, curviness[best], weights[best], root[best])

    def latent(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At ``q x d`` scores: ``q`` means, ``q`` standard deviations, and whitened covariances."""
        points = (z - self.centre) @ self.whitener
        cross = _covariance(points, self.points, self.curviness)
        whitened = cross @ self.root.mT
        squares = points.square().sum(1)
        prior = 1 + squares + self.curviness[0] * (squares.square() + 1)
        variance = (prior - whitened.square().sum(1)).clamp_min(0) + BLUR**2
        return cross @ self.weights, variance.sqrt(), whitened

    def log_allowed(self, z: Tensor) -> Tensor:
        """The ``q`` log probabilities that the likelihood is positive."""
        mean, std, _ = self.latent(z)
        return torch.special.log_ndtr(mean / std)

    def uncertainty(self, z: Tensor, masses: Tensor) -> tuple[Tensor, Tensor]:
        """What is unknown of the allowed part of ``q`` masses at ``q x d`` scores.

        Returns:
            Its variance, and the ``q`` amounts by which a label at each point would lower that.
        """
        mean, std, whitened = self.latent(z)
        slopes = masses * log_bell(mean / std).exp() / std
        points = (z - self.centre) @ self.whitener
        covariance = _covariance(points, points, self.curviness) @ slopes
        covariance = covariance - whitened @ (slopes @ whitened)
        chance = torch.special.ndtr(mean / std)
        doubt = chance * (1 - chance)
        variance = (slopes @ covariance).clamp_min(0) + masses.square() @ doubt
        # A sign tells at most 2 / pi of what the value itself would.
        return variance, 8 / math.pi * doubt * (covariance / std).square()


def _propagate(prior: Tensor, signs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For ``b x n x n`` priors: the mean's weights, the whitening, and a leave-one-out score."""
    precision = torch.full_like(prior[:, 0], 1.0)
    location = signs.expand_as(precision).to(prior)
    for _ in range(SWEEPS):
        # Each label acts as a noisy value at ``location``. The others predict it, as the cavity.
        factor = cholesky_ex(prior + precision.reciprocal().diag_embed())[0]
        inverse = torch.cholesky_inverse(factor)
        weights, diagonal = (
            (inverse @ location[..., None])[..., 0],
            inverse.diagonal(dim1=1, dim2=2),
        )
        variance = (1 / diagonal - 1 / precision).clamp_min(0) + BLUR**2
        mean, std = location - weights / diagonal, variance.sqrt()
        margin = (signs * mean / std).clamp(-30, 6)
        hazard = (log_bell(margin) - torch.special.log_ndtr(margin)).exp()
        shrink = (hazard * (margin + hazard)).clamp(1e-12, 1 - 1e-3)
        new_precision = shrink / (1 - shrink) / variance
        new_location = mean + signs * std * hazard / shrink
        mixed = torch.lerp(precision, new_precision, DAMPING)
        location = torch.lerp(precision * location, new_precision * new_location, DAMPING) / mixed
        precision = mixed.clamp_max(BLUR**-2)
    eye = torch.eye(prior.shape[-1], dtype=prior.dtype, device=prior.device)
    root = torch.linalg.solve_triangular(factor, eye, upper=False)
    return weights, root, torch.special.log_ndtr(margin).sum(1)
