"""The charts of a Dirichlet distribution and of a Gaussian copula."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import torch_hbq as hbq
from tests.coordinates.test_charts import domain_of, rule
from tests.surrogate_cases import near, parameter, points, tensor

ALPHA = [0.5, 2.0, 3.0]
MARGINALS = [stats.lognorm(0.5), td.Uniform(0, 2)]
COPULA = hbq.GaussianCopula(MARGINALS, [[1, 0.6], [0.6, 1]])


@pytest.mark.parametrize("distribution", [td.Dirichlet(tensor(ALPHA)), stats.dirichlet(ALPHA)])
def test_shares_have_the_moments_and_the_density_of_a_dirichlet(distribution):
    domain, exact = domain_of(distribution), stats.dirichlet(ALPHA)
    assert (domain.axes, domain.independent) == ([0, 1, None], False)
    X, weights = rule(domain, 40)
    assert X.sum(1).tolist() == near([1] * len(X), rel=1e-14)
    centred = X - tensor(exact.mean())
    assert torch.allclose(centred.T * weights @ centred, tensor(exact.cov()), atol=1e-9)
    assert float(domain.log_density(tensor([[0.2, 0.3, 0.5]]))) == near(exact.logpdf([0.2, 0.3]))
    assert domain.supports(tensor([[0.2, 0.3, 0.5], [0.2, 0.3, 0.4]])).tolist() == [True, False]


def test_a_copula_keeps_its_marginals_and_correlates_their_scores():
    X, weights = rule(domain_of(COPULA), 40)
    z = torch.stack([X[:, 0].log() / 0.5, torch.special.ndtri(X[:, 1] / 2)], 1)
    assert torch.allclose(z.T * weights @ z, tensor([[1, 0.6], [0.6, 1]]), atol=1e-8)
    assert (weights @ X).tolist() == near([math.exp(0.125), 1])


def test_a_copula_of_normals_has_the_density_of_a_multivariate_normal():
    copula = hbq.GaussianCopula([stats.norm(1, 2), stats.norm()], [[1, -0.5], [-0.5, 1]])
    X, exact = points(5, 2), stats.multivariate_normal([1, 0], [[4, -1], [-1, 1]])
    assert domain_of(copula).log_density(X).tolist() == near(exact.logpdf(X).tolist())


@pytest.mark.parametrize("distribution", [stats.dirichlet(ALPHA), COPULA])
def test_both_directions_agree_and_boxes_hold_their_points(distribution):
    domain, unit = domain_of([2.5, distribution]), 0.3 + 0.4 * points(20, 2)
    X = domain.from_unit(unit)
    assert torch.allclose(domain.to_unit(X), unit, rtol=0, atol=1e-10)
    lower, upper = domain.chart.image(tensor([[0.3, 0.3], [0.7, 0.7]]))
    assert ((lower <= X) & (upper >= X)).all()
    assert torch.equal(domain.chart.variables(unit).argsort(0), unit.argsort(0))


def test_a_copula_without_correlation_is_independent():
    assert domain_of(hbq.GaussianCopula(MARGINALS, np.eye(2))).independent
    assert not domain_of(COPULA).independent


@pytest.mark.parametrize(
    ("marginals", "correlation", "message"),
    [
        (MARGINALS, [[1, 0.5], [0.4, 1]], "symmetric"),
        (MARGINALS, [[2, 0.5], [0.5, 2]], "ones on its diagonal"),
        (MARGINALS, [[1, 1], [1, 1]], "positive definite"),
        (MARGINALS, [[1, 1.2], [1.2, 1]], "positive definite"),
        (MARGINALS, np.eye(3), r"shape \(2, 2\)"),
        (MARGINALS, 0.5, r"shape \(2, 2\)"),
        (MARGINALS, [[1, math.nan], [math.nan, 1]], "finite"),
        (MARGINALS, [[1, 0], [0]], "matrix of numbers"),
        ([stats.norm(), stats.poisson(2)], np.eye(2), "continuous"),
        ([stats.norm(), 1.0], np.eye(2), "continuous"),
        ([stats.dirichlet([1, 1])], np.eye(2), "one variable"),
        ([td.Normal(parameter(0.0), 1)], np.eye(1), "no gradient"),
    ],
)
def test_an_unusable_copula_is_refused(marginals, correlation, message):
    with pytest.raises(ValueError, match=message):
        hbq.GaussianCopula(marginals, correlation)
