"""The maps from the unit cube, checked without any surrogate."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import torch_hbq as hbq
from tests.surrogate_cases import near, parameter, points, tensor
from torch_hbq.coordinates.charts import read_distribution
from torch_hbq.coordinates.domain import Domain

INF = math.inf
COVARIANCE = [[2.0, -0.75], [-0.75, 0.5]]


class Logistic(td.Distribution):
    """A user's own distribution, with nothing but an inverse CDF."""

    def __init__(self):
        super().__init__(validate_args=False)

    def icdf(self, value):
        return 1 + value.logit()


def transformed(base, *transforms):
    return td.TransformedDistribution(base, list(transforms))


# Each with its mean and variance, from a table of distributions.
MARGINALS = {
    "uniform": (td.Uniform(-1, 3), 1, 4 / 3),
    "normal": (td.Normal(40, 2), 40, 4),
    "log_normal": (td.LogNormal(1, 0.5), math.exp(1.125), math.expm1(0.25) * math.exp(2.25)),
    "exponential": (td.Exponential(4), 1 / 4, 1 / 16),
    "gamma": (td.Gamma(3, 2), 3 / 2, 3 / 4),
    "inverse_gamma": (td.InverseGamma(9, 2), 1 / 4, 1 / 112),
    "chi2": (td.Chi2(5), 5, 10),
    "beta": (td.Beta(2, 6), 1 / 4, 1 / 48),
    "student": (td.StudentT(10, 1, 2), 1, 5),
    "fisher": (td.FisherSnedecor(4, 20), 10 / 9, 2 * 400 * 22 / (4 * 18**2 * 16)),
    "gumbel": (td.Gumbel(1, 2), 1 + 2 * np.euler_gamma, 4 * math.pi**2 / 6),
    "half_normal": (td.HalfNormal(2), 2 * math.sqrt(2 / math.pi), 4 * (1 - 2 / math.pi)),
    "laplace": (td.Laplace(1, 2), 1, 8),
    "pareto": (td.Pareto(2, 9), 9 / 4, 9 / 112),
    "weibull": (td.Weibull(3, 2), 1.5 * math.sqrt(math.pi), 9 * (1 - math.pi / 4)),
    "kumaraswamy": (td.Kumaraswamy(1, 3), 1 / 4, 3 / 80),
    "falling": (transformed(td.Exponential(1), td.AffineTransform(1, -2)), -1, 4),
    "inverted": (transformed(td.LogNormal(1, 2), td.ExpTransform().inv), 1, 4),
    "own": (Logistic(), 1, math.pi**2 / 3),
    "scipy_uniform": (stats.uniform(2, 6), 5, 3),
    "scipy_gamma": (stats.gamma(3, scale=2), 6, 12),
    "scipy_arcsine": (stats.beta(0.5, 0.5), 1 / 2, 1 / 8),
    "scipy_variable": (stats.Normal(mu=1, sigma=3), 1, 9),
}
LIMITS = [(2, INF), (-INF, -2), (-INF, INF), (1e6, INF), ([0, -INF, 1], [INF, INF, 4])]


def domain_of(distribution):
    return Domain.of_law(read_distribution("distribution", distribution))


def rule(domain, count):
    """The midpoint rule on the unit cube, as points and weights in the user's units."""
    axis = (torch.arange(count, dtype=torch.float64) + 0.5) / count
    unit = torch.cartesian_prod(*[axis] * domain.dim).reshape(-1, domain.dim)
    X = domain.from_unit(unit)
    return X, domain.measure * domain.weight(X) / len(unit)


@pytest.mark.parametrize("name", MARGINALS)
def test_a_chart_carries_the_moments_of_its_distribution(name):
    distribution, mean, variance = MARGINALS[name]
    X, weights = rule(domain_of(distribution), 2000)
    moments = weights @ (X - mean) ** torch.arange(3)
    assert moments.tolist() == near([1, 0, variance], rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("distribution", "twin"),
    [(td.Cauchy(1, 2), stats.cauchy(1, 2)), (td.HalfCauchy(2), stats.halfcauchy(0, 2))],
)
def test_a_heavy_upper_tail_keeps_its_digits(distribution, twin):
    X = domain_of(distribution).from_unit(tensor([[0.5], [0.999]]))
    assert twin.sf(X[:, 0]).tolist() == near(stats.norm.sf([0, 7.984]).tolist(), rel=1e-10)


