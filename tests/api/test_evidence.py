"""`log_evidence`, and the posterior of the parameters."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import torch_hbq as hbq
from tests.surrogate_cases import near, parameter, tensor
from torch_hbq import problems

NORMAL = td.Normal(0, 1)
SQUARE = td.Uniform(torch.zeros(2), torch.ones(2))


def gaussian(mean, covariance):
    return td.MultivariateNormal(tensor(mean), tensor(covariance)).log_prob


def assert_posterior(result, mean, covariance, tolerance):
    """Both moments are right, in units of the posterior's own standard deviations."""
    mean, covariance = np.array(mean), np.array(covariance)
    std = covariance.diagonal() ** 0.5
    assert abs((result.posterior.mean.numpy() - mean) / std).max() < tolerance
    error = result.posterior.covariance.numpy() - covariance
    assert abs(error / np.outer(std, std)).max() < tolerance


@pytest.fixture(scope="module")
def narrow():
    """A tilted posterior whose 95% ellipse fills a thousandth of the prior."""
    mean, covariance = [0.3, 0.8], [[1e-4, 6e-5], [6e-5, 6.4e-5]]
    return hbq.log_evidence(gaussian(mean, covariance), SQUARE, budget=100), mean, covariance


def test_a_narrow_posterior_has_the_right_evidence_and_moments(narrow):
    result, mean, covariance = narrow
    assert float(result.mean) == near(0, abs=1e-3)
    assert_posterior(result, mean, covariance, 5e-3)


def test_draws_follow_a_narrow_posterior_and_are_distinct(narrow):
    result, mean, covariance = narrow
    draws = result.posterior.sample(4000).numpy()
    assert len(np.unique(draws, axis=0)) == 4000
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert min(stats.kstest(axis, "norm").pvalue for axis in whitened) > 1e-3
    assert stats.kstest((whitened**2).sum(0), "chi2", (2,)).pvalue > 1e-3


def test_draws_depend_on_their_seed_alone(narrow):
    posterior, state = narrow[0].posterior, torch.get_rng_state()
    assert torch.equal(posterior.sample(5, seed=3), posterior.sample(5, seed=3))
    assert not torch.equal(posterior.sample(5, seed=3), posterior.sample(5))
    assert torch.equal(torch.get_rng_state(), state)
    assert posterior.sample(0).shape == (0, 2)
    with pytest.raises(ValueError, match="n must be at least 0"):
        posterior.sample(-1)


@pytest.mark.parametrize(("dim", "std", "budget"), [(3, 0.5, 80), (2, 0.03, 120)])
def test_a_correlated_normal_prior_gives_the_conjugate_answer(dim, std, budget):
    prior, noise, datum = (np.eye(dim) + 1) / 2, std**2 * np.eye(dim), np.linspace(-0.5, 1, dim)
    result = hbq.log_evidence(
        gaussian(datum, noise), stats.multivariate_normal(np.zeros(dim), prior), budget=budget
    )
    evidence = stats.multivariate_normal(cov=prior + noise).logpdf(datum)
    assert float(result.mean) == near(evidence, abs=5e-3)
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.linalg.inv(noise))
    assert_posterior(result, covariance @ datum / std**2, covariance, 1e-2)


def test_a_gamma_prior_on_a_poisson_rate_gives_the_conjugate_answer():
    result = hbq.log_evidence(
        lambda x: td.Poisson(x).log_prob(tensor(7)), td.Gamma(2, 1), budget=48
    )
    assert float(result.mean) == near(stats.nbinom(2, 0.5).logpmf(7), abs=1e-5)
    assert_posterior(result, [9 / 2], [[9 / 4]], 1e-3)


