import math
from dataclasses import replace

import pytest
import torch

from tests.core_cases import MATERN, gauss_rule, midpoints, tree_of
from tests.surrogate_cases import near, points, tensor
from torch_hbq.kernels import RBF, Matern
from torch_hbq.models import Leaf
from torch_hbq.models.gp_batch import GPBatch
from torch_hbq.recombination import IndependentSum, TreeConditioning
from torch_hbq.strategies import Cut
from torch_hbq.warps import Log

CUTS = (Cut(0, 0.4), Cut(1, 0.7))
X = points(24, 2)
Y = -50 * (3 * X.sum(-1)).exp() * (5 * X[:, 1]).cos()


def dense_integrals(node, boxes, kernel):
    """A node's prior covariance of integrals, and their posterior, in the user's units."""
    kernel = kernel.with_lengthscale(0.5 * node.box.width)
    rules = [gauss_rule(box, 12) for box in boxes]
    nodes, weights = torch.cat([r[0] for r in rules]), torch.block_diag(*(r[1] for r in rules))
    X, Y = node.data.X, node.data.Y
    inverse, cross = kernel.gram(X, X).inverse(), weights @ kernel.gram(nodes, X)
    outputscale, prior = Y @ inverse @ Y / len(Y), weights @ kernel.gram(nodes, nodes) @ weights.T
    posterior = outputscale * (prior - cross @ inverse @ cross.T)
    return outputscale * prior, cross @ inverse @ Y, posterior.diagonal()


def dense_estimate(node, conditioned):
    if not node.children:
        return dense_integrals(node, [node.box], RBF())[1:]
    parts = [dense_estimate(child, conditioned) for child in node.children]
    means, variances = (torch.cat(column) for column in zip(*parts, strict=True))
    if not conditioned:
        return means.sum(0, True), variances.sum(0, True)
    prior, _, _ = dense_integrals(node, [child.box for child in node.children], RBF())
    gain = torch.linalg.solve(prior + variances.diag(), prior.sum(0))
    return (gain @ means)[None], (prior.sum() - gain @ prior.sum(0))[None]


def in_user_units(tree):
    mean, variance = tree.estimate()
    return [mean.item() * math.exp(tree.log_scale), variance.item() * math.exp(2 * tree.log_scale)]


@pytest.mark.parametrize("rule", [IndependentSum(), TreeConditioning()], ids=str)
def test_two_levels_recombine_as_dense_gaussians_do(rule):
    tree = tree_of(X, Y, CUTS, rule, kernel=RBF())
    expected = dense_estimate(tree.root, isinstance(rule, TreeConditioning))
    assert in_user_units(tree) == near(torch.cat(expected), rel=1e-6)


def test_a_warped_parent_has_no_prior_and_sums_its_children():
    conditioned, summed = (
        tree_of(X, Y.abs(), CUTS, rule, warp=Log()) for rule in (TreeConditioning(), None)
    )
    assert in_user_units(conditioned) == near(in_user_units(summed), rel=1e-12)


def test_calibration_inflates_shifts_and_adds_doubt():
    tree = tree_of(X, Y, CUTS)
    means, variances = tree.leaf_estimates()
    node = tree.leaves()[1]
    node.inflation, node.doubt, node.shift = 4.0, 1e-5, 0.25
    expected = [means.sum() + 0.25, variances.sum() + 3 * variances[1] + 1e-5]
    assert [t.item() for t in tree.estimate()] == near(expected)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_error_and_variance_fall_at_the_rates_of_the_corollary(nu):
    def measure(count):
        x = midpoints(count)
        values = (3 * x[:, 0]).exp() * (1 - 2 * (x[:, 0] > 0.5))
        tree = tree_of(x, values, [Cut(0, 0.5)], TreeConditioning(), kernel=Matern(nu))
        # The corollary is about fixed kernels, so the output scale must not follow the data.
        for node in tree.root.walk():
            single = GPBatch.conditioned([replace(node.leaf.process, outputscale=1.0)])
            node.model = Leaf(node.leaf.fit, single, node.leaf.integral.given(single))
        mean, variance = in_user_units(tree)
        return tensor([abs(mean - (2 * math.exp(1.5) - 1 - math.exp(3)) / 3), variance])

    error_rate, variance_rate = (measure(32) / measure(128)).log() / math.log(4)
    assert error_rate > nu + 0.5 - 0.1
    assert variance_rate.item() == near(2 * nu + 1, rel=0.12)


def test_points_are_routed_to_one_leaf_each():
    tree = tree_of(X, Y, CUTS, kernel=MATERN)
    queries = tensor([[0.4, 0.9], [0.5, 0.7], [0.5, 0.71], [-1.0, 0.5], [2.0, 2.0]])
    found = {tree.leaves().index(node): rows.tolist() for node, rows in tree.root.route(queries)}
    assert found == {0: [0, 3], 1: [1], 2: [2, 4]}


def test_neighbours_are_the_leaves_that_share_a_face():
    tree = tree_of(points(64, 2), points(64, 2)[:, 0], (*CUTS, Cut(0, 0.7)))
    number = tree.leaves().index
    found = {(number(low), number(high), axis) for low, high, axis in tree.neighbours()}
    assert found == {(0, 1, 0), (0, 2, 0), (1, 2, 1), (1, 3, 1), (2, 3, 0)}


def test_a_copy_is_left_alone_by_later_changes():
    tree = tree_of(X, Y, CUTS)
    snapshot, before = tree.copy(), in_user_units(tree)
    tree.leaves()[0].doubt = 1.0
    tree.root.children[1].branch(None, ())
    assert in_user_units(snapshot) == before != in_user_units(tree)
