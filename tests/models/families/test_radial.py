"""The radial GP: its integrals, where it takes over, and what it leaves alone."""

import math
from dataclasses import replace
from statistics import geometric_mean

import pytest
import torch
from torch.testing import assert_close

import torch_hbq as hbq
from tests.core_cases import (
    context_of,
    cube,
    default_without,
    gauss_rule,
    leaf_of,
    profiled,
    tree_of,
)
from tests.surrogate_cases import near, points, tensor
from torch_hbq.coordinates.observations import Observations
from torch_hbq.kernels import RBF, Matern
from torch_hbq.kernels.radial import ORDERS, RadialBank
from torch_hbq.models import Edges, Features, Radial
from torch_hbq.models.leaf import leaves_of
from torch_hbq.strategies import Calibration, Doubt, GreedyRefinement, Memo, RadialEstimate

# The families that learn an edge would take these leaves first.
DEFAULT, WITHOUT = default_without(Edges, Features), default_without(Edges, Features, Radial)


def radial_models(leaves):
    """The family's models, where they win."""
    return [
        model if model is not None and Radial().margin(model, leaf) > 0 else None
        for leaf, model in zip(leaves, Radial().fit(leaves), strict=True)
    ]


def kink(X):
    return (X.sum(-1) - 0.8).abs()


# Twice the integral over the corner below the kink, plus the mean of x + y - 0.8.
KINK_INTEGRAL = 0.8**3 / 3 + 0.2


def jump(X):
    return (X.sum(-1) > 0.8).double()


def matern(r, order):
    return (-r).exp() * (1 + r if order == 1.5 else 1)


def leaf_on(f, size=60, kernel=None):
    X = points(size, 2)
    return leaf_of(Observations(X, f(X)), kernel or Matern(0.5), constant_mean=True)


@pytest.mark.parametrize(("lengthscales", "nodes"), [([0.5, 1.5], 300), ([0.5, 0.7, 3.0], 70)])
def test_the_mixture_gives_the_integrals_of_a_dense_rule(lengthscales, nodes):
    dim, units = len(lengthscales), tensor(lengthscales)
    X, (grid, weights) = points(4, dim), gauss_rule(cube(dim), nodes)
    bank, boxes = RadialBank(ORDERS, [lengthscales] * 2, X), hbq.Box(0 * X[:2], 0 * X[:2] + 1)
    prepared = bank.points(X.expand(2, -1, -1))
    # The difference of two uniform points has a triangular density on each axis.
    triangular = weights * (2 * (1 - grid)).prod(-1)
    for row, order in enumerate(ORDERS):
        gram = matern(((X[:, None] - X) / units).norm(dim=-1), order)
        embedding = matern(((X[:, None] - grid) / units).norm(dim=-1), order) @ weights
        variance = matern((grid / units).norm(dim=-1), order) @ triangular
        assert_close(bank.gram(prepared, prepared)[row], gram)
        assert_close(bank.mean_embedding(prepared, boxes)[row], embedding, rtol=3e-7, atol=0)
        assert_close(bank.box_variance(boxes)[row], variance, rtol=1e-7, atol=0)


@torch.no_grad()
def test_a_jump_gets_the_rougher_order_and_a_kink_the_smoother():
    models = radial_models([leaf_on(jump, 100), leaf_on(kink, 100)])
    assert [model.single.processes[0].radial_order for model in models] == [0.5, 1.5]


@torch.no_grad()
def test_it_stays_out_where_a_product_kernel_is_right_or_the_points_are_few():
    along_axes = leaf_on(lambda X: (X - 0.4).abs().prod(-1), kernel=Matern(1.5))
    smooth = leaf_on(lambda X: X.sum(-1).sin(), kernel=RBF())
    assert radial_models([along_axes, smooth, leaf_on(kink, 20)]) == [None] * 3


@torch.no_grad()
@pytest.mark.parametrize(("lead", "taken"), [(0.4, True), (0.6, False)])
def test_it_does_not_unseat_a_gp_that_is_clearly_more_likely(lead, taken):
    leaf = leaf_on(lambda X: 50 * kink(X))
    X, Y = leaf.data.X, leaf.data.Y
    dense = profiled(Y - Y.mean(), matern(2 * torch.cdist(X, X), 1.5) + 1).item()
    (leaf,) = leaves_of([replace(leaf.fit, log_likelihood=dense + lead * len(X))])
    assert (radial_models([leaf])[0] is not None) == taken


@torch.no_grad()
def test_leaves_of_unlike_size_get_together_what_they_get_alone():
    sizes = (56, 60, 64)
    together = radial_models([leaf_on(kink, size) for size in sizes])
    for size, found in zip(sizes, together, strict=True):
        (alone,) = radial_models([leaf_on(kink, size)])
        assert found.figures[:2] == near(alone.figures[:2], rel=1e-6)


