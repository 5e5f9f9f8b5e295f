"""Fitting frames to the values of a log density, by robust least squares.

A frame implies a density: that of a standard normal in its coordinates. The fit brings the
logarithm of that density, plus a constant, close to the values that were observed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hbq.coordinates.posterior.frame import Frame, Shaping, layout
from torch_hbq.coordinates.posterior.normal_scores import bulk_depth
from torch_hbq.support.devices import cholesky_ex

__all__ = ["Cloud", "Heights", "best_frame", "compressed", "compression_depth", "tuned"]

MOST_DRIVERS = 3
# Prior standard deviations of the coefficients that bend a frame, and of its affine ones.
BEND_STD, AFFINE_STD = 0.5, 3.0
# A frame need not explain the values more closely than this. The GP takes what is left.
LEAST_MISFIT = 0.15
# Of two frames that fit alike, the one that implies less mass is the better: the other has
# placed some where there are no points. This is the cost of a unit of log mass.
MASS_COST = 2.0
# Every axis gets a few steps as the next driver, and the best of them get the rest.
TRIAL_STEPS, FINALISTS, FINAL_STEPS = 2, 3, 6
# A frame with one driver is tried only with this many points for each of its coefficients, and one
# with more drivers with the second figure. With fewer, it may fit them and be wild in between.
POINTS_PER_COEFFICIENT = (0.8, 1.5)


def compression_depth(dim: int) -> float:
    """The depth below the top from which errors in a log density count in relative terms."""
    return 2.5 * bulk_depth(dim)


def compressed(depth: Tensor, dim: int) -> Tensor:
    """Depths below the top, on a scale that turns logarithmic where they no longer matter."""
    return compression_depth(dim) * (depth / compression_depth(dim)).asinh()


class Cloud(NamedTuple):
    """``n x d`` normal scores with ``n`` weights that sum to one, standing for a posterior."""

    z: Tensor
    weights: Tensor

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the covariance."""
        mean = self.weights @ self.z
        return mean, ((self.z - mean).mT * self.weights) @ (self.z - mean)


class Heights(NamedTuple):
    """``n x d`` normal scores, their ``n`` log densities, and the level that depths count from."""

    z: Tensor
    y: Tensor
    top: float


def tuned(frame: Frame, heights: Heights, steps: int) -> Frame:
    """``frame``, fitted further."""
    return _Fit([frame], heights).run(steps)[0].frame


def best_frame(frame: Frame, heights: Heights, cloud: Cloud) -> Frame:
    """The most probable of ``frame`` and of new ones, whose drivers are chosen one by one.

    Args:
        frame: The frame so far.
        heights: The values to fit.
        cloud: The posterior as it is known so far, from which the new frames start.
    """
    z, moments = heights.z, cloud.moments()
    dim = z.shape[1]
    (best,) = _Fit([frame], heights).run(TRIAL_STEPS)
    last = best
    if frame.drivers:
        (last,) = _Fit([Frame.whitening(*moments)], heights).run(FINAL_STEPS)
    contenders = [best, last]
    drivers: tuple[int, ...] = ()
    while len(drivers) < min(MOST_DRIVERS, dim - 1):
        size = layout(dim, len(drivers) + 1, z.device).free.sum()
        if len(z) < POINTS_PER_COEFFICIENT[bool(drivers)] * size:
            break
        options = [(*drivers, axis) for axis in range(dim) if axis not in drivers]
        frames = [_following(Frame.whitening(*moments, each), cloud) for each in options]
        finalists = _Fit(frames, heights).run(TRIAL_STEPS)[:FINALISTS]
        winner = _Fit([each.frame for each in finalists], heights).run(FINAL_STEPS)[0]
        if winner.cost > last.cost:
            break
        contenders.append(last := winner)
        drivers = tuple(winner.frame.order[: winner.frame.drivers].tolist())
    return min(contenders, key=lambda each: each.cost).frame


def _following(frame: Frame, cloud: Cloud) -> Frame:
    """``frame``, with each axis's centre and width regressed on the earlier axes of a cloud."""
    whitened, rows, weights = frame.whitened(cloud.z), frame.layout, frame.weights.clone()
    dim = whitened.shape[1]

    def regressed(features: Tensor, targets: Tensor, free: Tensor) -> Tensor:
        used, weighted = free[:, :dim].mT.double(), features.mT * cloud.weights
        gram = (weighted @ features) * used.unsqueeze(1) * used.unsqueeze(2)
        gram.diagonal(dim1=1, dim2=2).add_(3e-3)
        return torch.linalg.solve_ex(gram, (weighted @ targets).mT * used)[0].mT

    centre, scale = frame.features(whitened)
    weights[rows.centre, :dim] = regressed(centre, whitened, rows.free[rows.centre])
    errors = whitened - centre @ weights[rows.centre, :dim]
    spread = (cloud.weights @ errors.square()).sqrt().clamp_min(1e-3)
    # The two constants keep the logarithm finite, and its mean zero for standard normal errors.
    sizes = ((errors / spread).square() + 0.1).log() / 2 + 0.28
    weights[rows.scale, :dim] = -regressed(scale, sizes, rows.free[rows.scale])
    weights[rows.scale.start, :dim] -= spread.log()
    return replace(frame, weights=weights)


@dataclass(frozen=True, eq=False)
class _Fitted:
    """A frame, and minus its log marginal likelihood by Laplace's approximation."""

    frame: Frame
    cost: float


