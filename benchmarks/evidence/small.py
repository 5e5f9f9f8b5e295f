"""Models with one or two parameters, whose references are exact to about ten digits."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from numpy.random import Generator
from scipy import special, stats

from benchmarks.evidence.model import Array, Model
from benchmarks.evidence.quadrature import by_quadrature
from torch_hbq.problems import epidemic

__all__ = [
    "cauchy_location",
    "count_rate",
    "detection_ridge",
    "faint_source",
    "laplace_errors",
    "sir",
    "uniform_limit",
]


def count_rate(rng: Generator) -> Model:
    """The rate of 25 Poisson counts: one smooth, narrow peak."""
    counts = rng.poisson(rng.uniform(3, 30), 25)

    def log_likelihood(X: Array) -> Array:
        return stats.poisson.logpmf(counts, X).sum(1)

    return Model(log_likelihood, [stats.gamma(1.5, scale=30)], by_quadrature)


def cauchy_location(rng: Generator) -> Model:
    """The centre of four Cauchy observations: heavy tails, and at times several modes."""
    data = rng.uniform(-15, 15) + rng.standard_cauchy(4)

    def log_likelihood(X: Array) -> Array:
        return stats.cauchy.logpdf(data, X).sum(1)

    return Model(log_likelihood, [stats.cauchy(0, 20)], by_quadrature)


def uniform_limit(rng: Generator) -> Model:
    """The upper limit of 12 uniform observations. At the mode the likelihood jumps from zero."""
    largest = rng.uniform(0, rng.uniform(5, 50), 12).max()

    def log_likelihood(X: Array) -> Array:
        return np.where(X[:, 0] >= largest, -12 * np.log(X[:, 0]), -np.inf)

    solver = partial(by_quadrature, breaks=[largest])
    return Model(log_likelihood, [stats.loguniform(0.1, 1000)], solver)


def laplace_errors(rng: Generator) -> Model:
    """The location and scale of 11 Laplace observations, each of which makes a kink."""
    data = rng.laplace(rng.uniform(-5, 5), rng.uniform(0.5, 2), 11)

    def log_likelihood(X: Array) -> Array:
        return stats.laplace.logpdf(data, X[:, :1], X[:, 1:]).sum(1)

    priors = [stats.norm(0, 10), stats.loguniform(0.05, 50)]
    return Model(log_likelihood, priors, partial(by_quadrature, breaks=data))


def faint_source(rng: Generator) -> Model:
    """A source and a background, from counts on and off the source. The mass lies against zero."""
    background = rng.uniform(8, 20)
    on, off = rng.poisson([background + 0.5, 5 * background])

    def log_likelihood(X: Array) -> Array:
        return stats.poisson.logpmf(on, X.sum(1)) + stats.poisson.logpmf(off, 5 * X[:, 1])

    return Model(log_likelihood, [stats.uniform(0, 100), stats.expon(scale=40)], by_quadrature)


def detection_ridge(rng: Generator) -> Model:
    """An abundance and a chance of detection. Ten surveys fix only their product, a hyperbola."""
    counts = rng.poisson(rng.uniform(10, 30), 10)
    constant = special.gammaln(counts + 1).sum()

    def log_likelihood(X: Array) -> Array:
        return special.xlogy(counts.sum(), X.prod(1)) - len(counts) * X.prod(1) - constant

    return Model(log_likelihood, [stats.uniform(0, 200), stats.uniform()], by_quadrature)


def sir(rng: Generator) -> Model:
    """The paper's epidemic on a budget of 100. Its two counts are the same for every seed."""

    def log_likelihood(X: Array) -> Array:
        return epidemic.sir_log_likelihood(torch.tensor(X)).numpy()

    limits = zip(epidemic.LOWER, epidemic.UPPER, strict=True)
    priors = [stats.uniform(lower, upper - lower) for lower, upper in limits]
    return Model(log_likelihood, priors, by_quadrature, own_budget=100)
