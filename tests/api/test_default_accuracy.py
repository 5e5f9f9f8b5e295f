"""A short seeded guard of the default's accuracy and error bars. The full study is `make bench`."""

import math
from statistics import geometric_mean, median

import numpy as np
import pytest
import torch
from scipy import stats

import torch_hbq as hbq
from torch_hbq.problems import make

BUDGET, SEEDS = 100, (0, 1)
FAMILIES = (
    "product_peak_2d",
    "gaussian_2d",
    "continuous_2d",
    "discontinuous_2d",
    "oblique_kink_2d",
    "sir_2d",
    "cusp_1d",
    "chirp_1d",
)


def gauss_legendre(problem):
    """The product rule with as many nodes as the budget allows."""
    dim, width = len(problem.lower), problem.upper - problem.lower
    nodes, weights = map(torch.tensor, np.polynomial.legendre.leggauss(int(BUDGET ** (1 / dim))))
    points = torch.cartesian_prod(*[(nodes + 1) / 2] * dim).reshape(-1, dim)
    weights = torch.cartesian_prod(*[weights / 2] * dim).reshape(-1, dim).prod(1)
    return problem.f(problem.lower + points * width) @ weights * width.prod()


def trial(family, seed):
    """Our relative error, the rule's, and our error in half-widths of the 95% interval."""
    problem = make(family, seed)
    result = hbq.integrate(problem.f, problem.lower, problem.upper, budget=BUDGET, seed=seed)
    ours, rule = (
        abs(float(x) / problem.integral - 1) for x in (result.mean, gauss_legendre(problem))
    )
    score = abs(float(result.mean) - problem.integral) / (1.96 * float(result.std))
    return max(ours, 1e-8), max(rule, 1e-8), score


def test_it_beats_gauss_legendre_with_error_bars_that_hold():
    trials = {family: [trial(family, seed) for seed in SEEDS] for family in FAMILIES}
    gains = {name: median(rule / ours for ours, rule, _ in runs) for name, runs in trials.items()}
    scores = [score for runs in trials.values() for *_, score in runs]
    assert geometric_mean(gains.values()) >= 10, gains
    assert min(gains.values()) >= 0.1, gains
    assert sum(score > 1 for score in scores) <= 2, scores
    assert max(scores) < 5, scores


@pytest.mark.parametrize(("dim", "std", "budget"), [(2, 0.01, 60), (2, 0.001, 60), (5, 0.5, 200)])
def test_a_peak_far_above_the_first_values_is_found(dim, std, budget):
    prior, datum = (np.eye(dim) + 1) / 2, np.linspace(-0.5, 1, dim)
    likelihood = stats.multivariate_normal(datum, std**2 * np.eye(dim))
    result = hbq.log_evidence(
        likelihood.logpdf, stats.multivariate_normal(cov=prior), budget=budget, numpy=True
    )
    evidence = stats.multivariate_normal(cov=prior + likelihood.cov).logpdf(datum)
    assert float(result.mean) == pytest.approx(evidence, abs=5e-3)


def test_a_large_smooth_leaf_is_not_lost_to_a_rough_kernel():
    limits = [-math.inf] * 2, [math.inf] * 2
    result = hbq.integrate(lambda X: (-X.square().sum(-1)).exp(), *limits, budget=500, seed=1)
    assert float(result.mean) == pytest.approx(math.pi, rel=1e-6)


def test_two_points_give_a_wide_interval():
    result = hbq.integrate(lambda X: X.mean(-1).exp(), [0] * 3, [1] * 3, budget=2)
    low, high = result.interval(0.999)
    assert low < (3 * math.expm1(1 / 3)) ** 3 < high


def test_stated_noise_counts_where_the_values_do_not_scatter():
    X = torch.linspace(0.01, 0.99, 25, dtype=torch.float64)
    result = hbq.from_data(X, 1e-9 * X, 0, 1, noise=1e-3)
    assert float(result.std) > 0.5 * 1e-3 / math.sqrt(25)
