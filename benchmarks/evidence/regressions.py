"""Regressions on correlated covariates. The first coefficient is the intercept."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from benchmarks.evidence.importance import by_importance_sampling
from benchmarks.evidence.linear_gaussian import LinearGaussian
from benchmarks.evidence.model import Array, Model

__all__ = ["linear", "negative_binomial", "poisson", "probit", "weibull_survival"]

CORRELATION = 0.6  # of neighbouring covariates


def linear(dim: int, rng: Generator) -> Model:
    """Gaussian errors of an unknown size, which is the last parameter."""
    design = _design(30 + 3 * dim, dim - 1, rng)
    data = rng.normal(design @ rng.normal(0, 2, dim - 1), rng.uniform(0.5, 1.5))
    return LinearGaussian(
        lambda theta: np.broadcast_to(design, (len(theta), *design.shape)),
        data,
        scales=np.full(dim - 1, 10.0),
        nonlinear_priors=[],
        noise_range=(0.05, 50),
    ).model()


def poisson(dim: int, rng: Generator) -> Model:
    """Counts with a log link. Over most of the prior the log-likelihood is below -1e4."""
    design = _design(40 + 4 * dim, dim, rng)
    truth = np.append(1.5, rng.normal(0, 0.7 / np.sqrt(dim), dim - 1))
    counts = rng.poisson(np.exp(design @ truth))
    constant = special.gammaln(counts + 1).sum()

    def log_likelihood(X: Array) -> Array:
        return X @ (counts @ design) - np.exp(X @ design.T).sum(1) - constant

    solver = partial(by_importance_sampling, starts=truth, pieces=1)
    return Model(log_likelihood, [stats.norm(0, 2.5)] * dim, solver)


def probit(dim: int, rng: Generator) -> Model:
    """Binary outcomes, under priors with exponential tails."""
    design = _design(120, dim, rng)
    truth = rng.normal(0, 0.9 / np.sqrt(dim), dim)
    signs = np.sign(rng.normal(design @ truth))

    def log_likelihood(X: Array) -> Array:
        return special.log_ndtr(signs * (X @ design.T)).sum(1)

    solver = partial(by_importance_sampling, starts=truth, pieces=1)
    return Model(log_likelihood, [stats.logistic(0, 2)] * dim, solver)


def weibull_survival(rng: Generator) -> Model:
    """Three coefficients of the log lifetime, and the shape. Follow-up ends early for many."""
    design = _design(70, 3, rng)
    truth = np.array([2, *rng.normal(0, 0.4, 2), rng.uniform(1, 2.5)])
    lifetimes = np.exp(design @ truth[:3]) * rng.weibull(truth[3], len(design))
    follow_up = rng.uniform(3, 15, len(design))
    failed, log_times = lifetimes < follow_up, np.log(np.minimum(lifetimes, follow_up))

    def log_likelihood(X: Array) -> Array:
        shape = X[:, 3:]
        log_exposure = shape * (log_times - X[:, :3] @ design.T)
        log_hazard = np.log(shape) + log_exposure - log_times
        return log_hazard[:, failed].sum(1) - np.exp(log_exposure).sum(1)

    priors = [stats.norm(0, 5), stats.norm(0, 2), stats.norm(0, 2), stats.gamma(2, scale=1)]
    return Model(log_likelihood, priors, partial(by_importance_sampling, starts=truth))


def negative_binomial(rng: Generator) -> Model:
    """Four coefficients and the dispersion. The fourth is of a category that no case falls in.

    The data say nothing of that coefficient, so its posterior is its prior.
    """
    design = np.column_stack([_design(60, 3, rng), np.zeros(60)])
    truth = np.array([2, *rng.normal(0, 0.4, 2), 0, rng.uniform(1.5, 4)])
    counts = rng.negative_binomial(truth[4], truth[4] / (truth[4] + np.exp(design @ truth[:4])))
    values, repeats = np.unique(counts, return_counts=True)

    def log_likelihood(X: Array) -> Array:
        size = X[:, 4:]
        log_odds = X[:, :4] @ design.T - np.log(size)
        ways = -(special.betaln(size, values + 1) + np.log(size + values)) @ repeats
        return ways + log_odds @ counts - ((counts + size) * np.logaddexp(0, log_odds)).sum(1)

    priors = [stats.norm(0, 5), *[stats.norm(0, 2.5)] * 3, stats.loguniform(0.1, 100)]
    return Model(log_likelihood, priors, partial(by_importance_sampling, starts=truth))


def _design(cases: int, columns: int, rng: Generator) -> Array:
    index = np.arange(columns - 1)
    factor = np.linalg.cholesky(CORRELATION ** np.abs(index[:, None] - index))
    return np.column_stack([np.ones(cases), rng.normal(size=(cases, columns - 1)) @ factor.T])
