"""Likelihoods with known evidence, and what it means to get one right."""

import math

import numpy as np
import torch
from scipy import stats
from torch import distributions as td

import torch_hbq as hbq
from tests.surrogate_cases import tensor


def bell(X, centre, width):
    return -((X - tensor(centre)) / width).square().sum(-1) / 2


def budget_for(dim):
    return 50 * (dim + 2)


def assert_right(result, expected, tolerance):
    """Within the tolerance, and inside the 99.9% interval, give or take a thousandth of it."""
    low, high = (float(end.detach()) for end in result.interval(0.999))
    assert abs(float(result.mean.detach()) - expected) <= tolerance, result
    assert low - tolerance / 1000 <= expected <= high + tolerance / 1000, result
    assert result.status is not hbq.Status.UNRESOLVED, result


def assert_mostly_right(run, expected, tolerance, seeds=range(3)):
    """Most runs are within the tolerance, and none is confidently wrong.

    Round-off steers a run, so on another processor any one of them may be unlucky.
    """
    results = [run(seed) for seed in seeds]
    errors = [abs(float(result.mean) - expected) for result in results]
    assert np.median(errors) <= tolerance, results
    for result, error in zip(results, errors, strict=True):
        admitted = result.status is hbq.Status.UNRESOLVED
        assert admitted or error <= max(10 * float(result.std), tolerance), result
    return results


class Conjugate:
    """A tilted Gaussian likelihood under a normal prior that is some hundred times as wide."""

    def __init__(self, dim, seed=0, prior_std=10.0):
        generator = np.random.default_rng(seed)
        axes = np.linalg.qr(generator.normal(size=(dim, dim)))[0]
        self.noise = axes * np.geomspace(0.2, 0.02, dim) ** 2 @ axes.T
        self.datum = generator.normal(0, prior_std / 2, dim)
        self.prior = td.Normal(torch.zeros(dim).double(), prior_std)
        self.log_likelihood = td.MultivariateNormal(tensor(self.datum), tensor(self.noise)).log_prob
        spread = prior_std**2 * np.eye(dim)
        self.log_z = stats.multivariate_normal(cov=spread + self.noise).logpdf(self.datum)
        covariance = np.linalg.inv(np.linalg.inv(spread) + np.linalg.inv(self.noise))
        mean = covariance @ np.linalg.solve(self.noise, self.datum)
        self.posterior = stats.multivariate_normal(mean, covariance)

    def run(self, **options):
        options = {"budget": budget_for(len(self.datum)), **options}
        return hbq.log_evidence(self.log_likelihood, self.prior, **options)


def cube(dim, half_width):
    """A uniform prior, and the logarithm of its density."""
    ones = torch.ones(dim).double()
    return td.Uniform(-half_width * ones, half_width * ones), -dim * math.log(2 * half_width)
