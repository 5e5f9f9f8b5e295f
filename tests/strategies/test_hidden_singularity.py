import math

import pytest
import torch

from tests.core_cases import cube, gauss_rule, tree_of
from tests.surrogate_cases import points
from torch_hbq.kernels import RBF, Chebyshev, Matern
from torch_hbq.strategies import Cut, HiddenSingularity, Memo

GRID = gauss_rule(cube(2), 7)[0]


@pytest.fixture(autouse=True)
def _no_graph():
    with torch.no_grad():
        yield


def root_on_a_face(X, kernel):
    return tree_of(X, X[:, 0].sqrt() * (1 + X[:, 1]), kernel=kernel)


def dense_changes(X, Y, kernel):
    """The squared changes of a GP's integral on the unit square, from dense solves."""
    nodes, weights = gauss_rule(cube(2), 40)

    def integral(kept):
        coefficients = torch.linalg.solve(kernel(X[kept]).to_dense(), Y[kept])
        return float(weights @ kernel(nodes, X[kept]).to_dense() @ coefficients)

    whole = integral(slice(None))
    return max(
        sum((integral(column != value) - whole) ** 2 for value in column.unique()) for column in X.T
    )


@pytest.mark.parametrize("X", [points(20, 2), GRID, torch.cat([GRID[::2], points(5, 2)])])
def test_the_least_variance_sums_the_changes_as_each_slice_is_left_out(X):
    tree = root_on_a_face(X, Chebyshev(1))
    changes = dense_changes(X, tree.data.values.linear, tree.root.leaf.kernel)
    (doubt,) = HiddenSingularity(share=100).review(tree, Memo())
    variance = tree.figures(tree.root)[1] + doubt.variance
    assert variance == pytest.approx(100**2 * changes, rel=1e-4)


def test_the_least_variance_follows_the_volume_and_the_scale_of_each_leaf():
    X = torch.cat([GRID, GRID + torch.tensor([1, 0])]) / torch.tensor([2, 1])
    Y = (1 - X[:, 0]).sqrt() * (1 + X[:, 1])
    tree = tree_of(X, Y, [Cut(0, 0.5)], kernel=Chebyshev(1))
    doubts = HiddenSingularity(share=100).review(tree, Memo())
    for doubt, values in zip(doubts, Y.chunk(2), strict=True):
        changes = dense_changes(GRID, values / Y.max(), doubt.node.leaf.kernel)
        variance = tree.figures(doubt.node)[1] + doubt.variance
        assert variance == pytest.approx((100 * 0.5) ** 2 * changes, rel=1e-4, abs=0)


def test_it_covers_a_singular_face_that_the_gp_takes_for_a_pole():
    X = gauss_rule(cube(1), 16)[0]
    tree = tree_of(X, X[:, 0] ** -0.3, kernel=Chebyshev(1))
    mean, variance = (float(each) for each in tree.estimate()[:2])
    error = abs(mean - 1 / 0.7 / math.exp(tree.log_scale))
    (doubt,) = HiddenSingularity().review(tree, Memo())
    assert 5 * math.sqrt(variance) < error < 2 * math.sqrt(variance + doubt.variance)


@pytest.mark.parametrize("kernel", [RBF(), Chebyshev(2)])
def test_an_entire_kernel_keeps_its_error_bar_on_a_gauss_rule_but_not_on_scattered_points(kernel):
    def doubts(X):
        tree = tree_of(X, (9 * X[:, 0]).cos(), kernel=kernel, lengthscale=0.15)
        return HiddenSingularity(share=1e6).review(tree, Memo())

    assert not doubts(gauss_rule(cube(1), 12)[0])
    assert doubts(points(12, 1))


def test_a_rough_kernel_keeps_its_error_bar():
    assert HiddenSingularity(share=1e6).review(root_on_a_face(GRID, Matern(2.5)), Memo()) == []


def test_it_never_narrows_an_error_bar():
    assert HiddenSingularity(share=1e-9).review(root_on_a_face(GRID, Chebyshev(1)), Memo()) == []


@pytest.mark.parametrize("share", [0, -1, math.nan])
def test_the_share_must_be_positive(share):
    with pytest.raises(ValueError, match="share"):
        HiddenSingularity(share)
