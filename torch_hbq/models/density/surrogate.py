"""A log density as a standard normal in a frame, corrected by a GP.

The GP models how much less deep each value lies below the top than the frame implies. Depths are
compressed, and deep values are blurred, since all that matters about them is that they are low.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hbq.coordinates.posterior.frame import Frame
from torch_hbq.coordinates.posterior.frame_fit import compressed, compression_depth
from torch_hbq.coordinates.posterior.normal_scores import bulk_depth
from torch_hbq.models.density.boundary import Boundary
from torch_hbq.models.density.kernel import Hyperparameters, cholesky, most_likely

__all__ = ["Evaluations", "Prediction", "Surrogate", "relevant"]

# Beyond the bulk, a value's blur is this factor times its further depth to this power.
BLUR, BLUR_POWER = 0.04, 1.3
# Where the GP is unsure, the surrogate is lowered by about this share of its variance. Otherwise
# one wild extrapolation could outweigh all the mass that was seen.
CAUTION = 0.25
# The surrogate rises at most this far above the highest value.
MOST_OVERSHOOT = 3.0
# In units of the bulk's depth: a point counts if the frame puts it above the first depth, or if it
# lies above the second and the frame puts it above the third.
NEAR, HIGH, REMOTE = 3.0, 4.0, 8.0


class Evaluations(NamedTuple):
    """``n x d`` normal scores, their ``n`` log densities, and those values' noise variances."""

    z: Tensor
    y: Tensor
    noise: Tensor

    def select(self, rows: Tensor) -> Evaluations:
        """Some of them."""
        return Evaluations(*(each[rows] for each in self))


class Prediction(NamedTuple):
    """What a surrogate knows of ``q`` points.

    Attributes:
        u: Their ``q x d`` coordinates in the frame.
        z: Their ``q x d`` normal scores.
        mean: The GP's log density of ``u``, relative to the surrogate's ``top``.
        log_density: The same, lowered where the GP is unsure or the likelihood may be zero.
        slope: The derivative of ``mean`` in the GP's value.
        variance: The variance of that value.
        whitened: Its ``q x n`` whitened prior covariances with the data.
    """

    u: Tensor
    z: Tensor
    mean: Tensor
    log_density: Tensor
    slope: Tensor
    variance: Tensor
    whitened: Tensor


