"""Where and whether a leaf is split, and how that is revised."""

import math
from dataclasses import replace

import pytest
import torch

import torch_hbq as hbq
from tests.core_cases import STEP_INTEGRAL, midpoints, step, tree_of
from tests.surrogate_cases import near, points, tensor
from torch_hbq.coordinates.observations import Observations
from torch_hbq.kernels import RBF, Matern
from torch_hbq.strategies import (
    BIC,
    CoordinateSearch,
    Cut,
    GapSearch,
    MidpointSplit,
    Revision,
    SobolDesign,
    Split,
)

SMALL = hbq.Method(
    kernels=[Matern(0.5), Matern(2.5)],
    constant_mean=True,
    split_test=BIC(min_child_size=5, max_splits=1),
)


def leaves_of(X, f, method=SMALL, **parts):
    dim = X.shape[1]
    return hbq.from_data(X, f(X), [0] * dim, [1] * dim, method=replace(method, **parts)).leaves


def two_regimes(X):
    """A slow curve that turns into a fast wave at 0.6 on the last axis."""
    x = X[:, -1]
    return X[:, 0] / 10 + (40 * (x - 0.6)).sin() * (x > 0.6)


def staircase(X):
    return X[:, 0].exp() + (4 * X[:, 0]).floor()


@pytest.mark.parametrize("prescreen", [True, False])
@pytest.mark.parametrize("inherit_kernel", [True, False])
def test_the_coordinate_search_cuts_at_the_last_point_of_a_regime(inherit_kernel, prescreen):
    X = midpoints(30)
    low, high = leaves_of(X, two_regimes, split_search=CoordinateSearch(inherit_kernel, prescreen))
    assert low.upper.item() == high.lower.item() == near(X[X < 0.6].max())
    assert low.num_points + high.num_points == len(X) + 1


@pytest.mark.parametrize("prescreen", [True, False])
@pytest.mark.parametrize("inherit_kernel", [True, False])
def test_the_gap_search_cuts_midway_across_a_jump_and_shares_no_point(inherit_kernel, prescreen):
    X = points(20, 2)
    low, high = leaves_of(X, step, split_search=GapSearch(inherit_kernel, prescreen))
    x = X[:, 0]
    assert low.upper.tolist() == near([(x[x < 0.4].max() + x[x > 0.4].min()) / 2, 1])
    assert low.num_points + high.num_points == len(X)


@pytest.mark.parametrize("inherit_kernel", [True, False])
@pytest.mark.parametrize("axis", [0, 1])
def test_the_midpoint_split_halves_the_axis_of_the_jump(axis, inherit_kernel):
    def f(X):
        return X.sum(-1).sin() + (X[:, axis] > 0.5)

    low, _ = leaves_of(points(32, 2), f, split_search=MidpointSplit(inherit_kernel))
    assert low.upper.tolist() == [0.5 if each == axis else 1 for each in range(2)]


@pytest.mark.parametrize(
    "method", [hbq.Method.paper(), hbq.Method.default()], ids=["paper", "ours"]
)
def test_a_smooth_function_stays_whole(method):
    assert len(leaves_of(points(64, 2), lambda X: (3 * X.sum(-1)).sin(), method)) == 1


def test_bic_charges_each_cut_for_a_childs_parameters_and_its_position():
    tree = tree_of(points(20, 2), points(20, 2)[:, 0], [Cut(0, 0.5), Cut(1, 0.5)])
    parent = replace(tree.root.leaf.fit, log_likelihood=-7.0)
    children = tuple(replace(node.leaf.fit, log_likelihood=4.0) for node in tree.leaves())
    # Two lengthscales, an output scale and a position, twice.
    assert BIC(penalty=1.5).margin(Split(parent, children)) == near(19 - 1.5 * 4 * math.log(20))


@pytest.mark.parametrize(("dim", "multiplier"), [(1, 1), (2, 3)])
def test_the_face_penalty_applies_only_above_one_dimension(dim, multiplier):
    tree = tree_of(points(20, dim), points(20, dim)[:, 0], [Cut(0, 0.5)])
    parent = replace(tree.root.leaf.fit, log_likelihood=0.0)
    children = tuple(replace(node.leaf.fit, log_likelihood=0.0) for node in tree.leaves())
    margin = BIC(face_penalty=3).margin(Split(parent, children))
    assert margin == near(-multiplier * (dim + 2) / 2 * math.log(20))


def test_a_thinned_search_still_cuts_in_the_very_gap_of_a_jump():
    X = points(300, 2)
    low, _ = leaves_of(X, step, split_search=GapSearch(), thinned_search=True)
    x = X[:, 0]
    assert low.upper.tolist() == near([(x[x < 0.4].max() + x[x > 0.4].min()) / 2, 1])


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_a_point_on_the_cut_does_not_make_the_decision_depend_on_units(unit):
    X = midpoints(30)
    assert len(leaves_of(X, lambda X: unit * two_regimes(X))) == 2
    assert len(leaves_of(X, lambda X: unit * (9 * X[:, 0]).sin())) == 1


