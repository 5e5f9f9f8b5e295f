"""The charts of truncations and mixtures."""

import math

import pytest
import torch
from scipy import integrate, stats
from torch import distributions as td

from tests.coordinates.test_charts import domain_of
from tests.surrogate_cases import near, tensor

GUMBEL = stats.gumbel_r(1013, 558)


def mixture(weights, components):
    return td.MixtureSameFamily(td.Categorical(tensor(weights)), components)


def blend(*parts):
    return lambda x: sum(weight * part.pdf(x) for weight, part in parts)


BIMODAL = blend((0.3, stats.norm(-2, 0.5)), (0.7, stats.norm(3, 1)))
# Each with its density, and a lower limit for integrating that.
DERIVED = {
    "normal": (stats.truncate(stats.Normal(), 0, 2), stats.truncnorm(0, 2).pdf, 0),
    "far_tail": (stats.truncate(stats.Normal(), 9), stats.truncnorm(9, math.inf).pdf, 9),
    "gumbel": (
        stats.truncate(558 * stats.make_distribution(stats.gumbel_r)() + 1013, 500, 3000),
        lambda x: GUMBEL.pdf(x) / (GUMBEL.cdf(3000) - GUMBEL.cdf(500)),
        500,
    ),
    "normals": (mixture([0.3, 0.7], td.Normal(tensor([-2, 3]), tensor([0.5, 1]))), BIMODAL, -9),
    "scipy_normals": (
        stats.Mixture([0.5 * stats.Normal() - 2, stats.Normal() + 3], weights=[0.3, 0.7]),
        BIMODAL,
        -9,
    ),
    "twins": (mixture([0.5, 0.5], td.Normal(tensor([1, 1]), 1)), stats.norm(1).pdf, -9),
    "gammas": (
        mixture([0.9, 0.1], td.Gamma(tensor([2, 9]), 1)),
        blend((0.9, stats.gamma(2)), (0.1, stats.gamma(9))),
        0,
    ),
    "uniforms": (
        mixture([0.4, 0.6], td.Uniform(tensor([0, 2]), tensor([1, 3]), validate_args=False)),
        blend((0.4, stats.uniform(0, 1)), (0.6, stats.uniform(2, 1))),
        0,
    ),
}


@pytest.mark.parametrize("name", DERIVED)
def test_points_have_the_probability_of_their_scores_below_them(name):
    distribution, density, start = DERIVED[name]
    domain, z = domain_of(distribution), tensor([-4, -0.7, 0.1, 2.5])
    unit = (z.unsqueeze(1) + 8) / 16
    X = domain.from_unit(unit)
    below = [integrate.quad(density, start, x, points=[1, 2])[0] for x in X[:, 0].tolist()]
    assert below == near(stats.norm.cdf(z).tolist(), rel=1e-5)
    assert torch.allclose(domain.to_unit(X), unit, rtol=0, atol=1e-9)
    assert domain.log_density(X).exp().tolist() == near(density(X[:, 0].numpy()).tolist())
    faces = domain.from_unit(tensor([[0], [1]]))
    assert ((domain.lower < faces) & (faces < domain.upper)).all()


@pytest.mark.filterwarnings("ignore:::scipy")
@pytest.mark.parametrize("ends", [(2, 3), (0.6, 0.4)])
def test_a_truncation_that_leaves_nothing_is_refused(ends):
    with pytest.raises(ValueError, match="empty support"):
        domain_of(stats.truncate(stats.Uniform(a=0, b=1), *ends))


def test_a_mixture_of_several_variables_is_refused():
    components = td.MultivariateNormal(torch.eye(2), torch.eye(2))
    with pytest.raises(ValueError, match="one variable"):
        domain_of(mixture([0.5, 0.5], components))