@pytest.mark.parametrize(
    ("distribution", "covariance"),
    [
        (td.MultivariateNormal(tensor([1, -2]), tensor(COVARIANCE)), COVARIANCE),
        (stats.multivariate_normal([1, -2], COVARIANCE), COVARIANCE),
        (
            td.LowRankMultivariateNormal(tensor([1, -2]), tensor([[1], [2]]), tensor([1, 1])),
            [[2, 2], [2, 5]],
        ),
        (td.Independent(td.Normal(tensor([1, -2]), tensor([1, 3])), 1), [[1, 0], [0, 9]]),
        (td.Normal(torch.tensor([1.0, -2.0]), 2), [[4, 0], [0, 4]]),
        (stats.norm([1, -2], [1, 3]), [[1, 0], [0, 9]]),
        ([td.Exponential(1), stats.norm(-2, 3)], [[1, 0], [0, 9]]),
    ],
)
def test_vectors_and_lists_give_several_axes(distribution, covariance):
    X, weights = rule(domain_of(distribution), 40)
    centred = X - tensor([1, -2])
    assert (weights @ centred).tolist() == near([0, 0], abs=1e-9)
    assert torch.allclose(centred.T * weights @ centred, tensor(covariance), atol=1e-9)


@pytest.mark.parametrize(
    ("lower", "upper", "expected"),
    [(1, INF, 0.25), (-INF, 1, 0.75), (-INF, INF, 1), (INF, -1, -0.75), (INF, -INF, -1)],
)
def test_infinite_limits_leave_out_no_tail(lower, upper, expected):
    X, weights = rule(Domain(lower, upper), 4000)
    assert float(weights @ (1 / math.pi / (1 + X[:, 0] ** 2))) == near(expected)


@pytest.mark.parametrize(
    "domain",
    [Domain(*limits) for limits in LIMITS]
    + [domain_of(MARGINALS[name][0]) for name in ("normal", "gamma", "falling", "own")],
)
def test_both_directions_rise_agree_and_have_the_right_derivative(domain):
    unit = (0.25 + points(6, domain.dim) / 2).sort(0).values.requires_grad_()
    X = domain.from_unit(unit)
    assert (X.diff(dim=0) > 0).all()
    assert torch.allclose(domain.to_unit(X), unit, rtol=0, atol=1e-10)
    assert torch.autograd.gradcheck(domain.from_unit, unit, eps=1e-5)
    for function in (domain.to_unit, domain.weight):
        assert torch.autograd.gradcheck(function, X.detach().requires_grad_())


@pytest.mark.parametrize(
    "domain", [Domain(*limits) for limits in LIMITS] + [domain_of(m[0]) for m in MARGINALS.values()]
)
def test_the_faces_of_the_cube_give_finite_points_strictly_inside(domain):
    faces = tensor([[0], [1]]).expand(2, domain.dim)
    X = domain.from_unit(faces)
    assert ((domain.lower < X) & (domain.upper > X)).all()
    assert domain.weight(X).isfinite().all()
    assert torch.equal(domain.to_unit(torch.stack([domain.lower, domain.upper])), faces)


def test_a_distribution_is_left_as_it_was_and_later_changes_do_not_reach_the_run():
    normal = td.Normal(tensor(1.0), tensor(2.0))
    domain = domain_of(normal)
    normal.loc += 5
    assert float(domain.from_unit(tensor([[0.5]]))) == 1
    single = td.LogNormal(0.0, 1.0)
    domain_of(single)
    assert single.base_dist.loc.dtype == torch.float32


@pytest.mark.parametrize(
    ("distribution", "error", "message"),
    [
        (td.VonMises(0.0, 1.0), TypeError, "no inverse CDF"),
        (stats.gamma, TypeError, "frozen"),
        (td.Normal, TypeError, "torch.distributions object"),
        ([0, 1], ValueError, "every input of distribution is fixed"),
        ([], ValueError, "at least one"),
        (stats.norm(0, -1), ValueError, "valid parameters"),
        (td.Uniform(0, INF), ValueError, "valid parameters"),
        (td.Normal(torch.zeros(2, 3), 1), ValueError, r"shape \(2, 3\)"),
        (td.MultivariateNormal(torch.zeros(4, 2), torch.eye(2)), ValueError, r"shape \(4, 2\)"),
        (stats.norm(np.zeros((2, 3))), ValueError, "numbers or vectors"),
        (stats.multivariate_normal([0, 0], np.ones((2, 2)), True), ValueError, "positive definite"),
        (td.Pareto(parameter(1.0), 3.0), ValueError, "no gradient"),
        (
            transformed(td.Exponential(1), td.AffineTransform(parameter(1.0), 1)),
            ValueError,
            "no gr",
        ),
    ],
)
def test_an_unusable_distribution_is_refused_before_any_evaluation(distribution, error, message):
    with pytest.raises(error, match=message):
        hbq.expectation(pytest.fail, distribution)


def test_limits_and_points_must_be_numbers():
    with pytest.raises(ValueError, match="NaN"):
        hbq.integrate(pytest.fail, 0, math.nan)
    with pytest.raises(ValueError, match="outside the limits"):
        hbq.from_data([1.0, INF], [1.0, 0.0], 0, INF)