def relevant(frame: Frame, values: Evaluations) -> Tensor:
    """Marks on the points that bear on the posterior that a frame describes."""
    u, log_slope = frame.from_scores(values.z)
    implied, heights, footprint = (
        u.square().sum(1) / 2,
        values.y - log_slope,
        bulk_depth(u.shape[1]),
    )
    finite = implied.where(values.y.isfinite(), torch.inf)
    nearest = finite <= finite[values.y.isfinite()].median()
    high = (heights > heights[nearest].max() - HIGH * footprint) & (implied < REMOTE * footprint)
    marks = high | (implied < NEAR * footprint)
    marks[finite.argmin()] = True
    return marks


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A frame, and a GP in it that is conditioned on ``n`` values.

    Attributes:
        frame: The frame.
        hyperparameters: Those of the GP.
        boundary: The classifier of forbidden points, if any lie near.
        top: The log density of ``u`` at the frame's centre, as the frame has it.
        ceiling: The highest that `Prediction.log_density` may be.
        u: The ``n x d`` points.
        targets: The GP's ``n`` values.
        noise: Their ``n`` variances, with the blur.
        new_noise: The variance of the noise in a new value.
        factor: The ``n x n`` Cholesky factor of their covariance.
        residuals: The whitened targets.
    """

    frame: Frame
    hyperparameters: Hyperparameters
    boundary: Boundary | None
    top: float
    ceiling: float
    u: Tensor
    targets: Tensor
    noise: Tensor
    new_noise: float
    factor: Tensor
    residuals: Tensor

    @classmethod
    def fitted(
        cls,
        frame: Frame,
        values: Evaluations,
        hyperparameters: Hyperparameters,
        boundary: Boundary | None,
        tune: bool,
        fit_noise: bool,
    ) -> Surrogate:
        """The surrogate of finite values. With ``tune``, the hyperparameters are only a start."""
        u, log_slope = frame.from_scores(values.z)
        implied, heights = u.square().sum(1) / 2, values.y - log_slope
        top = float((heights + implied)[implied <= implied.median()].median())
        targets, noise = _targets(u, top - heights, values.noise)
        if tune:
            hyperparameters = most_likely(hyperparameters, u, targets, noise, fit_noise)
        noise = noise + hyperparameters.nugget
        factor = cholesky(hyperparameters.covariance(u, u), noise)
        residuals = torch.linalg.solve_triangular(factor, targets[:, None], upper=False)[:, 0]
        ceiling = max(float(heights.max()) - top, 0) + MOST_OVERSHOOT
        new_noise = float(values.noise.mean()) + hyperparameters.nugget
        fields = top, ceiling, u, targets, noise, new_noise, factor, residuals
        return cls(frame, hyperparameters, boundary, *fields)

    def at(self, u: Tensor, z: Tensor) -> Prediction:
        """The prediction at ``q x d`` points, given both in the frame and as scores."""
        dim, cross = u.shape[1], self.hyperparameters.covariance(u, self.u)
        whitened = torch.linalg.solve_triangular(self.factor.mT, cross, upper=True, left=False)
        explained = torch.linalg.vector_norm(whitened, dim=1).square()
        variance = (self.hyperparameters.variance(u) - explained).clamp_min(0)
        depth = compressed(u.square().sum(1) / 2, dim) - whitened @ self.residuals
        angle = (depth / compression_depth(dim)).clamp(-30, 30)
        mean = -compression_depth(dim) * angle.sinh()
        log_density = mean.clamp_max(self.ceiling) - CAUTION * variance.square() / (variance + 0.5)
        if self.boundary is not None:
            log_density = log_density + self.boundary.log_allowed(z)
        return Prediction(u, z, mean, log_density, angle.cosh(), variance, whitened)

    def covariance(self, first: Prediction, second: Prediction) -> Tensor:
        """The GP's ``p x q`` posterior covariances."""
        prior = self.hyperparameters.covariance(first.u, second.u)
        return prior.addmm_(first.whitened, second.whitened.mT, alpha=-1)

    def noise_at(self, at: Prediction) -> Tensor:
        """The ``q`` variances with which new values would enter."""
        return _blur(at.u, -at.mean - at.variance.sqrt()) + self.new_noise

    def errors(self, values: Evaluations) -> tuple[Tensor, Tensor]:
        """For finite values that it has not seen: the GP's errors, and the log densities there."""
        u, log_slope = self.frame.from_scores(values.z)
        at, depth = self.at(u, values.z), self.top - values.y + log_slope
        errors = _targets(u, depth, values.noise)[0] - at.whitened @ self.residuals
        return errors, at.log_density.maximum(-depth)


def _blur(u: Tensor, depth: Tensor) -> Tensor:
    """The variances that keep deep values, and remote ones, from bending the GP."""
    dim = u.shape[1]
    excess = compressed(depth.maximum(u.square().sum(1) / 4), dim) - bulk_depth(dim)
    return (BLUR * excess.clamp(0, 100) ** BLUR_POWER).square()


def _targets(u: Tensor, depth: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The GP's targets for ``n`` depths at ``n x d`` points, and their variances."""
    dim, implied = u.shape[1], u.square().sum(1) / 2
    # A value far below both the bulk and what the frame implies says little more than that.
    footprint = bulk_depth(dim)
    excess = (depth - implied.clamp_min(footprint)).clamp_min(0)
    depth = depth.minimum(implied.clamp_min(footprint)) + footprint * (excess / footprint).asinh()
    return compressed(implied, dim) - compressed(depth, dim), _blur(u, depth) + noise
