"""References by importance sampling from a mixture of Student-t distributions.

The mixture lives in the priors' normal scores. It starts as Laplace's approximation at each known
mode, and is refitted to its own weighted draws, as in population Monte Carlo.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special, stats

from benchmarks.evidence.model import (
    Array,
    LogLikelihood,
    Priors,
    Reference,
    from_scores,
    to_scores,
)

__all__ = ["by_importance_sampling"]

# The proposal's tails are heavier than the posterior's, which the normal prior of the scores
# bounds. Heavy tails waste more draws in more dimensions, so the degrees of freedom grow with them.
DEGREES_PER_AXIS = 2
REFITS, REFIT_DRAWS = 8, 2**12
# Each replicate is scrambled independently, so their spread gives the standard error.
REPLICATE_DRAWS, LEAST_REPLICATES, MOST_REPLICATES = 2**13, 12, 96
TARGET_ERROR = 3e-4
DIFFERENCE_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class _Component:
    centre: Array
    shape: Array

    @property
    def degrees(self) -> int:
        return DEGREES_PER_AXIS * len(self.centre)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        points = stats.qmc.Sobol(len(self.centre) + 1, rng=rng).random(count) + 2.0**-31
        precision = special.gammaincinv(self.degrees / 2, points[:, -1:]) / (self.degrees / 2)
        normal = special.ndtri(points[:, :-1]) @ np.linalg.cholesky(self.shape).T
        return self.centre + normal / np.sqrt(precision)

    def log_density(self, scores: Array) -> Array:
        return stats.multivariate_t.logpdf(scores, self.centre, self.shape, self.degrees)

    def refitted(self, scores: Array, weights: Array) -> _Component:
        """The component with the moments of the draws, under its part of their weights."""
        moments = Reference.of_nodes(scores, np.log(weights + 1e-300), 0.0)
        # Keeping some of the old shape stops one heavy draw from collapsing the component.
        return _Component(moments.mean, 0.8 * moments.covariance + 0.2 * self.shape)


def by_importance_sampling(
    log_likelihood: LogLikelihood,
    priors: Priors,
    starts: ArrayLike,
    pieces: int = 4,
    report: Callable[[Array], Array] = np.asarray,
) -> Reference:
    """The reference.

    Args:
        log_likelihood: As in `Model`.
        priors: As in `Model`.
        starts: ``k x d`` parameters, one in the basin of each mode that has mass.
        pieces: The components per mode. A skewed or curved mode needs several. ``k * pieces``
            is a power of two, so that each component gets a balanced Sobol sequence.
        report: Maps the sampled parameters to those whose moments are wanted.
    """
    rng = np.random.default_rng(0)

    def log_posterior(scores: Array) -> Array:
        # The priors have a mass of 1e-15 past the clip, and may round to a bound or to infinity.
        X = from_scores(priors, scores.clip(-8, 8))
        return log_likelihood(X) + stats.norm.logpdf(scores).sum(1)

    def draw(mixture: list[_Component], count: int) -> tuple[Array, Array, Array]:
        """Equally many draws from each component, their log weights, and each one's density."""
        scores = np.vstack([each.draw(count // len(mixture), rng) for each in mixture])
        densities = np.array([each.log_density(scores) for each in mixture])
        proposal = special.logsumexp(densities, 0) - math.log(len(mixture))
        return scores, log_posterior(scores) - proposal - math.log(len(scores)), densities

    mixture = []
    for start in to_scores(priors, np.atleast_2d(starts)):
        mode, covariance = _laplace(log_posterior, start)
        centres = rng.multivariate_normal(mode, covariance / 2, pieces) if pieces > 1 else [mode]
        mixture += [_Component(centre, covariance) for centre in centres]
    for _ in range(REFITS):
        scores, log_weights, densities = draw(mixture, REFIT_DRAWS)
        memberships = special.softmax(densities, 0) * special.softmax(log_weights)
        mixture = [each.refitted(scores, w) for each, w in zip(mixture, memberships, strict=True)]

    nodes: list[Array] = []
    parts: list[Array] = []
    totals, error = [], math.inf
    while len(parts) < MOST_REPLICATES and error > TARGET_ERROR:
        scores, log_weights, _ = draw(mixture, REPLICATE_DRAWS)
        nodes.append(scores)
        parts.append(log_weights)
        totals.append(special.logsumexp(log_weights))
        if len(parts) >= LEAST_REPLICATES:
            estimates = len(parts) * special.softmax(totals)
            error = float(stats.sem(estimates))
    X = report(from_scores(priors, np.vstack(nodes).clip(-8, 8)))
    return Reference.of_nodes(X, np.concatenate(parts) - math.log(len(parts)), error)


def _laplace(log_density: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """The mode near ``start``, and the inverse of the curvature there."""
    steps = DIFFERENCE_STEP * np.eye(len(start))

    def slope(point: Array) -> Array:
        behind, ahead = log_density(np.vstack([point - steps, point + steps])).reshape(2, -1)
        return (behind - ahead) / (2 * DIFFERENCE_STEP)

    # The line search may try a forbidden point, where the differences are NaN, and then backs off.
    with np.errstate(invalid="ignore"):
        mode = optimize.minimize(lambda z: -log_density(z[None])[0], start, jac=slope, tol=1e-2).x
    hessian = np.array([slope(mode + step) - slope(mode - step) for step in steps])
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / (4 * DIFFERENCE_STEP))
    # No direction starts wider than the prior, whose curvature is 1.
    return mode, (axes / np.maximum(curvatures, 1)) @ axes.T
