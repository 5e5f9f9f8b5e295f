"""Frames: invertible maps under which a posterior is nearly a standard normal.

A plain frame is affine, but for a skew and a tail weight on each axis and a radial stretch for
heavy tails. A curved frame also has *drivers*: a few parameters, such as a noise level or a rate,
on which the centre, the width and the tilt of all later ones depend. That straightens a curved
ridge and evens out a funnel. The map is triangular, so its inverse and its Jacobian are cheap.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hbq.coordinates.charts.scores import probability

__all__ = ["Frame", "Layout", "Shaping", "layout"]

# A driver's effects grow only slowly beyond this many of its standard deviations.
SATURATION = 4.0
# These limits keep the map finite far from the posterior.
LARGEST_LOG_SCALE, LARGEST_ANGLE, LARGEST_COORDINATE = 12.0, 50.0, 1e6
# The radial stretch is even in its coefficient, so a fit could not move it away from zero.
FIRST_STRETCH = 0.1
SHAPES_PER_DRIVER = 4


class Layout(NamedTuple):
    """The rows of a frame's ``r x (d + 1)`` coefficients. Column ``j`` belongs to axis ``j``.

    The last three rows hold the skews, the tail weights, and the radial stretch beside the log
    density at the centre. The spare column gives these last two room on a line.

    Attributes:
        centre: The rows that weigh the features of an axis's centre.
        scale: Those for the logarithm of its inverse width.
        free: Marks on the coefficients in use. An axis depends only on earlier ones.
        affine: Marks on those that an affine map would have too, and on that log density.
    """

    centre: slice
    scale: slice
    free: Tensor
    affine: Tensor


@cache
def layout(dim: int, drivers: int, device: torch.device) -> Layout:
    """The layout for a number of axes and of drivers."""
    shapes = [*range(drivers)] * SHAPES_PER_DRIVER
    # The last axis that each feature reads. A product that is listed twice is barred by ``dim``.
    tilts = [axis if axis > driver else dim for driver in range(drivers) for axis in range(dim)]
    centre, scale = [-1, *range(dim), *shapes, *tilts], [-1, *shapes]
    axes = torch.arange(dim, device=device)
    last = axes.new_tensor([*centre, *scale, -1, -1])
    free = torch.nn.functional.pad(last.unsqueeze(1) < axes, (0, 1, 0, 1))
    free[-1, :2] = True
    affine = torch.zeros_like(free)
    affine[: dim + 1] = affine[len(centre)] = affine[-1, 1] = True
    return Layout(slice(len(centre)), slice(len(centre), -3), free, affine)


class Shaping:
    """The nonlinear steps of ``... x r x (d + 1)`` coefficients, applied to ``... x n`` points.

    Attributes:
        point: ``... x n x d`` coordinates in the frame.
        log_slope: ``... x n`` log determinants of the map from the whitened scores.
    """

    def __init__(
        self, whitened: Tensor, features: tuple[Tensor, Tensor], rows: Layout, weights: Tensor
    ) -> None:
        dim = self._dim = whitened.shape[-1]
        self._stretch = weights[..., -1:, 0]
        weights = weights[..., :dim]
        self._log_scale = _log_scale(features[1] @ weights[..., rows.scale, :])
        self._plain = (
            whitened - features[0] @ weights[..., rows.centre, :]
        ) * self._log_scale.exp()
        # The sinh-arcsinh map of Jones and Pewsey (2009) gives each axis a skew and a tail weight.
        self._skew, self._tail = weights[..., -3:-2, :] / 2, (weights[..., -2:-1, :] / 2).exp()
        self._bent = self._tail * (self._plain / 2).asinh()
        self._angle = (self._bent + self._skew).clamp(-LARGEST_ANGLE, LARGEST_ANGLE)
        self._shaped = 2 * (self._angle.sinh() - self._skew.sinh()) / self._tail
        slopes = self._log_scale + self._angle.cosh().log() - (self._plain / 2).square().log1p() / 2
        self._squares = self._shaped.square().sum(-1)
        self._reach = (self._stretch.square() / dim * self._squares).clamp_min(1e-30)
        self._shrink = self._reach.log1p() / self._reach
        self.point = self._shaped * self._shrink.sqrt().unsqueeze(-1)
        self.log_slope = slopes.sum(-1) + (dim / 2 - 1) * self._shrink.log() - self._reach.log1p()

    def log_density(self) -> Tensor:
        """``... x n`` log densities of a standard normal in the frame, up to a constant."""
        return self.log_slope - self._squares * self._shrink / 2

    def derivatives(self) -> tuple[Tensor, Tensor, Tensor]:
        """Those of `log_density` in each axis's centre and log scale, and in the other weights."""
        dim, inverse = self._dim, 1 / (1 + self._reach)
        in_shrink = ((inverse - self._shrink) / self._reach).where(self._reach > 1e-6, -0.5)
        in_reach = (dim / 2 - 1) * in_shrink / self._shrink - inverse
        in_squares = self._stretch.square() / dim * in_reach - inverse / 2
        in_stretch = self._squares * (in_reach - self._squares * in_shrink / 2) * 2 / dim
        in_shaped = 2 * self._shaped * in_squares.unsqueeze(-1)
        in_angle = 2 * in_shaped * self._angle.cosh() / self._tail + self._angle.tanh()
        spread = 4 + self._plain.square()
        in_plain = in_angle * self._tail * spread.rsqrt() - self._plain / spread
        others = [
            in_angle / 2 - in_shaped * self._skew.cosh() / self._tail,
            (in_angle * self._bent - in_shaped * self._shaped) / 2,
            (in_stretch * self._stretch).unsqueeze(-1),
            torch.ones_like(in_stretch).unsqueeze(-1),
        ]
        return -in_plain * self._log_scale.exp(), in_plain * self._plain + 1, torch.cat(others, -1)


