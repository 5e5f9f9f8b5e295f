"""The charts of discrete inputs, checked against SciPy's probabilities."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

from tests.coordinates.test_charts import domain_of
from tests.surrogate_cases import near, tensor
from torch_hbq.coordinates.cells import Cells

LISTED = stats.rv_discrete(values=([-1.5, 0.1, 2, 7], [0.2, 0.5, 0, 0.3]))
COUNTS = td.MixtureSameFamily(td.Categorical(tensor([0.3, 0.7])), td.Poisson(tensor([0, 20])))
# Each with its probability mass function.
DISCRETE = {
    "bernoulli": (td.Bernoulli(logits=tensor(0.0)), stats.bernoulli(0.5).pmf),
    "categorical": (td.Categorical(tensor([1, 0, 3])), lambda x: (1 + x) / 4),
    "binomial": (td.Binomial(10, tensor(0.3)), stats.binom(10, 0.3).pmf),
    "poisson": (td.Poisson(400.0), stats.poisson(400).pmf),
    "geometric": (td.Geometric(0.25), lambda x: 0.25 * 0.75**x),
    "negative_binomial": (td.NegativeBinomial(2, 0.25), lambda x: (x + 1) * 0.75**2 * 0.25**x),
    "mixture": (COUNTS, lambda x: 0.3 * (x == 0) + 0.7 * stats.poisson(20).pmf(x)),
    "scipy_randint": (stats.randint(-3, 997), lambda x: 0 * x + 1e-3),
    "scipy_geometric": (stats.geom(0.01), lambda x: 0.01 * 0.99 ** (x - 1)),
    "scipy_listed": (LISTED, lambda x: np.array([0.2, 0.5, 0.3])),
    "scipy_shifted": (LISTED(loc=1), lambda x: LISTED.pmf((x - 1).round(9))),
    "scipy_variable": (stats.make_distribution(stats.poisson)(mu=3.0), stats.poisson(3).pmf),
}


@pytest.mark.parametrize("name", DISCRETE)
def test_each_value_has_a_cell_of_its_probability_and_lies_in_the_middle(name):
    distribution, pmf = DISCRETE[name]
    domain = domain_of(distribution)
    edges = torch.cat([tensor([0]), domain.chart.steps[0], tensor([1])])
    unit = ((edges[1:] + edges[:-1]) / 2).unsqueeze(1)
    X, below = domain.from_unit(unit), stats.norm.cdf(16 * edges - 8)
    assert (X.diff(dim=0) > 0).all()
    assert torch.equal(domain.chart.variables(unit), X)
    assert np.diff(below).tolist() == near(pmf(X[:, 0].numpy()).tolist(), rel=1e-9, abs=1e-14)
    middles = stats.norm.cdf(16 * domain.to_unit(X)[:, 0] - 8)
    assert middles.tolist() == near(((below[1:] + below[:-1]) / 2).tolist(), abs=1e-14)
    assert torch.equal(domain.from_unit(domain.to_unit(X)), X)
    assert domain.supports(X).all()
    assert not domain.supports(X + 0.25).any()


def test_a_value_beyond_the_reach_is_in_the_support_and_on_the_face():
    domain = domain_of(stats.poisson(4))
    X = tensor([[50], [1000], [1000.5], [-1]])
    assert domain.supports(X).tolist() == [True, True, False, False]
    assert domain.to_unit(X[:2]).tolist() == [[1], [1]]


def test_a_vector_gives_an_axis_for_each_entry_that_can_vary():
    domain = domain_of([td.Bernoulli(tensor([0.5, 1, 0.25])), 7, stats.norm()])
    assert (domain.axes, domain.dim, domain.num_columns) == ([0, None, 1, None, 2], 3, 5)
    assert domain.from_unit(tensor([[0.1, 0.9, 0.5]])).tolist() == [[0, 1, 1, 7, 0]]
    assert domain.independent


def test_limits_include_the_values_on_them():
    chart = domain_of(stats.binom(10, 0.3)).chart
    corners = chart.preimage(tensor([[2], [4.5]]))
    assert stats.norm.cdf(16 * corners[:, 0] - 8).tolist() == near(stats.binom.cdf([1, 4], 10, 0.3))
    assert chart.image(corners).tolist() == [[2], [4]]


def test_cells_come_in_the_order_of_their_probabilities():
    laws = [stats.binom(3, 0.2), stats.bernoulli(0.65)]
    domain = domain_of(laws)
    expected = sorted(
        itertools.product(range(4), range(2)),
        key=lambda x: -math.prod(law.pmf(k) for law, k in zip(laws, x, strict=True)),
    )
    for count in (3, 8, 100):
        X = domain.from_unit(Cells(domain.chart.steps).likeliest(count))
        assert list(map(tuple, X.tolist())) == expected[:count]


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (stats.randint(3, 3), "empty support"),
        (stats.poisson(-1), "invalid parameters"),
        (stats.randint(0, 10**9), "values at most"),
        (stats.bernoulli(np.full((2, 2), 0.5)), "numbers or vectors"),
        (math.nan, "finite real number"),
        (tensor(1.0).requires_grad_(), "no gradient in a fixed input"),
    ],
)
def test_an_unusable_input_is_refused_by_its_name(distribution, message):
    with pytest.raises(ValueError, match=rf"distribution\['bolts'\].*{message}"):
        domain_of({"load": stats.norm(), "bolts": distribution})
