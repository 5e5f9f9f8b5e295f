"""The priors on lengthscales, and what a fit recovers from data of known origin."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from tests.core_cases import midpoints, problem_of, profiled
from tests.surrogate_cases import near, points, tensor
from torch_hbq.coordinates.observations import Observations
from torch_hbq.kernels import RBF, Matern, PerAxis
from torch_hbq.models.fit_problem import Effort
from torch_hbq.models.fitting import fit
from torch_hbq.models.leaf import leaves_of
from torch_hbq.strategies import AnchoredLogNormal, PenalisedComplexity
from torch_hbq.warps import Identity, Log, SquareRoot

ORDERS = (Matern(0.5), Matern(1.5), Matern(2.5), RBF())


def normal(count, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(count))


def sample_path(kernel, lengthscale, X, seed=0):
    matrix = kernel.with_lengthscale(tensor(lengthscale)).gram(X, X).detach()
    factor = torch.linalg.cholesky(matrix + 1e-13 * torch.eye(len(X)))
    return Observations(X, factor @ normal(len(X), seed))


@pytest.mark.parametrize(("threshold", "probability"), [(0.1, 0.025), (2.0, 0.6)])
def test_penalised_complexity_puts_its_probability_below_its_threshold(threshold, probability):
    prior = PenalisedComplexity(threshold, probability)

    def mass(end):
        return integrate.quad(lambda x: np.exp(prior.log_density(x, 0.0)[0]), -20, end)[0]

    assert mass(math.log(threshold)) / mass(60) == near(probability)


def test_the_anchored_prior_is_log_normal_around_its_anchor():
    x, anchor = np.array([-3.0, 0.2, 1.0]), np.array([0.5, -1.0, 1.0])
    density, _ = AnchoredLogNormal(0.7).log_density(x, anchor)
    expected = stats.norm.logpdf(x, anchor, 0.7) - stats.norm.logpdf(0, 0, 0.7)
    assert density.tolist() == near(expected.tolist(), abs=1e-12)


@pytest.mark.parametrize("thin", [False, True])
def test_the_order_and_the_lengthscale_of_a_sample_path_are_recovered(thin):
    X = points(192, 1)
    fits = fit([problem_of(sample_path(k, 0.1, X), ORDERS, thin=thin) for k in ORDERS])
    assert [found.hypothesis.kernels for found in fits] == [(kernel,) for kernel in ORDERS]
    assert [found.size for found in fits] == [192] * 4
    lengths = [found.hypothesis.log_lengthscale[0] for found in fits]
    assert lengths == near([math.log(0.1)] * 4, abs=0.8)


def test_each_axis_may_get_its_own_order():
    data = sample_path(PerAxis([ORDERS[0], ORDERS[-1]]), [2.0, 0.3], points(100, 2))
    free, tied = fit([problem_of(data, ORDERS, order_per_axis=each) for each in (True, False)])
    rough, smooth = map(ORDERS.index, free.hypothesis.kernels)
    assert rough == 0 < smooth
    assert len(set(tied.hypothesis.kernels)) == 1


def test_each_axis_may_get_its_own_lengthscale():
    data = sample_path(ORDERS[2], [0.15, 1.5], points(100, 2))
    free, tied = fit([problem_of(data, ORDERS[2:3], lengthscale_per_axis=b) for b in (True, False)])
    assert free.hypothesis.log_lengthscale.tolist() == near(np.log([0.15, 1.5]).tolist(), abs=0.5)
    assert np.ptp(tied.hypothesis.log_lengthscale) == near(0, abs=1e-12)
    assert (free.num_parameters, tied.num_parameters) == (3, 2)


def test_the_fit_reaches_the_maximum_of_a_dense_posterior_on_a_fine_grid():
    data = sample_path(ORDERS[1], 0.23, points(40, 1))
    (found,) = fit([problem_of(data, ORDERS[1:2])])

    def score(log):
        matrix = ORDERS[1].with_lengthscale(tensor(math.exp(log))).gram(data.X, data.X).detach()
        return float(profiled(data.Y, matrix)) + PenalisedComplexity().log_density(log, 0)[0]

    assert found.score == near(score(found.hypothesis.log_lengthscale[0]), abs=1e-5)
    assert found.score > max(map(score, np.linspace(-4, 1, 60))) - 0.5


def test_the_warp_under_which_the_values_are_gaussian_is_chosen():
    path, warps = sample_path(ORDERS[1], 0.1, points(128, 1)), (Identity(), Log(), SquareRoot())
    positive = path.Y - path.Y.min() + 0.3
    values = (positive, -1e9 * (2 * path.Y).exp(), positive.square())
    fits = fit([problem_of(replace(path, Y=Y), ORDERS[1:2], warps, None, True) for Y in values])
    assert tuple(found.hypothesis.warp for found in fits) == warps


def test_the_noise_is_recovered_when_fitted_and_kept_when_known():
    X = midpoints(120)
    Y, ones = 50 * (5 * X[:, 0]).sin() + 2 * normal(120), torch.ones_like(X[:, 0])
    fitted, known = (
        Observations(X, Y, noise=ones, fit_noise=True),
        Observations(X, Y, noise=3 * ones),
    )
    leaves = leaves_of(fit([problem_of(data, ORDERS) for data in (fitted, known)]))
    first, second = (leaf.gp.noise.sqrt().item() * math.exp(leaf.log_scale) for leaf in leaves)
    assert (first, second) == (near(2, rel=0.2), near(3))


def test_the_effort_limits_how_far_a_fit_moves_from_its_start():
    problem = problem_of(sample_path(ORDERS[2], 0.1, points(64, 1)), ORDERS)
    start = replace(fit([problem])[0].hypothesis, kernels=ORDERS[1:2], log_lengthscale=np.zeros(1))
    efforts = (Effort.KEEP, Effort.TUNE, Effort.SEARCH)
    kept, tuned, searched = fit([replace(problem, starts=(start,), effort=e) for e in efforts])
    assert kept.hypothesis.log_lengthscale.tolist() == [0]
    assert kept.hypothesis.kernels == tuned.hypothesis.kernels == ORDERS[1:2]
    assert kept.score < tuned.score < searched.score


def test_unrelated_problems_are_fitted_together_as_they_are_alone():
    cases = [(ORDERS[0], 20, 1), (ORDERS[2], 45, 2), (ORDERS[1], 30, 2), (ORDERS[3], 25, 3)]
    problems = [problem_of(sample_path(k, 0.4, points(n, d)), ORDERS) for k, n, d in cases]
    alone = [fit([problem])[0].score for problem in problems]
    assert [found.score for found in fit(problems)] == near(alone, abs=0.02)
