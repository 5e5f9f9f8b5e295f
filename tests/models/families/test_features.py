"""The family of features: its likelihood against dense algebra, and whole runs."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

import torch_hbq as hbq
from torch_hbq.models.features import terms
from torch_hbq.models.features.kernel import Feature, FeatureKernel
from torch_hbq.models.features.likelihood import Candidate
from torch_hbq.models.features.search import search
from torch_hbq.support.sampling import Sampler

X = Sampler(2, 0, torch.device("cpu")).sobol(20)
Y = (5 * X[:, 0]).sin() + X[:, 1] ** 2
BACKGROUND = Feature(terms.Background(2), np.array([-1.0, -0.5, -1.0, -2.5]))
PLAIN = terms.Peak, terms.Pole, terms.Face, terms.Wave, terms.Ridge, terms.Rings
TERMS = [*(kind(2) for kind in PLAIN), terms.Pole(2, (0, 1)), terms.Front(2, 2)]


def some(term):
    drawn = np.random.default_rng(0).uniform(0.55, 0.9, term.table.shape[1])
    return Feature(term, drawn)


@pytest.mark.parametrize("term", TERMS, ids=repr)
def test_the_likelihood_is_that_of_the_kernel(term):
    features = [BACKGROUND, some(term)]
    matrix = FeatureKernel(features, X).gram(X, X).numpy()
    scale = Y.numpy() @ np.linalg.solve(matrix, Y.numpy()) / len(Y)
    expected = multivariate_normal(cov=scale * matrix).logpdf(Y.numpy())
    assert Candidate(features, X, Y).log_likelihood == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("term", TERMS, ids=repr)
def test_the_gradient_is_that_of_finite_differences(term):
    def score(parameters):
        first, second = np.split(parameters, [4])
        return Candidate([Feature(BACKGROUND.term, first), Feature(term, second)], X, Y).score

    candidate = Candidate([BACKGROUND, some(term)], X, Y)
    at, steps = candidate.parameters, 1e-5 * np.eye(len(candidate.parameters))
    expected = [(score(at + step) - score(at - step)) / 2e-5 for step in steps]
    assert candidate._slopes[0] == pytest.approx(expected, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("name", ["fast_wave_2d", "two_scales_2d"])
def test_features_beat_a_gauss_rule_of_as_many_points(name):
    problem = hbq.problems.make(name, 1)
    nodes, weights = (torch.from_numpy(each) for each in np.polynomial.legendre.leggauss(10))
    values = problem.f(torch.cartesian_prod(nodes, nodes) / 2 + 0.5).view(10, 10)
    gauss = abs(float(weights @ values @ weights) / 4 - problem.integral)
    result = hbq.integrate(problem.f, problem.lower, problem.upper, budget=100)
    assert abs(float(result.mean) - problem.integral) < min(gauss / 5, 5 * float(result.std))


@pytest.mark.parametrize(
    ("f", "kind"),
    [
        (lambda X: (1 + X[:, 1]) / (1 - X[:, 0]) ** 0.3, terms.Face),
        (lambda X: (X[:, 0] ** 2 + 2 * X[:, 1] ** 2) ** -0.35, terms.Pole),
        (lambda X: 1 / (1 + 50 * (X[:, 0] - 0.7 * X[:, 1]) ** 2), None),
    ],
)
def test_a_search_finds_a_shape_that_explains_the_values(f, kind):
    X = Sampler(2, 0, torch.device("cpu")).sobol(64)
    found = search((), X, f(X), 1.0)
    assert found.misfit < 1e-2
    assert kind is None or kind in [type(term) for term, _ in found.features]