@pytest.mark.parametrize(
    ("options", "count"),
    [({}, 4), ({"max_splits": 2}, 3), ({"max_splits": 0}, 1), ({"penalty": 1e4}, 1)],
)
def test_children_are_split_recursively_up_to_the_cap(options, count):
    test = BIC(min_child_size=6, **options)
    leaves = leaves_of(midpoints(40), staircase, split_search=GapSearch(), split_test=test)
    assert len(leaves) == count
    assert {leaf.upper.item() for leaf in leaves} <= {0.25, 0.5, 0.75, 1}


def test_no_child_is_smaller_than_its_least_size():
    exact, larger = (
        leaves_of(midpoints(40), step, split_search=GapSearch(), split_test=test)
        for test in (BIC(min_child_size=11, per_axis=5), BIC(min_child_size=12, per_axis=5))
    )
    assert [leaf.num_points for leaf in exact] == [16, 24]
    assert min(leaf.num_points for leaf in larger) >= 17
    assert [BIC().least_size(dim) for dim in (1, 2, 3)] == [5, 25, 125]


@torch.no_grad()
@pytest.mark.parametrize(("slide", "expected"), [(True, 0.435), (False, 0.4)])
def test_a_cut_slides_past_the_points_that_the_other_side_explains(slide, expected):
    def f(X):
        return X[:, 0].exp() + 2 * (X[:, 0] > 0.43)

    X, new = midpoints(10), tensor([[0.41], [0.42]])
    tree = tree_of(X, f(X), [Cut(0, 0.4)], kernel=RBF(), lengthscale=2.0)
    cut = Revision(slide=slide).moved_cut(tree.root, Observations(new, f(new)))
    assert (cut.axis, cut.position) == (0, near(expected))


def test_sliding_cuts_and_seams_locate_a_jump_far_within_the_spacing():
    result = hbq.integrate(step, 0, 1, budget=64)
    assert min(abs(leaf.upper.item() - 0.4) for leaf in result.leaves) < 1e-5
    assert result.mean.item() == near(STEP_INTEGRAL, abs=1e-4)


@pytest.mark.parametrize(("regrow_after", "count"), [(2.0, 1), (None, 2)])
def test_a_split_of_an_undersampled_smooth_function_is_taken_back(regrow_after, count):
    def wave(X):
        return (32 * math.pi * X).sin() * (X - 0.5) + X

    revision, design = Revision(slide=False, regrow_after=regrow_after), SobolDesign(16)
    method = replace(SMALL, kernels=[RBF()], eager_splits=True, initial_design=design)
    method = replace(method, revision=revision, split_search=GapSearch())
    run = hbq.Integrator(0, 1, method=method)
    # The first points meet the wave at its zeros below the middle, and at its crests above it.
    X = midpoints(16) + (midpoints(16) > 0.5) / 64
    run.tell(X, wave(X))
    assert len(run.result().leaves) == 2
    X = points(100, 1)
    run.tell(X, wave(X))
    assert len(run.result().leaves) == count


def test_a_split_must_lower_the_variance_unless_it_is_new_and_clean():
    node = tree_of(points(20, 2), points(20, 2)[:, 0], [Cut(0, 0.5)]).root
    assert Revision().pays(node, seen=0.5, doubt=0.4, whole=1.0, on_trial=False)
    assert not Revision().pays(node, seen=0.5, doubt=0.6, whole=1.0, on_trial=True)
    assert not Revision().pays(node, seen=1e-9, doubt=2.0, whole=1.0, on_trial=False)
    assert Revision().pays(node, seen=1e-9, doubt=2.0, whole=1.0, on_trial=True)


def test_a_large_table_is_divided_into_leaves_within_the_capacity():
    X = points(1200, 2)
    method = replace(hbq.Method.default(), max_leaf_size=100)
    result = hbq.from_data(X, (3 * X.sum(-1)).sin(), [0, 0], [1, 1], method=method)
    sizes = [leaf.num_points for leaf in result.leaves]
    assert max(sizes) <= 100
    assert sum(sizes) == 1200
    assert sum((leaf.upper - leaf.lower).prod().item() for leaf in result.leaves) == near(1)
    assert result.mean.item() == near((2 * math.sin(3) - math.sin(6)) / 9, rel=1e-5)


@pytest.mark.parametrize(("budget", "whole"), [(32, True), (48, False)])
def test_the_capacity_binds_only_a_run_of_over_twice_its_size(budget, whole):
    test = BIC(penalty=1e6)
    method = replace(hbq.Method.default(), max_leaf_size=16, split_test=test)
    result = hbq.integrate(step, [0, 0], [1, 1], budget=budget, method=method)
    largest = max(leaf.num_points for leaf in result.leaves)
    assert largest == budget if whole else largest <= 16
