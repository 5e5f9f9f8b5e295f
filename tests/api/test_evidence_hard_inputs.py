"""Posteriors that trip integrators: one or more of each kind, with the default method."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as td

import torch_hbq as hbq
from tests.evidence_cases import (
    Conjugate,
    assert_mostly_right,
    assert_right,
    bell,
    budget_for,
    cube,
)
from tests.surrogate_cases import near, tensor

SQUARE = td.Uniform(torch.zeros(2), torch.ones(2))


def runs(log_likelihood, prior, **options):
    return lambda seed: hbq.log_evidence(log_likelihood, prior, seed=seed, **options)


def test_a_posterior_that_fills_a_trillionth_of_the_prior_is_found():
    model = Conjugate(6)
    assert math.sqrt(np.linalg.det(model.noise)) / 10**6 < 1e-12
    assert_right(model.run(), model.log_z, 1e-3)


def test_a_strongly_correlated_posterior_is_whitened():
    normal = td.MultivariateNormal(torch.zeros(3).double(), 0.99 + 0.01 * torch.eye(3).double())
    prior, log_z = cube(3, 10)
    assert_right(hbq.log_evidence(normal.log_prob, prior), log_z, 0.01)


def forbidden_beyond_the_diagonal(mark):
    return lambda X: bell(X, (0.4, 0.5), 0.08).where(X.sum(1) < 1, mark)


def test_a_huge_negative_number_marks_a_forbidden_region():
    log_z = math.log(2 * math.pi * 0.08**2) + stats.norm.logcdf(0.1 / (0.08 * 2**0.5))
    assert log_z == near(-3.4223, abs=1e-4)
    assert_mostly_right(runs(forbidden_beyond_the_diagonal(-1e100), SQUARE), log_z, 0.03)


@pytest.mark.parametrize("method", ["default", "paper"])
def test_each_such_mark_acts_exactly_as_minus_infinity(method):
    first, *others = (
        hbq.log_evidence(forbidden_beyond_the_diagonal(mark), SQUARE, budget=60, method=method)
        for mark in (-math.inf, -1e10, -1e300)
    )
    for result in others:
        assert torch.equal(result.X, first.X)
        assert result.mean == first.mean


@pytest.mark.parametrize("shift", [-1e9, 1e9])
def test_a_log_likelihood_needs_no_shift(shift):
    model = Conjugate(3)
    result = hbq.log_evidence(lambda X: model.log_likelihood(X) + shift, model.prior)
    assert_right(result, model.log_z + shift, 1e-2)


@pytest.mark.parametrize(
    "log_likelihood",
    [
        lambda X: -1e300 * X.square().sum(1),
        lambda X: 1.7e308 * X[:, 0].tanh(),
        lambda X: -(40 * X).exp().sum(1),
        lambda X: 1e300 + 0 * X[:, 0],
    ],
)
@pytest.mark.parametrize("dim", [1, 3])
def test_no_finite_log_likelihood_overflows(log_likelihood, dim):
    result = hbq.log_evidence(log_likelihood, td.Normal(torch.zeros(dim), 1), budget=60)
    assert result.mean.isfinite() or result.status is hbq.Status.UNRESOLVED
    assert not torch.stack([result.mean, result.std]).isnan().any()


@pytest.mark.parametrize("seed", range(4))
def test_mirror_modes_are_both_found_on_every_seed(seed):
    def log_likelihood(X):
        return bell(X, (1.4, -0.6), 0.08).logaddexp(bell(X, (-1.4, 0.6), 0.08))

    one = stats.norm(0, math.hypot(1.2, 0.08)).logpdf([1.4, -0.6]).sum()
    log_z = math.log(2 * 2 * math.pi * 0.08**2) + one
    assert log_z == near(-5.5294, abs=1e-4)
    result = hbq.log_evidence(log_likelihood, td.Normal(torch.zeros(2), 1.2), seed=seed)
    assert_right(result, log_z, 0.05)


def test_each_of_two_unlike_modes_gets_a_leaf_and_its_share():
    centres, widths, shares = ((2, -1, 0.5), (-1, 1.5, -2)), (0.1, 0.25), (0.3, 0.7)

    def log_likelihood(X):
        parts = zip(centres, widths, shares, strict=True)
        logs = [td.Normal(tensor(c), w).log_prob(X).sum(1) + math.log(s) for c, w, s in parts]
        return torch.stack(logs).logsumexp(0)

    prior, log_z = cube(3, 5)
    results = assert_mostly_right(runs(log_likelihood, prior), log_z, 0.01)
    result = min(results, key=lambda each: abs(each.mean - log_z))
    holders = {
        place
        for centre in map(tensor, centres)
        for place, leaf in enumerate(result.leaves)
        if hbq.Box(leaf.lower, leaf.upper).contains(centre[None])
    }
    assert len(holders) == 2
    assert (result.posterior.sample(4000)[:, 0] > 0.5).double().mean() == near(0.3, abs=0.03)


def test_many_narrow_modes_give_the_right_answer_or_say_so():
    times = torch.arange(1, 26).double() ** 1.5
    data = (2 * math.pi * 0.213 * times).sin()

    def log_likelihood(X):
        return -2 * ((2 * math.pi * X * times).sin() - data).square().sum(1)

    for seed in range(4):
        result = hbq.log_evidence(log_likelihood, td.Uniform(0, 1), seed=seed)
        if result.status is not hbq.Status.UNRESOLVED:
            assert_right(result, -7.2033, 0.1)


def normalised(log_density, dim, tolerance):
    """A normalised likelihood under a wide uniform prior has that prior's density as evidence."""
    prior, log_z = cube(dim, 60)
    assert_mostly_right(runs(log_density, prior, budget=budget_for(dim)), log_z, tolerance)


