"""The hyperparameters of a Gaussian process, with a reference by quadrature in all three."""

from __future__ import annotations

import math
from functools import cache, partial

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from benchmarks.evidence.model import Array, LogLikelihood, Model, Priors, Reference
from benchmarks.evidence.quadrature import SCALE_RULE_ERROR, adaptive_rule, scale_rule

__all__ = ["hyperparameters"]

AMPLITUDE_RANGE, NOISE_RANGE = (0.1, 30), (0.01, 10)


def hyperparameters(rng: Generator) -> Model:
    """The amplitude, length scale and noise of a Matern-3/2 process at 24 inputs.

    The data rarely rule out zero noise, so the posterior has a long shelf towards it.
    """
    inputs = (np.arange(24) + rng.random(24)) / 2.4

    def factors(X: Array) -> Array:
        amplitude, length, noise = X.T[..., None, None]
        signal = amplitude**2 * _correlations(inputs, length)
        return np.linalg.cholesky(signal + noise**2 * np.eye(len(inputs)))

    truth = np.array([rng.uniform(1.5, 3), rng.uniform(1.2, 2.5), 0.3])
    data = factors(truth[None])[0] @ rng.normal(size=len(inputs))

    def log_likelihood(X: Array) -> Array:
        lower = factors(X)
        white = np.linalg.solve(lower, data[None, :, None])[..., 0]
        return (stats.norm.logpdf(white) - np.log(lower.diagonal(0, 1, 2))).sum(1)

    amplitude, noise = stats.loguniform(*AMPLITUDE_RANGE), stats.loguniform(*NOISE_RANGE)
    priors = [amplitude, stats.lognorm(1.2, scale=2), noise]
    return Model(log_likelihood, priors, partial(_reference, inputs, data))


def _correlations(inputs: Array, length: Array | float) -> Array:
    distances = math.sqrt(3) * np.abs(inputs[:, None] - inputs) / length
    return (1 + distances) * np.exp(-distances)


def _reference(inputs: Array, data: Array, _: LogLikelihood, priors: Priors) -> Reference:
    """One eigendecomposition per length scale serves a whole grid of the other two."""
    rules = [scale_rule(limits, len(data)) for limits in (AMPLITUDE_RANGE, NOISE_RANGE)]
    amplitudes, noises = (grid.ravel() for grid in np.meshgrid(*(rule[0] for rule in rules)))
    log_weights = np.log(np.outer(rules[1][1], rules[0][1])).ravel()

    @cache
    def given(length: float) -> Reference:
        strengths, axes = np.linalg.eigh(_correlations(inputs, length))
        variances = np.outer(strengths.clip(0), amplitudes**2) + noises**2
        misfit = (data @ axes) ** 2 @ (1 / variances)
        parts = log_weights - (np.log((2 * math.pi * variances).prod(0)) + misfit) / 2
        X = np.column_stack([amplitudes, np.full_like(noises, length), noises])
        return Reference.of_nodes(X, parts, 0.0)

    lengths, parts, error = adaptive_rule(
        lambda X: np.array([given(length).log_z for length in X[:, 0]]), priors[1:2]
    )
    slices = [given(length) for length in lengths[:, 0]]
    between = Reference.of_nodes(np.array([each.mean for each in slices]), parts, error)
    within = np.average([each.covariance for each in slices], 0, special.softmax(parts))
    return Reference(
        between.log_z, error + SCALE_RULE_ERROR, between.mean, between.covariance + within
    )
