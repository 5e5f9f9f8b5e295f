"""One mode of a posterior, as a Gaussian around its summit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.stats import norm

from torch_hbq.coordinates.posterior.climb import Climb, Terrain
from torch_hbq.coordinates.posterior.local_model import Array, num_quadratic_terms
from torch_hbq.coordinates.posterior.normal_scores import bulk_depth

__all__ = ["Mode"]

GROWTH_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class Mode:
    """A summit: the row of its point, its ``d`` normal scores, and a ``d x d`` covariance."""

    row: int
    centre: Array
    covariance: Array

    @classmethod
    def of(cls, climb: Climb) -> Mode:
        """The mode at which a climb stands."""
        return cls(climb.top, climb.centre, climb.covariance())

    @classmethod
    def surrounded(cls, terrain: Terrain, row: int, spare: int) -> Mode | None:
        """The mode at the highest point, if enough points lie nearly as high to need no climb.

        Evaluations that were told in bulk may be like that. ``spare`` more than usual are needed.
        """
        z, y, _ = terrain
        high = np.flatnonzero(y > y[row] - bulk_depth(z.shape[1]))
        count = 2 * num_quadratic_terms(z.shape[1]) + spare
        if y[row] < y.max() or len(high) < count:
            return None
        offsets = z[high] - z[row]
        members = np.linalg.norm(offsets, axis=1).argsort()[:count]
        for _ in range(GROWTH_ROUNDS):  # take in the high points that are joined to the nearest
            scatter = offsets[members].T @ offsets[members] / len(members)
            mode = cls(row, z[row], scatter + np.diag(1e-9 * scatter.diagonal() + 1e-24))
            members = np.flatnonzero(mode.depth(z[high]) < 2 * bulk_depth(z.shape[1]))
        return mode

    def depth(self, z: Array) -> Array:
        """How far below the summit the Gaussian lies at ``n x d`` scores."""
        offsets = z - self.centre
        return (np.linalg.solve(self.covariance, offsets.T).T * offsets).sum(1) / 2

    def least_depth(self, z: Array, bounded: NDArray[np.bool_]) -> Array:
        """The lesser of `depth` and the depth of a Gaussian in the priors' probabilities.

        Along the ``bounded`` axes, a likelihood levels off as those probabilities do.
        """
        linear = self.centre + (norm.cdf(z) - norm.cdf(self.centre)) / norm.pdf(self.centre)
        return np.minimum(self.depth(z), self.depth(np.where(bounded, linear, z)))

    def log_mass(self, y: Array) -> float:
        """Laplace's approximation, up to a constant, given all log densities."""
        return float(y[self.row] + np.linalg.slogdet(self.covariance)[1] / 2)
