"""A Taylor model of a log density around one point, for the steps of a climb.

Its few numbers stay on the host, in NumPy.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

__all__ = ["Array", "LocalModel", "num_quadratic_terms", "wall"]

Array = NDArray[np.float64]

# How much the terms of third and fourth order may matter, beside the quadratic ones.
ROUGHNESSES = (1e-5, 1e-3, 1e-2, 1e-1, 1.0)
# Rates of the warps of the depth. A positive one tames steep walls, and a negative one heavy tails.
WARP_RATES = np.array([1e-9, 0.05, 0.3, 1.5, -0.03, -0.1, -0.3])
# Noise variances to try if the values are noisy, over the variance of the quadratic terms.
NUGGETS = (1e-3, 0.1, 3.0)
# Prior variances of the constant, of each slope, and of the curvatures' departure from a sphere.
CONSTANT, LINEAR, ANISOTROPY = 100.0, 10.0, 0.3
# That of a curvature which grows along some direction, as it does while a noise level falls.
FUNNEL = 3.0
# The share of the higher terms that the model treats as noise, which grows with the distance.
REMAINDER = 0.005


def num_quadratic_terms(dim: int) -> int:
    """The number of coefficients of a quadratic in ``dim`` variables."""
    return (dim + 1) * (dim + 2) // 2


def _covariance(first: Array, second: Array, roughness: float) -> Array:
    inner = first @ second.T
    sphere = np.outer((first * first).sum(1), (second * second).sum(1))
    higher = roughness * inner * (1 + roughness * inner)
    return (
        CONSTANT
        + sphere * (1 + FUNNEL * roughness**0.5 * inner)
        + inner * (LINEAR + inner * (ANISOTROPY + higher))
    )


@dataclass(frozen=True, eq=False)
class LocalModel:
    """A GP with a polynomial kernel, on the warped depths below the point at the origin.

    Attributes:
        points: ``n x d`` points, in radii of the trust region.
        gram: Their ``n x n`` covariances, with noise.
        roughness: The chosen one of `ROUGHNESSES`.
        unit: The typical depth at a distance of one.
        slope: The ``d`` slopes of the log density at the origin.
        curvature: Minus its ``d x d`` Hessian, under the warp.
    """

    points: Array
    gram: Array
    roughness: float
    unit: float
    slope: Array
    curvature: Array

    @classmethod
    def fitted(cls, points: Array, depths: Array, noisy: bool) -> LocalModel:
        """The most likely model of ``n`` depths at ``n x d`` points, the nearest first."""
        dim, radii = points.shape[1], np.linalg.norm(points, axis=1)
        sizes = (np.abs(depths) / np.maximum(radii, radii**2).clip(1e-9))[1 : 2 * dim + 2]
        unit = 1e-9 + (float(np.median(sizes)) if len(sizes) else 1.0)
        # A higher point than the origin's, which belongs to another hill, is not warped.
        scaled = depths[:, None] / unit
        exponent = np.abs(WARP_RATES) * scaled.clip(0)
        steep, capped = WARP_RATES > 0, exponent.clip(max=50)
        log_slopes = np.where(steep, -np.log1p(exponent), capped)
        warped = np.where(steep, np.log1p(exponent), np.expm1(capped)) / np.abs(WARP_RATES)
        warped += scaled.clip(max=0)

        options = list(product(ROUGHNESSES, NUGGETS if noisy else (0.0,)))
        grams = np.stack([_covariance(points, points, roughness) for roughness, _ in options])
        for gram, (roughness, nugget) in zip(grams, options, strict=True):
            remainder = REMAINDER * roughness * (radii**6 + roughness * radii**8 + 0.01 * radii**2)
            gram += np.diag(remainder + nugget + 1e-11 * gram.diagonal())
        roots = np.linalg.cholesky(grams)
        squares = (np.linalg.solve(roots, warped[None]) ** 2).sum(1) + 1e-300
        log_determinants = np.log(roots.diagonal(axis1=1, axis2=2)).sum(1, keepdims=True)
        likelihoods = log_slopes.sum(0) - len(points) / 2 * np.log(squares) - log_determinants
        best, warp = np.unravel_index(likelihoods.argmax(), likelihoods.shape)

        weights = unit * np.linalg.solve(grams[best], warped[:, warp])
        curvature = weights @ radii**2 * np.eye(dim) + ANISOTROPY * (points.T * weights) @ points
        slope = -LINEAR * weights @ points
        return cls(points, grams[best], options[best][0], unit, slope, 2 * curvature)

    def gain(self, steps: Array) -> Array:
        """The rises that the model expects of ``... x d`` steps."""
        return steps @ self.slope - (steps @ self.curvature * steps).sum(-1) / 2

    def best_step(self) -> Array:
        """The step of length at most one with the largest `gain`."""
        rates, axes = np.linalg.eigh(self.curvature)
        least = max(0.0, -rates[0]) + 1e-12 * np.abs(rates).max() + 1e-300
        dampings = least + np.r_[0, np.geomspace(1e-3, 1, 120)] * np.linalg.norm(self.slope)
        steps = self.slope @ axes / (rates + dampings[:, None])
        return axes @ steps[np.argmax(np.linalg.norm(steps, axis=1) <= 1 + 1e-6)]

    def most_informative(self, candidates: Array, known: int, count: int) -> list[int]:
        """The rows of ``count`` uncertain candidates, given values at the first ``known``."""
        cross = _covariance(candidates, self.points, self.roughness)
        covariance = _covariance(candidates, candidates, self.roughness)
        covariance -= cross @ np.linalg.solve(self.gram, cross.T)
        picks: list[int] = []
        for place in range(min(known + count, len(candidates))):
            variances = covariance.diagonal().copy()
            variances[picks] = -np.inf
            picks.append(pick := place if place < known else int(variances.argmax()))
            column = covariance[pick]
            covariance = covariance - np.outer(column, column) / (abs(column[pick]) + 1e-9)
        return picks[known:]


def wall(points: Array, forbidden: NDArray[np.bool_]) -> tuple[Array, float]:
    """A plane between allowed and forbidden points: ``x @ normal < offset`` on the allowed side."""
    features, ridge = np.c_[points, np.ones(len(points))], 1e-3
    weights = np.zeros(features.shape[1])
    for _ in range(12):  # Newton's method for a logistic regression
        chances = expit(features @ weights)
        hessian = (features.T * (chances * (1 - chances))) @ features + ridge * np.eye(len(weights))
        weights -= np.linalg.solve(hessian, (chances - forbidden) @ features + ridge * weights)
    length = np.linalg.norm(weights[:-1]) + 1e-300
    return weights[:-1] / length, max(-weights[-1] / length, 0.0)