def _saturated(driver: Tensor) -> Tensor:
    return SATURATION * (driver / SATURATION).asinh()


def _log_scale(raw: Tensor) -> Tensor:
    return raw.clamp(-LARGEST_LOG_SCALE, LARGEST_LOG_SCALE)


@dataclass(frozen=True, eq=False)
class Frame:
    """A map from ``d`` normal scores ``z`` to coordinates ``u``, differentiable in the points.

    Attributes:
        order: The ``d`` axes, drivers first.
        centre: ``d`` scores, in that order, around which the frame was set up.
        factor: The ``d x d`` Cholesky factor of the covariance that it was set up with.
        drivers: How many drivers it has.
        weights: Its coefficients, as `Layout` describes them.
    """

    order: Tensor
    centre: Tensor
    factor: Tensor
    drivers: int
    weights: Tensor

    @classmethod
    def whitening(cls, mean: Tensor, covariance: Tensor, drivers: tuple[int, ...] = ()) -> Frame:
        """The frame of a Gaussian, ready to be bent along the axes ``drivers``."""
        dim = len(mean)
        order = torch.tensor(
            [*drivers, *(axis for axis in range(dim) if axis not in drivers)], device=mean.device
        )
        # A posterior may be so thin that its covariance is singular to round-off.
        covariance = covariance + (1e-12 * covariance.diagonal() + 1e-28).diag()
        weights = mean.new_zeros(layout(dim, len(drivers), mean.device).free.shape)
        weights[-1, 0] = FIRST_STRETCH
        factor = torch.linalg.cholesky(covariance[order][:, order])
        return cls(order, mean[order], factor, len(drivers), weights)

    @property
    def layout(self) -> Layout:
        """The rows of `weights`."""
        return layout(len(self.order), self.drivers, self.order.device)

    @property
    def log_volume(self) -> Tensor:
        """The log determinant of `factor`."""
        return self.factor.diagonal().log().sum()

    def whitened(self, z: Tensor) -> Tensor:
        """``n x d`` scores after the affine step alone."""
        offsets = z[:, self.order] - self.centre
        return torch.linalg.solve_triangular(self.factor.mT, offsets, upper=True, left=False)

    def features(self, whitened: Tensor) -> tuple[Tensor, Tensor]:
        """At ``n x d`` whitened scores, the features of the axes' centres and of their scales."""
        rows, middle = self.factor[: self.drivers], self.centre[: self.drivers]
        offset, spread = whitened @ rows.mT, rows.norm(dim=1)
        driver = _saturated(offset / spread)
        # Towards a bound of the prior, the likelihood levels off as the prior's probability does.
        low, high = probability(middle - spread), probability(middle + spread)
        level = (2 * probability(middle + offset) - low - high) / (high - low).clamp_min(1e-30)
        level = _saturated(level) - driver
        bump = 1 / (1 + driver.square() / 4)
        step, one = driver * (bump.sqrt() - 1), torch.ones_like(whitened[:, :1])
        tilts = (driver.unsqueeze(2) * whitened.unsqueeze(1)).flatten(1) / 2
        return (
            torch.cat([one, whitened, driver.square() / 2, step, 2 * (bump - 1), level, tilts], 1),
            torch.cat([one, driver, step / 2, bump - 1, level / 2], 1),
        )

    def from_scores(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The coordinates of ``n x d`` scores, and the ``n`` log determinants of this map there."""
        whitened = self.whitened(z)
        shaping = Shaping(whitened, self.features(whitened), self.layout, self.weights)
        return shaping.point, shaping.log_slope - self.log_volume

    def to_scores(self, u: Tensor) -> Tensor:
        """Undo `from_scores`."""
        dim, rows = u.shape[1], self.layout
        weights = self.weights[:, :dim]
        reach = self.weights[-1, 0].square() / dim * u.square().sum(1, keepdim=True)
        reach = reach.clamp(1e-30, LARGEST_ANGLE)
        shaped = u * (reach.expm1() / reach).sqrt()
        skew, tail = weights[-3] / 2, (weights[-2] / 2).exp()
        bent = ((shaped * tail / 2 + skew.sinh()).asinh() - skew) / tail
        plain = 2 * bent.clamp(-LARGEST_ANGLE, LARGEST_ANGLE).sinh()
        whitened = torch.zeros_like(u)
        for axis in range(self.drivers):
            centre, scale = self.features(whitened)
            width = (-_log_scale(scale @ weights[rows.scale, axis])).exp()
            column = plain[:, axis] * width + centre @ weights[rows.centre, axis]
            whitened[:, axis] = column.clamp(-LARGEST_COORDINATE, LARGEST_COORDINATE)
        # Given the drivers, each later axis is linear in those before it.
        centre, scale = self.features(whitened)
        known = plain * (-_log_scale(scale @ weights[rows.scale])).exp()
        known += centre @ weights[rows.centre]
        tilts = weights[rows.centre.stop - self.drivers * dim : rows.centre.stop] / 2
        slopes = torch.cat([weights[1 : dim + 1], tilts]).view(1 + self.drivers, dim, dim)
        factors = scale[:, : 1 + self.drivers]  # one, and each driver
        for axis in range(self.drivers, dim):
            before = slice(self.drivers, axis)
            shifts = (whitened[:, before] @ slopes[:, before, axis].mT * factors).sum(1)
            whitened[:, axis] = known[:, axis] + shifts
        whitened = whitened.clamp(-LARGEST_COORDINATE, LARGEST_COORDINATE)
        return (self.centre + whitened @ self.factor.mT)[:, self.order.argsort()]
