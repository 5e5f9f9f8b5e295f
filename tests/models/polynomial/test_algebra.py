"""The polynomials, their kernel, its likelihood and its integrals, against dense references."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.testing import assert_close

from tests.core_cases import cube, gauss_rule, profiled
from tests.surrogate_cases import near, points, tensor
from torch_hbq import Box
from torch_hbq.coordinates.charts import read_distribution
from torch_hbq.coordinates.marginals import AxisLaws, unit_of
from torch_hbq.models.polynomial.basis import Basis
from torch_hbq.models.polynomial.fitting import Targets, _log_likelihood
from torch_hbq.models.polynomial.gp import PolynomialGP, Scaling
from torch_hbq.models.polynomial.hyperparameters import NUGGET, Hyperparameters
from torch_hbq.models.polynomial.integral import integral_of


def laws_of(*distributions):
    chart = read_distribution("inputs", list(distributions)).chart
    return AxisLaws(chart), chart


def test_uniform_and_normal_axes_get_legendre_and_hermite_polynomials():
    laws, _ = laws_of(stats.uniform(2, 5), stats.lognorm(0.4))
    x, z = torch.linspace(0, 1, 9).double(), torch.linspace(-3, 3, 9).double()
    found = Basis.of(laws.rules(cube(2)), 5)(laws.variables(torch.stack([x, unit_of(z)], 1)))
    for n in range(1, 6):
        legendre = math.sqrt(2 * n + 1) * tensor(special.eval_legendre(n, 2 * x.numpy() - 1))
        hermite = tensor(special.eval_hermitenorm(n, z.numpy())) / math.sqrt(math.factorial(n))
        assert_close(found[:, :, n - 1], torch.stack([legendre, hermite]), atol=1e-6, rtol=0)


def test_a_law_with_three_values_has_two_polynomials():
    laws, _ = laws_of(stats.binom(2, 0.3))
    rules = laws.rules(cube(1))
    (features,) = Basis.of(rules, 4)(rules.variables)
    gram = features.T @ (tensor(stats.binom(2, 0.3).pmf([0, 1, 2]))[:, None] * features)
    assert_close(gram, torch.diag(tensor([1, 1, 0, 0])))


@pytest.mark.parametrize(
    "law",
    [
        stats.triang(0.3),
        stats.laplace(1, 2),
        stats.gumbel_r(),
        stats.gamma(0.5),
        stats.poisson(40),
    ],
    ids=lambda law: law.dist.name,
)
def test_the_rules_give_a_laws_moments(law):
    laws, chart = laws_of(law)
    nodes, weights, _ = laws.rules(cube(1))
    x = chart.from_unit(nodes)
    assert [(weights * x**k).sum().item() for k in (0, 1, 2)] == near(
        [1, law.moment(1), law.moment(2)], rel=1e-8
    )


def parameters(dim, seed=0):
    start = Hyperparameters.initial(dim).vector
    vector = start + 0.3 * np.random.default_rng(seed).normal(size=len(start))
    vector[NUGGET] = -6
    return Hyperparameters(vector)


def random_targets(noise=None, round_off=1e-30):
    draws = torch.randn(3, 30, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return Targets(draws[..., :5].contiguous(), draws[0, :, 5], noise, round_off)


def test_the_likelihood_is_that_of_a_dense_sum_of_products():
    targets, own = random_targets(), parameters(3)
    spectrum, features = own.spectrum(targets.features), targets.features
    dense = spectrum.offset + own.nugget(spectrum) * torch.eye(30, dtype=torch.float64)
    for ratios, scale in zip(spectrum.ratios, spectrum.scales, strict=True):
        series = torch.einsum("jpm,jm,jqm->jpq", features, ratios[:, 0], features)
        dense = dense + scale * ((1 + series).prod(0) - 1)
    expected = profiled(targets.values, dense).item()
    assert _log_likelihood(own, targets)[0] == near(expected, abs=0.01)
    gp = PolynomialGP.conditioned(None, Scaling(False, 1.0, 0.0, 1.0), targets, own)
    assert gp.log_likelihood == near(expected, rel=1e-9)


@pytest.mark.parametrize(
    "options", [{}, {"round_off": 1.0}, {"noise": torch.linspace(0.01, 0.1, 30).double()}]
)
def test_the_gradient_is_that_of_finite_differences(options):
    targets, vector = random_targets(**options), parameters(3).vector

    def value(step):
        return _log_likelihood(Hyperparameters(vector + step), targets)[0]

    expected = [(value(step) - value(-step)) / 2e-5 for step in 1e-5 * np.eye(len(vector))]
    assert _log_likelihood(Hyperparameters(vector), targets)[1] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("logarithmic", [False, True])
@pytest.mark.parametrize("corners", [[[0, 0], [1, 1]], [[0.2, 0.1], [0.7, 0.6]]])
def test_an_integral_is_that_of_the_surrogate(logarithmic, corners):
    (laws, _), X = laws_of(stats.uniform(), stats.uniform()), points(25, 2)
    basis, values = Basis.of(laws.rules(cube(2)), 8), (3 * X[:, 0] + (2 * X.prod(-1)).sin()).exp()
    scaling = Scaling.of(values, logarithmic, 1e-15)
    targets = Targets(basis(laws.variables(X)), scaling.targets(values), None, 1e-30)
    gp, box = (
        PolynomialGP.conditioned(basis, scaling, targets, parameters(2)),
        Box(*tensor(corners)),
    )
    nodes, weights = gauss_rule(box, 20)
    expected = weights @ scaling.values(gp.mean_at(basis(laws.variables(nodes))))[0]
    found = integral_of(gp, laws.rules(box), 2**14)
    assert found.mean.item() == near(expected.item(), rel=2e-4 if logarithmic else 1e-9)
    assert abs(found.mean - expected) <= 6 * math.sqrt(found.rule_variance) + 1e-9
