"""Curves from the laboratory, fitted to noisy measurements."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from benchmarks.evidence.importance import by_importance_sampling
from benchmarks.evidence.linear_gaussian import LinearGaussian
from benchmarks.evidence.model import Array, LogLikelihood, Model, Priors, Reference

__all__ = ["damped_oscillation", "michaelis_menten", "oral_dose", "two_decays", "unmixing"]


def michaelis_menten(rng: Generator) -> Model:
    """An enzyme's top rate, its half-saturation constant, and the noise."""
    substrate = np.tile([0.25, 0.5, 1, 2, 4, 8, 16], 3)
    truth = np.array([rng.uniform(40, 120), rng.uniform(1.5, 6), 3])
    rates = rng.normal(truth[0] * substrate / (truth[1] + substrate), truth[2])

    def log_likelihood(X: Array) -> Array:
        means = X[:, :1] * substrate / (X[:, 1:2] + substrate)
        return stats.norm.logpdf(rates, means, X[:, 2:]).sum(1)

    priors = [stats.uniform(0, 500), stats.loguniform(0.01, 200), stats.expon(scale=15)]
    return Model(log_likelihood, priors, partial(by_importance_sampling, starts=truth))


def two_decays(rng: Generator) -> Model:
    """Two amplitudes, a fast and a slow rate, and the noise. The first four trade off strongly."""
    times = np.geomspace(0.05, 15, 30)

    def design(rates: Array) -> Array:
        return np.exp(-times[:, None] * rates[:, None])

    rates = np.array([[rng.uniform(1.2, 3), rng.uniform(0.12, 0.3)]])
    data = rng.normal(design(rates)[0] @ rng.uniform(3, 7, 2), 0.15)
    priors = [stats.loguniform(0.5, 50), stats.loguniform(0.005, 0.5)]
    return LinearGaussian(design, data, np.full(2, 10.0), priors, (0.01, 5)).model()


def damped_oscillation(rng: Generator) -> Model:
    """Two amplitudes, an offset, the frequency, the damping and the noise.

    The side lobes in the frequency are local modes with next to no mass.
    """
    times = np.sort(rng.uniform(0, 10, 40))

    def design(theta: Array) -> Array:
        phases, envelope = theta[:, :1] * times, np.exp(-theta[:, 1:] * times)
        waves = [envelope * np.cos(phases), envelope * np.sin(phases)]
        return np.stack([*waves, np.ones_like(phases)], 2)

    theta, phase = np.array([[rng.uniform(2, 5), rng.uniform(0.1, 0.2)]]), rng.uniform(0, 2 * np.pi)
    data = rng.normal(design(theta)[0] @ [2 * np.cos(phase), 2 * np.sin(phase), rng.normal()], 0.3)
    priors = [stats.uniform(0.5, 7.5), stats.loguniform(0.01, 2)]
    return LinearGaussian(design, data, np.full(3, 4.0), priors, (0.03, 5)).model()


def oral_dose(rng: Generator) -> Model:
    """A drug's absorbed share, volume, absorption and elimination rates, and the relative noise.

    The data fix only the ratio of the first two, a ridge that bends in the priors' scores.
    """
    hours = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 10, 12, 18, 24])

    def log_concentration(X: Array) -> Array:
        absorbed, volume, uptake, elimination = np.hsplit(X[:, :4], 4)
        rise = hours * special.exprel((elimination - uptake) * hours)
        return np.log(100 * absorbed / volume * uptake * rise) - elimination * hours

    truth = np.array([0.6, rng.uniform(15, 50), rng.uniform(0.9, 1.8), rng.uniform(0.1, 0.2), 0.12])
    data = rng.normal(log_concentration(truth[None])[0], truth[4])

    def log_likelihood(X: Array) -> Array:
        return stats.norm.logpdf(data, log_concentration(X), X[:, 4:]).sum(1)

    # Absorption is the faster rate. Without that, swapping the rates would give a second mode.
    priors = [
        stats.uniform(0.05, 0.95),
        stats.lognorm(1.2, scale=30),
        stats.loguniform(0.4, 20),
        stats.loguniform(0.005, 0.4),
        stats.halfnorm(scale=1),
    ]
    return Model(log_likelihood, priors, partial(_along_the_ridge, start=truth))


def _along_the_ridge(log_likelihood: LogLikelihood, priors: Priors, start: Array) -> Reference:
    """Sample the second parameter divided by the first, which makes the ridge straight."""

    def restore(X: Array) -> Array:
        return np.column_stack([X[:, 0], X[:, 0] * X[:, 1], X[:, 2:]])

    def reweighted(X: Array) -> Array:
        # The ratio borrows the second prior, so correct for that and for the Jacobian.
        original = restore(X)
        correction = priors[1].logpdf(original[:, 1]) - priors[1].logpdf(X[:, 1]) + np.log(X[:, 0])
        return log_likelihood(original) + correction

    straight = [start[0], start[1] / start[0], *start[2:]]
    return by_importance_sampling(reweighted, priors, straight, report=restore)


def unmixing(rng: Generator) -> Model:
    """The strengths of four overlapping bands in photon counts, over a known dark count.

    Two bands are absent, so the posterior lies against two bounds at zero.
    """
    channels = np.arange(40)
    bands = np.exp(-(((channels - np.array([[8], [16], [23], [31]])) / 6) ** 2))
    strengths = np.array([rng.uniform(20, 60), 0, rng.uniform(20, 60), 0])
    counts = rng.poisson(3 + strengths @ bands)
    constant = special.gammaln(counts + 1).sum()

    def log_likelihood(X: Array) -> Array:
        means = 3 + X @ bands
        return np.log(means) @ counts - means.sum(1) - constant

    solver = partial(by_importance_sampling, starts=strengths + 1)
    return Model(log_likelihood, [stats.uniform(0, 200)] * 4, solver)