def test_a_curved_ridge_is_followed():
    def banana(X):
        ridge = td.Normal(X[:, 0].square() - 3, 0.3).log_prob(X[:, 1])
        return ridge + td.Normal(0, 1).log_prob(X[:, [0, 2]]).sum(1)

    normalised(banana, 3, 0.02)


def test_heavy_tails_are_counted():
    student = stats.multivariate_t([3, -7, 1], [[0.04, 0.03, 0], [0.03, 0.04, 0], [0, 0, 0.01]], 3)
    normalised(lambda X: np.atleast_1d(student.logpdf(X.numpy())), 3, 0.02)


def test_a_funnel_is_integrated_beyond_its_neck():
    def funnel(X):
        scale = (X[:, :1] / 2).exp()
        return td.Normal(0, 1.5).log_prob(X[:, 0]) + td.Normal(2, scale).log_prob(X[:, 1:]).sum(1)

    normalised(funnel, 4, 0.03)


def test_mass_against_a_bound_is_counted():
    rates = tensor([3, 40, 500])
    log_z = float(-(10 * rates).log().sum())
    prior = td.Uniform(torch.zeros(3), 10)
    assert_mostly_right(runs(lambda X: -X @ rates, prior), log_z, 0.01)


def test_a_plateau_with_soft_sides_is_integrated():
    def log_likelihood(X):  # flat within 1 of the centre
        return -((X - 2).abs() - 1).relu().square().sum(1) / (2 * 0.5**2)

    prior, log_density = cube(3, 20)
    log_z = log_density + 3 * math.log(2 + 0.5 * math.sqrt(2 * math.pi))
    assert_mostly_right(runs(log_likelihood, prior), log_z, 0.05)


def test_a_parameter_that_the_data_ignore_keeps_its_prior():
    prior = [stats.norm(0, 10), stats.gamma(3), stats.uniform(2, 5)]
    result = hbq.log_evidence(lambda X: td.Normal(4, 0.05).log_prob(X[:, 0]), prior)
    assert_right(result, stats.norm(0, math.hypot(10, 0.05)).logpdf(4), 2e-3)
    assert result.posterior.mean[1:].tolist() == near([3, 4.5], abs=0.02)


def test_a_slanted_wall_through_the_posterior_is_located():
    normal = td.Normal(tensor([1, 2, -1]), 0.1)
    prior, log_density = cube(3, 5)

    def log_likelihood(X):
        return normal.log_prob(X).sum(1).where(X.sum(1) < 2.05, -math.inf)

    log_z = log_density + stats.norm.logcdf(0.05 / (0.1 * 3**0.5))
    assert_mostly_right(runs(log_likelihood, prior), log_z, 0.03)


def test_a_ring_that_no_frame_suits_is_split():
    def log_likelihood(X):
        ring = td.Normal(2, 0.3).log_prob(X[:, :2].norm(dim=1)) - math.log(2 * math.pi * 2)
        return ring + td.Normal(0, 0.5).log_prob(X[:, 2])

    prior, log_z = cube(3, 8)
    results = assert_mostly_right(runs(log_likelihood, prior, budget=350), log_z, 0.1)
    assert max(len(result.leaves) for result in results) > 1


@pytest.mark.parametrize("noise", [1.0, "fit"])
def test_a_noisy_logistic_regression_is_right_to_four_tenths(noise):
    generator = np.random.default_rng(0)
    features = generator.normal(size=(150, 5)) + generator.normal(size=(150, 1))
    chances = special.expit(features @ generator.normal(0, 0.7, 5))
    signed = features * np.where(generator.random(150) < chances, 1, -1)[:, None]

    def exact(X):
        return special.log_expit(X @ signed.T).sum(1)

    # The reference is importance sampling, from a proposal that adapts over a few rounds.
    mean, covariance, prior = np.zeros(5), np.eye(5), stats.norm(np.zeros(5), 5)
    for _ in range(5):
        proposal = stats.multivariate_t(mean, covariance, 8, seed=generator)
        X = proposal.rvs(20_000)
        logs = exact(X) + prior.logpdf(X).sum(1) - proposal.logpdf(X)
        weights = special.softmax(logs)
        mean, covariance = weights @ X, np.cov(X.T, aweights=weights) + 1e-3 * np.eye(5)

    def noisy(X):
        return exact(X) + generator.normal(size=len(X))

    run = runs(noisy, prior, budget=500, noise=noise, numpy=True)
    assert_mostly_right(run, special.logsumexp(logs) - math.log(len(X)), 0.4)


