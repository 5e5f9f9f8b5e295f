"""A trust-region climb to a summit of a log density, without derivatives.

Each round tries the best step of a local model, and a point that sharpens that model. The
region then stretches along directions of low curvature, and grows or shrinks by how well the step
did. Near the summit it takes on the shape of the posterior.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torch_hbq.coordinates.posterior.local_model import Array, LocalModel, num_quadratic_terms, wall
from torch_hbq.coordinates.posterior.normal_scores import INNER_REACH

__all__ = ["Climb", "Terrain"]

# The first and the largest radius of the region, in standard deviations of the prior.
FIRST_RADIUS, LARGEST_RADIUS = 0.6, 1.2
GROWTH, SHRINKAGE = 1.6, 0.7
# Points within this many radii of the centre count as the climb's own.
REACH = 2.5
# Points within this many radii of the centre add nothing to a model of the region.
COINCIDENT = 0.01
# The points that sharpen the model lie this far from the point at this share of the step.
SPREAD = 0.6
# The local model sees this many points for each coefficient of a quadratic.
POINTS_PER_TERM = 1.5
# A climb has arrived after this many rounds in a row that neither gained nor promised this much,
# in a region across which the log density falls by less than this depth.
CALM_ROUNDS, NEGLIGIBLE_GAIN, SHALLOW = 3, 0.1, 2.0
# The region does not shrink below the size across which the log density falls by this much.
LEAST_DEPTH = 0.4


class Terrain(NamedTuple):
    """``n x d`` normal scores, their ``n`` log densities, and the noise's standard deviation."""

    z: Array
    y: Array
    noise: float


