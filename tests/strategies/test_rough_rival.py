import math
from dataclasses import replace

import pytest
import torch

from tests.core_cases import midpoints, profiled, tree_of
from torch_hbq import integrate
from torch_hbq.kernels import RBF, Matern
from torch_hbq.models.fit_problem import Effort
from torch_hbq.models.fitting import fit
from torch_hbq.models.leaf import leaves_of
from torch_hbq.problems import make
from torch_hbq.strategies import Cut, Memo, RoughRival

# Four points below the cut, with a gap around 0.25, and sixteen above it.
FEW = torch.tensor([0.01, 0.1, 0.4, 0.49], dtype=torch.float64)
X = torch.cat([FEW, 0.5 + midpoints(16).flatten() / 2]).unsqueeze(1)
Y = (9 * X[:, 0]).sin()
HALVES = [Cut(0, 0.5)]


@pytest.fixture(autouse=True)
def _no_graph():
    with torch.no_grad():
        yield


def halves(X):
    """Two RBF leaves of a sine, with the scores that their fixed lengthscales earn."""
    tree = tree_of(X, (9 * X[:, 0]).sin(), HALVES, kernel=RBF())
    for node in tree.leaves():
        own = node.leaf.fit
        problem = replace(own.problem, starts=(own.hypothesis,), effort=Effort.KEEP)
        (node.model,) = leaves_of(fit([problem]))
    return tree


def test_the_doubt_is_the_rivals_squared_error_times_its_probability():
    tree = halves(X)
    small = tree.leaves()[0]
    x, y, problem = 2 * FEW, Y[:4], small.leaf.fit.problem

    def rival(length):
        correlation = (-(x - x.unsqueeze(1)).abs() / length).exp()
        prior = problem.log_prior(torch.tensor([length]).log().numpy())[0]
        embedding = length * (2 - (-x / length).exp() - ((x - 1) / length).exp())
        total = 2 * length * (1 - length * (1 - math.exp(-1 / length)))
        weights = torch.linalg.solve(correlation, embedding)
        scale = y @ torch.linalg.solve(correlation, y) / len(y)
        variance = scale * (total - weights @ embedding)
        return float(profiled(y, correlation) + prior), weights @ y / 2, variance / 4

    score, mean, variance = max(rival(length) for length in (0.1, 0.5, 2.5))
    probability = 1 / (1 + math.exp(small.leaf.fit.score - score))
    assert 0.05 < probability < 0.95
    unit = math.exp(tree.log_scale)
    expected = probability * (variance + (mean - unit * tree.figures(small)[0]) ** 2)
    (doubt,) = RoughRival().review(tree, Memo())
    assert doubt.node is small
    assert unit**2 * doubt.variance == pytest.approx(float(expected), rel=1e-4)


def test_its_probe_falls_into_the_largest_gap():
    (doubt,) = RoughRival().review(halves(X), Memo())
    (probe,) = doubt.probes
    assert float(probe.point) == pytest.approx(0.25, abs=0.05)
    assert probe.gain == doubt.variance > 0


def test_a_smooth_leaf_clears_itself_with_a_few_more_points():
    def doubt(count):
        nodes = torch.cat([midpoints(count).view(-1, 1) / 2, X[4:]])
        return RoughRival().review(halves(nodes), Memo())[0].variance

    assert doubt(10) < 1e-6 * doubt(4)


def test_whole_domains_large_leaves_and_rough_ones_are_left_alone():
    assert RoughRival().review(tree_of(X[:4], Y[:4], kernel=RBF()), Memo()) == []
    assert RoughRival(per_axis=3).review(tree_of(X, Y, HALVES, kernel=RBF()), Memo()) == []
    assert RoughRival().review(tree_of(X, Y, HALVES, kernel=Matern(0.5)), Memo()) == []


@pytest.mark.parametrize("seed", [0, 11])
def test_a_sliver_of_a_rough_path_is_not_starved(seed):
    problem = make("piecewise_gp_1d", seed)
    result = integrate(problem.f, problem.lower, problem.upper, budget=400, seed=seed)
    assert abs(float(result.mean) - problem.integral) < 4 * float(result.std) < 0.05


@pytest.mark.parametrize("per_axis", [0, -1, 2.5])
def test_the_size_must_be_a_positive_count(per_axis):
    with pytest.raises((TypeError, ValueError), match="per_axis"):
        RoughRival(per_axis)