def test_a_run_that_is_still_climbing_is_unresolved_and_says_what_it_needs():
    result = Conjugate(10).run(budget=45)
    assert result.status is hbq.Status.UNRESOLVED
    assert "still climbing" in repr(result)
    assert "10 parameters usually need 600" in result.advice


def needle(X):
    """A likelihood that is flat but for a peak which no search could find."""
    return bell(X, (3, -2, 1), 0.01).clamp_min(-60)


def test_a_likelihood_that_looks_constant_is_unresolved():
    result = hbq.log_evidence(needle, cube(3, 5)[0], budget=60, rtol=0.1)
    assert (result.status, result.num_evaluations) == (hbq.Status.UNRESOLVED, 60)
    assert "one value at all points" in result.advice


def test_start_leads_to_a_peak_that_no_search_would_find():
    prior, log_density = cube(3, 5)
    log_z = log_density + 3 * math.log(0.01 * math.sqrt(2 * math.pi))
    results = assert_mostly_right(runs(needle, prior, start=[3.02, -2.01, 1]), log_z, 0.02)
    assert results[0].X[0].tolist() == near([3.02, -2.01, 1])


def test_several_starts_each_get_a_climb():
    centres = [(3, -2, 1), (0.5, 4, -3), (-4, -4, 2)]

    def log_likelihood(X):
        return (
            torch.stack([bell(X, centre, 0.05) for centre in centres]).logsumexp(0).clamp_min(-80)
        )

    prior, log_density = cube(3, 5)
    log_z = log_density + math.log(3) + 3 * math.log(0.05 * math.sqrt(2 * math.pi))
    run = runs(log_likelihood, prior, budget=400, start=np.array(centres) + 0.03)
    assert_mostly_right(run, log_z, 0.05)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ([0.5, 0.0, 0.0], r"start must have shape \(n, 2\)"),
        ([2.0, 0.0], "start, .* lies outside"),
        ([0.5, math.nan], "start, .* lies outside"),
        ([0.5, 30.0], "widen the prior"),
        ({"a": 0.5}, "prior's names"),
        ("here", "start must hold real numbers"),
    ],
)
def test_a_bad_start_is_refused_before_any_evaluation(start, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hbq.log_evidence(pytest.fail, [td.Uniform(0, 1), td.Normal(0, 1)], start=start)


def test_a_start_on_a_bound_moves_inside():
    run = hbq.DistributionIntegrator(SQUARE, logarithmic=True, start=[0, 0.25])
    first = run.ask()[0]
    assert 0 < first[0] < 0.01
    assert first[1] == 0.25


def test_the_flanks_of_a_very_narrow_peak_are_not_taken_for_marks():
    prior, log_z = td.Normal(torch.zeros(3), 1e4), 3 * stats.norm(0, 1e4).logpdf(3)
    likelihood = td.Normal(tensor([3, 3, 3]), 0.01)
    assert_right(hbq.log_evidence(lambda X: likelihood.log_prob(X).sum(1), prior), log_z, 0.01)


def test_a_small_allowed_ball_around_a_start_is_measured():
    def ball(X):
        return ((X - 0.3).norm(dim=1) < 0.05).double().log()

    run = runs(ball, td.Uniform(torch.zeros(3), 1), start=[0.3] * 3, budget=300)
    assert_mostly_right(run, math.log(4 / 3 * math.pi * 0.05**3), 0.3)


def test_two_modes_are_unresolved_if_the_method_may_not_split():
    def mirrored(X):
        return bell(X, (0.3,) * 3, 0.05).logaddexp(bell(X, (-0.3,) * 3, 0.05))

    method = replace(hbq.Method.default(), split_test=None)
    result = hbq.log_evidence(mirrored, td.Normal(torch.zeros(3), 1), budget=160, method=method)
    assert result.status is hbq.Status.UNRESOLVED
    assert "split_test" in result.advice


def test_a_model_of_very_few_points_is_not_confident():
    likelihood, log_z = (
        td.Normal(tensor([0.3] * 3), 0.05),
        3 * stats.norm(0, 1.0025**0.5).logpdf(0.3),
    )
    run = runs(lambda X: likelihood.log_prob(X).sum(1), td.Normal(torch.zeros(3), 1), budget=40)
    for result in map(run, range(8)):
        assert result.status == "unresolved" or abs(result.mean - log_z) < 6 * result.std


def test_four_modes_that_explain_all_values_are_resolved():
    def squares(X):  # the data cannot tell the signs of the first two parameters
        return bell(torch.cat([X[:, :2].abs(), X[:, 2:]], 1), (1.5, 1, -0.5), 0.1)

    one = stats.norm(0, math.hypot(2, 0.1)).logpdf([1.5, 1, -0.5]).sum()
    log_z = math.log(4) + 3 * math.log(0.1 * math.sqrt(2 * math.pi)) + one
    results = assert_mostly_right(
        runs(squares, td.Normal(torch.zeros(3), 2), budget=400), log_z, 0.1
    )
    assert any(result.status is not hbq.Status.UNRESOLVED for result in results)