@dataclass(frozen=True, eq=False)
class Climb:
    """A climb between two rounds.

    Attributes:
        terrain: The evaluations that it has taken in.
        top: The row of its highest point, on which the region is centred.
        axes: ``d x d`` semi-axes of the region, as columns.
        calm: For how many rounds it has had nothing to gain.
        idle: How many points it has taken since it last rose by a clear amount.
        foothold: The row of the point at which it did.
    """

    terrain: Terrain
    top: int
    axes: Array
    calm: int = 0
    idle: int = 0
    foothold: int = 0

    @classmethod
    def starting(cls, terrain: Terrain, row: int) -> Climb:
        """A climb from one point, whose region stays clear of all higher ones."""
        distances = np.linalg.norm(terrain.z - terrain.z[row], axis=1)
        higher = distances[(terrain.y > terrain.y[row]) & (distances > 0)]
        radius = min(FIRST_RADIUS, higher.min(initial=np.inf) / 2)
        if terrain.z.shape[1] < len(others := np.sort(distances[distances > 0])):
            radius = min(radius, others[terrain.z.shape[1]])
        return cls(terrain, row, radius * np.eye(terrain.z.shape[1]), foothold=row)

    @property
    def centre(self) -> Array:
        """The ``d`` scores of the highest point."""
        return self.terrain.z[self.top]

    @property
    def round_size(self) -> int:
        """The points of one round: the step, and those that sharpen the model.

        One of the latter leaves the most steps, but above ten axes the model would fall behind.
        """
        return max(2, len(self.axes) // 2 - 3)

    @property
    def arrived(self) -> bool:
        """Whether it has found a summit, or makes no headway, as on a kink or against a wall."""
        patience = num_quadratic_terms(len(self.axes)) + 15 * self.round_size
        return self.calm >= CALM_ROUNDS or self.idle >= patience

    def local(self, z: Array) -> Array:
        """``n x d`` scores in radii from the centre."""
        return (z - self.centre) @ np.linalg.inv(self.axes).T

    @cached_property
    def model(self) -> LocalModel:
        """The model of the nearest points."""
        z, y, noise = self.terrain
        points, heights = self.local(z[np.isfinite(y)]), y[np.isfinite(y)]
        count = int(POINTS_PER_TERM * num_quadratic_terms(len(self.axes))) + 2
        radii = np.linalg.norm(points, axis=1)
        nearest = radii.argsort()[np.sort(radii) > COINCIDENT][: count - 1]
        points, depths = (
            np.r_[0 * points[:1], points[nearest]],
            np.r_[0, y[self.top] - heights[nearest]],
        )
        return LocalModel.fitted(points, depths, noise > 0)

    @cached_property
    def step(self) -> Array:
        """The most promising step, in radii. It slides along a wall of forbidden points."""
        step, points = self.model.best_step(), self.local(self.terrain.z)
        near = np.linalg.norm(points, axis=1) < 2 * REACH
        if (forbidden := np.isinf(self.terrain.y[near])).any():
            normal, offset = wall(points[near], forbidden)
            if step @ normal > offset:
                along, across = np.eye(len(step)) - np.outer(normal, normal), offset / 2 * normal
                slope, curvature = self.model.slope, self.model.curvature
                on_wall = replace(
                    self.model,
                    slope=along @ (slope - curvature @ across),
                    curvature=along @ curvature @ along + np.outer(normal, normal),
                )
                step = across + on_wall.best_step()
        return self.local(self._scores(step[None]))[0]

    def _scores(self, points: Array) -> Array:
        return (self.centre + points @ self.axes.T).clip(-INNER_REACH, INNER_REACH)

    def propose(self, directions: Array, count: int) -> Array:
        """``count x d`` scores: the step, then the most useful of ``m x d`` random directions."""
        around = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        # A large batch also tries a longer step and a shorter one, to make up for its few rounds.
        lengths = [1.0, 2.0, 0.4][: 1 + max(count - self.round_size, 0) // 2]
        candidates = np.r_[np.outer(lengths, self.step), SPREAD * (self.step + around)]
        picks = self.model.most_informative(candidates, len(lengths), count - len(lengths))
        return self._scores(candidates[[*range(len(lengths)), *picks]])

    def advanced(self, terrain: Terrain) -> Climb:
        """The climb after a round. It is this one, until enough of the round has been told."""
        seen, y = len(self.terrain.y), terrain.y
        points = self.local(terrain.z)
        own = seen + np.flatnonzero(np.linalg.norm(points[seen:], axis=1) <= REACH)
        misses = np.linalg.norm(points - self.step, axis=1)
        if len(own) < self.round_size * (1 if misses.min() < 0.05 else 3):
            return self
        best = int(own[y[own].argmax()])
        rises, promised = y[own] - y[self.top], float(self.model.gain(self.step))
        achieved = (y[misses.argmin()] - y[self.top]) / max(promised, 1e-300)
        negligible, shallow = max(NEGLIGIBLE_GAIN, terrain.noise), max(SHALLOW, 5 * terrain.noise)
        calm = (
            rises.max() < negligible
            and promised < 1.5 * negligible
            and np.median(rises) > -shallow
            and self.model.unit < 2 * shallow
        )
        rose = y[best] > y[self.foothold] + 5 * negligible
        return Climb(
            terrain,
            best if rises.max() > 0 else self.top,
            self._resized(achieved, rises),
            self.calm + 1 if calm else 0,
            0 if rose else self.idle + min(len(own), 3 * self.round_size),
            best if rose else self.foothold,
        )

    def _resized(self, achieved: float, rises: Array) -> Array:
        """The next `axes`, given the share of its promise that the step kept, and all rises."""
        length, noise = float(np.linalg.norm(self.step)), self.terrain.noise
        if np.isinf(rises).mean() > 0.5:
            scale = SHRINKAGE
        elif achieved > 0.5 and length > 0.9 and np.isfinite(rises).all():
            scale = GROWTH
        elif length < COINCIDENT:  # the summit is found, and only its width is missing
            scale = SHRINKAGE**2
        elif achieved > 0.1:
            scale = min(1.0, max(SHRINKAGE, 1.5 * length))
        else:
            scale = SHRINKAGE if rises.max() <= 0 and np.isfinite(achieved) else 0.85
        rates, directions = np.linalg.eigh(self.model.curvature)
        rates = np.abs(rates).clip(0.1 * np.linalg.norm(self.model.slope) + 1e-12)
        factors = scale * ((rates / np.exp(np.log(rates).mean())) ** -0.25).clip(0.5, 2)
        if rises.min() > -4 * max(SHALLOW, 2 * noise):
            factors = factors.clip(np.sqrt(2 * max(LEAST_DEPTH, 2 * noise) / rates).clip(max=1.5))
        turned, lengths, _ = np.linalg.svd(self.axes @ directions * factors)
        return turned * lengths.clip(1e-12, LARGEST_RADIUS)

    def covariance(self) -> Array:
        """The ``d x d`` covariance of the posterior, as far as the region shows it."""
        rates, directions = np.linalg.eigh(self.model.curvature)
        # The model says little about a direction in which it is flat across several radii.
        # Among forbidden points, the mass may end where the region does.
        radii = np.linalg.norm(self.local(self.terrain.z[np.isinf(self.terrain.y)]), axis=1)
        least = 1.0 if (radii < REACH).any() else 0.1
        axes = self.axes @ directions / np.sqrt(np.abs(rates).clip(least))
        turned, lengths, _ = np.linalg.svd(axes)
        return turned * lengths.clip(1e-7 * lengths[0], LARGEST_RADIUS) ** 2 @ turned.T
