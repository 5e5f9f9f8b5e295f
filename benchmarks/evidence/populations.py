"""Models of how observations are distributed: mixtures, extremes and groups."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import stats

from benchmarks.evidence.importance import by_importance_sampling
from benchmarks.evidence.linear_gaussian import LinearGaussian
from benchmarks.evidence.model import Array, Model

__all__ = ["annual_maxima", "hierarchical_normal", "normal_mixture"]


def normal_mixture(rng: Generator) -> Model:
    """Two means, two standard deviations and a weight. Swapping the labels gives a second mode.

    A run that finds only one of the two is off by log 2.
    """
    means, deviations = rng.normal() + np.array([-2.5, 2.5]), rng.uniform(0.6, 1, 2)
    sizes = [first := rng.integers(24, 37), 60 - first]
    data = rng.normal(np.repeat(means, sizes), np.repeat(deviations, sizes))

    def log_likelihood(X: Array) -> Array:
        weights = np.column_stack([X[:, 4], 1 - X[:, 4]])
        heights = np.log(weights / (X[:, 2:4] * math.sqrt(2 * math.pi)))
        terms = heights[..., None] - ((data - X[:, :2, None]) / X[:, 2:4, None]) ** 2 / 2
        return np.logaddexp(terms[:, 0], terms[:, 1]).sum(1)

    priors = [*[stats.norm(0, 8)] * 2, *[stats.lognorm(1)] * 2, stats.uniform()]
    starts = [[*means[::step], *deviations[::step], sizes[::step][0] / 60] for step in (1, -1)]
    return Model(log_likelihood, priors, partial(by_importance_sampling, starts=starts, pieces=2))


def annual_maxima(rng: Generator) -> Model:
    """The location, scale and shape of a generalised extreme value distribution.

    The support depends on the parameters, so the likelihood is zero over much of the prior, up to
    a curved edge close to the mode. The shape has SciPy's sign: positive for an upper limit.
    """
    truth = np.array([rng.uniform(25, 35), rng.uniform(2, 4), rng.uniform(0.15, 0.3)])
    data = stats.genextreme.rvs(truth[2], truth[0], truth[1], size=50, random_state=rng)

    def log_likelihood(X: Array) -> Array:
        location, scale, shape = np.hsplit(X, 3)
        # The limit at a shape of zero is the Gumbel distribution, which a tiny shape reproduces.
        shape = np.where(shape == 0, 1e-100, shape)
        offsets = -shape * (data - location) / scale
        allowed = offsets > -1
        logs = np.log1p(np.where(allowed, offsets, 0))
        values = (logs / shape - logs - np.exp(logs / shape) - np.log(scale)).sum(1)
        return np.where(allowed.all(1), values, -np.inf)

    priors = [stats.norm(30, 15), stats.loguniform(0.3, 30), stats.uniform(-0.6, 1.2)]
    return Model(log_likelihood, priors, partial(by_importance_sampling, starts=truth))


def hierarchical_normal(rng: Generator) -> Model:
    """A grand mean, six standardised group effects, their scale, and the noise.

    The data fix each effect times the scale, so the effects narrow in a funnel as the scale grows.
    """
    membership = np.repeat(np.eye(6), 4, 0)

    def design(scale: Array) -> Array:
        ones = np.ones((len(scale), len(membership), 1))
        return np.concatenate([ones, scale[..., None] * membership], 2)

    data = rng.normal(rng.normal(0, 3) + membership @ rng.normal(0, 1.2, 6), 1)
    scales = np.array([10.0, *np.ones(6)])
    return LinearGaussian(design, data, scales, [stats.halfnorm(scale=5)], (0.05, 20)).model()