class _Fit:
    """Levenberg-Marquardt steps for ``b`` frames with as many drivers, on the same points."""

    def __init__(self, frames: Sequence[Frame], heights: Heights) -> None:
        z, y, top = heights
        self._frames, self._rows, self._dim = frames, frames[0].layout, z.shape[1]
        self._whitened = torch.stack([frame.whitened(z) for frame in frames])
        pairs = zip(frames, self._whitened, strict=True)
        centre, scale = map(torch.stack, zip(*(f.features(own) for f, own in pairs), strict=True))
        self._features = centre, scale
        self._observed = compressed(top - y, self._dim)
        affine = self._rows.affine[self._rows.free]
        self._precision = y.new_full(affine.shape, BEND_STD**-2).where(~affine, AFFINE_STD**-2)
        self._log_volumes = torch.stack([frame.log_volume for frame in frames])

    def _errors(self, weights: Tensor) -> tuple[Shaping, Tensor, Tensor]:
        """The shaping, its ``b x n`` errors in compressed depth, and how much each matters."""
        shaping = Shaping(self._whitened, self._features, self._rows, weights)
        implied = compressed(-shaping.log_density() - weights[:, -1:, 1], self._dim)
        # A point matters unless the frame and its value agree that it lies deep.
        depth = implied.minimum(self._observed).clamp_min(0) / (self._dim / 2 + 1)
        return shaping, implied - self._observed, 1 / (1 + 2 * depth.square())

    def _cost(self, weights: Tensor, errors: Tensor, misfit: Tensor) -> Tensor:
        """``b`` negative log posteriors, given weighted errors and their typical sizes."""
        # This loss grows only linearly, so that a few wild values do not take over.
        loss = 2 * ((1 + (errors / misfit).square() / 2).sqrt() - 1) + misfit.log()
        prior = (self._precision * weights[:, self._rows.free].square()).sum(1) / 2
        log_mass = weights[:, -1, 1] + self._log_volumes
        return (loss.sum(1) + prior + MASS_COST * log_mass).nan_to_num(1e300, 1e300)

    def _jacobian(self, shaping: Shaping, errors: Tensor) -> Tensor:
        """``b x n x p`` derivatives of the errors in the free coefficients."""
        rows, (in_centre, in_scale, others) = self._rows, shaping.derivatives()
        slope = -1 / ((errors + self._observed) / compression_depth(self._dim)).cosh()[..., None]
        columns = []
        for features, in_axis, part in zip(
            self._features, (in_centre, in_scale), (rows.centre, rows.scale), strict=True
        ):
            feature, axis = rows.free[part].nonzero().unbind(1)
            columns.append(features[..., feature].mul_((slope * in_axis)[..., axis]))
        return torch.cat([*columns, slope * others], -1).nan_to_num_(0.0, 0.0, 0.0)

    def run(self, steps: int) -> list[_Fitted]:
        """The frames after some steps, the best first."""
        free, precision = self._rows.free, self._precision
        weights = torch.stack([frame.weights for frame in self._frames])
        # The constant starts from the highest points, since the values' unit may have changed.
        highest = self._observed.abs().argsort()[: max(len(self._observed) // 4, 3)]
        weights[:, -1, 1] += self._errors(weights)[1][:, highest].quantile(
            0.5, 1, interpolation="lower"
        )
        damping = weights.new_full((len(weights), 1), 0.3)
        for _ in range(steps):
            shaping, errors, relevance = self._errors(weights)
            weighted = relevance * errors
            misfit = (1.5 * weighted.abs().mean(1, keepdim=True).square() + LEAST_MISFIT**2).sqrt()
            root = relevance / misfit * (1 + (weighted / misfit).square() / 2) ** -0.25
            jacobian = self._jacobian(shaping, errors).mul_(root.unsqueeze(-1))
            curvature = jacobian.mT @ jacobian + precision.diag()
            slope = ((root * errors).unsqueeze(1) @ jacobian)[:, 0] + precision * weights[:, free]
            slope[:, -1] += MASS_COST
            damped = curvature + (damping / misfit.square()).expand_as(slope).diag_embed()
            step = torch.zeros_like(weights)
            root = cholesky_ex(damped)[0]
            step[:, free] = torch.cholesky_solve(slope.unsqueeze(-1), root)[..., 0]
            cost = self._cost(weights, weighted, misfit)
            weights, cost, whole = self._advanced(weights, step, cost, misfit)
            damping = damping * torch.where(whole, 0.3, 5.0).unsqueeze(1)
        root = cholesky_ex(curvature)[0]
        cost = cost + (root.diagonal(dim1=1, dim2=2) * precision.rsqrt()).log().sum(1)
        frames = [replace(f, weights=own) for f, own in zip(self._frames, weights, strict=True)]
        fitted = map(_Fitted, frames, cost.nan_to_num(1e300, 1e300, 1e300).tolist())
        return sorted(fitted, key=lambda each: each.cost)

    def _advanced(
        self, weights: Tensor, step: Tensor, cost: Tensor, misfit: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The weights after a step, or a part of it, their cost, and where all of it helped."""
        start, improved = weights, []
        for share in (1.0, 0.3):
            moved = start - share * step
            _, errors, relevance = self._errors(moved)
            new_cost = self._cost(moved, relevance * errors, misfit)
            improved.append(new_cost < cost)
            weights, cost = (
                moved.where(improved[-1][:, None, None], weights),
                cost.minimum(new_cost),
            )
            if improved[0].all():
                break
        return weights, cost, improved[0]