@torch.no_grad()
@pytest.mark.parametrize("unit", [1, -1e3])
def test_the_released_calibration_has_the_estimate_and_the_variance_of_dense_refits(unit):
    X = points(40, 2)
    Y, (grid, rule) = unit * kink(X), gauss_rule(cube(2), 200)
    tree = tree_of(X, Y, kernel=Matern(0.5), constant_mean=True)
    gram, centred = matern(2 * torch.cdist(X, X), 1.5) + 1, Y - Y.mean()
    weights = torch.linalg.solve(gram, matern(2 * torch.cdist(X, grid), 1.5) @ rule + 1)
    errors = torch.stack(
        [
            centred[k] - gram[k, rest] @ torch.linalg.solve(gram[rest][:, rest], centred[rest])
            for k, rest in enumerate(~torch.eye(len(X), dtype=torch.bool))
        ]
    )
    (doubt,) = RadialEstimate().review(tree, Memo())
    (mean, variance), scale = tree.figures(tree.root), math.exp(tree.log_scale)
    assert scale * (mean + doubt.shift) == near((Y.mean() + weights @ centred).item(), rel=1e-6)
    # Four hyperparameters are charged five points each.
    expected = (weights * errors).square().sum().item() * (1 + 20 / 39)
    assert scale**2 * variance * doubt.inflation == near(expected, rel=1e-3)


@torch.no_grad()
def test_it_draws_points_to_an_oblique_kink():
    (leaf,) = radial_models([leaf_on(kink)])
    plain, radial = (
        kink(GreedyRefinement(radial=radial).propose(leaf, 9, context_of(leaf.data.X))).median()
        for radial in (False, True)
    )
    assert radial < 0.75 * plain


def test_it_narrows_the_error_bar_at_an_oblique_kink_and_that_holds():
    with_it, without = (
        [hbq.integrate(kink, [0, 0], [1, 1], budget=128, seed=s, method=method) for s in range(4)]
        for method in (DEFAULT, WITHOUT)
    )
    errors = [[abs(r.mean.item() - KINK_INTEGRAL) for r in runs] for runs in (with_it, without)]
    widths = [geometric_mean(r.std.item() for r in runs) for runs in (with_it, without)]
    assert widths[0] < widths[1] / 1.5
    assert all(error < 3 * r.std for error, r in zip(errors[0], with_it, strict=True))


@pytest.fixture(scope="module")
def oblique():
    X = points(100, 2)
    result = hbq.from_data(X, kink(X), [0, 0], [1, 1], method=replace(DEFAULT, split_test=None))
    assert result.leaves[0].kernel == "Radial Matern(3/2)"
    return result


@pytest.mark.parametrize("corner", [[1, 1], [0.3, 0.9]])
def test_integrals_are_those_of_the_models_mean(oblique, corner):
    nodes, weights = gauss_rule(hbq.Box(tensor([0, 0]), tensor(corner)), 120)
    means = oblique.model.posterior(nodes.unsqueeze(1)).mean.flatten()
    assert oblique.integral_over(0, corner).mean.item() == near((means @ weights).item(), rel=1e-6)
    assert oblique.integral_over(0, 1).mean.item() == near(oblique.mean.item(), rel=1e-12)


def test_its_gp_and_its_model_agree_and_have_gradients(oblique):
    new, largest = points(3, 2, seed=5).requires_grad_(), oblique.Y.max()
    gp, model = oblique.leaves[0].gp.posterior(new), oblique.model.posterior(new)
    assert_close(largest * gp.mean, model.mean)
    own, widened = (each.distribution.covariance_matrix for each in (gp, model))
    assert_close(own / own[0, 0], widened / widened[0, 0], atol=1e-6, rtol=1e-5)
    assert torch.autograd.gradcheck(lambda X: oblique.model.posterior(X).variance, new)


def test_a_limits_gradient_is_the_integral_of_the_model_over_that_face(oblique):
    upper, (y, weights) = tensor([0.6, 1.0]).requires_grad_(), gauss_rule(cube(1), 200)
    oblique.integral_over(0, upper).mean.backward()
    face = torch.cat([torch.full_like(y, 0.6), y], 1).unsqueeze(1)
    expected = oblique.model.posterior(face).mean.flatten() @ weights
    assert upper.grad[0].item() == near(expected.item(), rel=1e-5)


@torch.no_grad()
def test_points_in_pairs_or_on_a_grid_get_no_radial_model():
    X, axis = points(64, 2), (torch.arange(8, dtype=torch.float64) + 0.5) / 8
    designs = X, torch.cat([X, 0.99 * X + 0.005]), torch.cartesian_prod(axis, axis)
    leaves = [leaf_of(Observations(X, kink(X)), Matern(0.5), constant_mean=True) for X in designs]
    assert [model is not None for model in radial_models(leaves)] == [True, False, False]


def test_the_tail_of_a_warped_leaf_takes_its_share_of_a_shift_by_mass():
    class Raise(Calibration):
        def review(self, tree, memo):
            return [Doubt(tree.root, shift=0.01 * tree.figures(tree.root)[0])]

    X, method = points(40, 2), replace(DEFAULT, calibration=[Raise()])
    result = hbq.from_data(X, (-12 * X.sum(-1)).exp(), [0, 0], [1, 1], method=method)
    tail = ((math.exp(-9.6) - math.exp(-12)) / 12) ** 2
    assert result.integral_over([0.8, 0.8], [1, 1]).mean.item() == near(1.01 * tail, rel=1e-3)