def test_two_modes_keep_their_shares():
    modes = td.Normal(tensor([0.2, 0.7]), tensor([0.01, 0.03]))
    result = hbq.log_evidence(
        lambda x: (modes.log_prob(x) + tensor([0.25, 0.75]).log()).logsumexp(-1),
        td.Uniform(0, 1),
        budget=100,
    )
    variance = 0.25 * 0.75 * 0.5**2 + 0.25 * 0.01**2 + 0.75 * 0.03**2
    assert_posterior(result, [0.575], [[variance]], 2e-3)
    lower = result.posterior.sample(4000)[:, 0] < 0.4
    assert [float(half.double().mean()) for half in lower.chunk(2)] == near([0.25] * 2, abs=0.035)


def test_the_posterior_keeps_out_of_where_the_likelihood_is_zero():
    result = hbq.log_evidence(lambda x: (x < 0.25).double().log(), td.Uniform(0, 1), budget=100)
    assert_posterior(result, [1 / 8], [[1 / 192]], 1e-2)
    assert result.posterior.sample(2000).max() < 0.251


def test_the_epidemic_model_needs_no_shift():
    prior = [stats.uniform(0.1, 0.9), stats.uniform(0.01, 0.49)]
    result = hbq.log_evidence(problems.sir_log_likelihood, prior, budget=100)
    assert float(result.mean) == near(-7.008658, abs=5e-3)


@pytest.mark.parametrize("shift", [0.0, -1e6])
def test_rtol_is_the_relative_error_of_the_evidence(shift):
    # Without the shift log Z is zero, so a tolerance relative to it could never be met.
    scaled = shift - math.log(2 * math.exp(0.5) * stats.norm.cdf(-1))
    result = hbq.log_evidence(lambda x: scaled - x.abs(), NORMAL, rtol=1e-3)
    low, high = result.interval()
    assert result.converged
    assert high - low < 2e-3
    assert float(result.mean) == near(shift, abs=1e-3)


def test_a_likelihood_beyond_the_reach_of_the_prior_is_unresolved():
    result = hbq.log_evidence(td.Normal(12.0, 0.5).log_prob, NORMAL, budget=40, rtol=1e-2)
    low, high = result.interval()
    assert result.status is hbq.Status.UNRESOLVED
    assert low < stats.norm(0, 1.25**0.5).logpdf(12) < high


def test_a_likelihood_that_is_zero_everywhere_is_unresolved_and_has_no_posterior():
    result = hbq.log_evidence(lambda x: 0 * x - math.inf, NORMAL, budget=20)
    assert (result.mean, result.status) == (-math.inf, hbq.Status.UNRESOLVED)
    with pytest.raises(ValueError, match="no positive likelihood"):
        _ = result.posterior


def test_gradients_reach_the_likelihood_and_the_prior():
    datum, mean, std = parameter(1.5), parameter(0.5), parameter(2.0)
    result = hbq.log_evidence(td.Normal(datum, 1).log_prob, td.Normal(mean, std), budget=40)
    exact = td.Normal(mean, (1 + std**2).sqrt()).log_prob(datum)
    found, expected = (torch.autograd.grad(z, (datum, mean, std)) for z in (result.mean, exact))
    assert torch.stack(found).tolist() == near(expected, rel=1e-3)


def test_a_box_gives_the_logarithm_of_its_share_of_the_evidence():
    result = hbq.log_evidence(lambda x: x, NORMAL, budget=32)
    share = result.integral_over(-math.inf, 0).mean - result.mean
    assert float(share) == near(stats.norm.logcdf(-1), abs=1e-4)
    with pytest.raises(ValueError, match="no logarithm"):
        result.integral_over(1, 0)


def test_only_one_evidence_has_a_posterior():
    several = hbq.log_evidence(lambda x: x * tensor([1, 2]), NORMAL, budget=32)
    assert several.mean.tolist() == near([0.5, 2], abs=1e-4)
    for result in (several, hbq.expectation(torch.exp, NORMAL, budget=8)):
        with pytest.raises(AttributeError, match="log_evidence"):
            _ = result.posterior
