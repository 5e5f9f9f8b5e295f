"""Which points are chosen: designs, refinements, leaf selections and the lattice."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_hbq as hbq
from tests.core_cases import CPU, context_of, cube, leaf_of, midpoints, problem_of, tree_of
from tests.surrogate_cases import near, points, tensor
from torch_hbq.coordinates.observations import Observations
from torch_hbq.kernels import RBF, Chebyshev, Matern
from torch_hbq.models.fitting import fit
from torch_hbq.models.leaf import leaves_of
from torch_hbq.recombination import IndependentSum, TreeConditioning
from torch_hbq.strategies import (
    BestLeaf,
    Cut,
    GaussLattice,
    GreedyRefinement,
    GridDesign,
    GridMidpoints,
    Probe,
    SharedBatch,
    SobolDesign,
    SobolRefinement,
)
from torch_hbq.strategies.greedy import greedy_order
from torch_hbq.support.sampling import Sampler


def rows(X):
    return set(map(tuple, X.round(decimals=12).tolist()))


def variance_after(leaf, X):
    return leaf.expecting(X).variance.item()


@pytest.mark.parametrize(
    ("design", "budget", "size"),
    [(SobolDesign(), 200, 125), (SobolDesign(), 7, 7), (SobolDesign(8, per_axis=4), 200, 20)],
)
def test_a_sobol_design_has_its_size_within_the_budget(design, budget, size):
    assert design.points(Sampler(3, 0, CPU), budget).shape == (size, 3)


def test_a_sobol_design_has_one_point_in_each_cell():
    X = SobolDesign(64).points(Sampler(2, 5, CPU), 64)
    assert len(rows((8 * X).floor())) == len(rows((64 * X[:, :1]).floor())) == 64


@pytest.mark.parametrize(("budget", "count"), [(1000, 5), (64, 4), (63, 3), (7, 1)])
def test_a_grid_design_is_the_largest_inner_grid_that_fits(budget, count):
    axis = [k / (count + 1) for k in range(1, count + 1)]
    expected = tensor(list(itertools.product(axis, repeat=3)))
    assert rows(GridDesign().points(Sampler(3, 0, CPU), budget)) == rows(expected)


def test_grid_midpoints_halve_the_spacing():
    X, finer = (GridDesign(n).points(Sampler(2, 0, CPU), 100) for n in (3, 7))
    leaf = leaf_of(Observations(X, X[:, 0]))
    new = GridMidpoints().propose(leaf, 100, context_of(X))
    assert len(new) == 40
    assert rows(new) == rows(finer) - rows(X)


def test_sobol_refinement_continues_the_sequence_inside_the_leaf():
    sequence, box = Sampler(2, 0, CPU).sobol(200), cube(2).split(0, 0.3)[0]
    X, later = sequence[:32], sequence[32:]
    leaf = leaf_of(Observations(X, X[:, 1]).within(box), box=box)
    new = SobolRefinement(size=9).propose(leaf, 50, context_of(X))
    assert_close(new, later[later[:, 0] < 0.3][:9])


def test_a_speck_of_a_leaf_still_gets_sobol_points():
    box = hbq.Box(tensor([0.5, 0.5]), tensor([0.5001, 0.5001]))
    X = box.from_unit(points(4, 2))
    new = SobolRefinement(6).propose(leaf_of(Observations(X, X[:, 0]), box=box), 50, context_of(X))
    assert box.contains(new).tolist() == [True] * 6


@torch.no_grad()
@pytest.mark.parametrize("kernel", [Matern(1.5), Chebyshev(1)], ids=lambda kernel: kernel.name)
def test_the_greedy_order_is_that_of_brute_force(kernel):
    X, candidates = points(8, 2), points(16, 2, seed=3)
    leaf, picks = leaf_of(Observations(X, X[:, 0].exp()), kernel, constant_mean=True), []
    for _ in range(4):
        left = set(range(16)) - set(picks)
        picks.append(min(left, key=lambda k: variance_after(leaf, candidates[[*picks, k]])))
    assert greedy_order(leaf, candidates, 4).tolist() == picks


@torch.no_grad()
def test_greedy_points_beat_sobol_points():
    X = Sampler(2, 0, CPU).sobol(12)
    leaf, context = leaf_of(Observations(X, X[:, 0].exp()), RBF()), context_of(X)
    sobol, greedy = (r.propose(leaf, 8, context) for r in (SobolRefinement(), GreedyRefinement()))
    assert variance_after(leaf, greedy) < variance_after(leaf, sobol)
    assert ((greedy > 0) & (greedy < 1)).all()


@torch.no_grad()
def test_focus_draws_points_to_a_kink():
    X = midpoints(32)
    leaf = leaf_of(Observations(X, (X[:, 0] - 0.6).abs()))
    plain, focused = (
        (GreedyRefinement(focus=focus).propose(leaf, 6, context_of(X)) - 0.6).abs().median()
        for focus in (0.0, 1.0)
    )
    assert focused < plain / 2


@torch.no_grad()
def test_a_small_leaf_is_not_focused():
    X = midpoints(24)
    leaf = leaf_of(Observations(X, (X[:, 0] - 0.6).abs()))
    assert_close(
        *(GreedyRefinement(focus=focus).propose(leaf, 6, context_of(X)) for focus in (0, 1))
    )


@torch.no_grad()
@pytest.mark.parametrize("rule", [IndependentSum(), TreeConditioning()], ids=str)
def test_the_best_leaf_is_that_of_brute_force(rule):
    class Uneven(SobolRefinement):
        def propose(self, leaf, count, context):
            return super().propose(leaf, 1 + int(9 * leaf.box.lower.sum()), context)

    X, winners = points(40, 2), set()
    for slopes in ([-3, 0], [2, -2], [1, 2], [0, 0], [4, 1], [-1, 3]):
        Y = (X @ tensor(slopes)).exp() * (9 * X.sum(-1)).sin()
        tree, context = tree_of(X, Y, [Cut(0, 0.4), Cut(1, 0.6)], rule), context_of(X)
        gains = []
        for number, node in enumerate(tree.leaves()):
            batch, refined = Uneven().propose(node.leaf, 100, context), tree.copy()
            refined.leaves()[number].model = node.leaf.expecting(batch)
            gains.append(float(tree.estimate()[1] - refined.estimate()[1]) / len(batch))
        (chosen,) = BestLeaf().select(tree, Uneven(), context)
        assert tree.leaves().index(chosen) == np.argmax(gains)
        winners.add(np.argmax(gains))
    assert len(winners) == 3


def half_flat_tree():
    X = points(40, 2)
    return tree_of(X, (9 * X.sum(-1)).sin() * (X[:, 0] > 0.5), [Cut(0, 0.5)]), X


@torch.no_grad()
@pytest.mark.parametrize("exploration", [0.0, 0.4])
def test_only_exploration_feeds_a_leaf_that_looks_flat(exploration):
    tree, X = half_flat_tree()
    selection = SharedBatch(exploration=exploration)
    batches = selection.select(tree, GreedyRefinement(), context_of(X, wanted=20))
    assert sum(map(len, batches.values())) == 20
    assert all(node.box.contains(batch).all() for node, batch in batches.items())
    assert (len(batches.get(tree.leaves()[0], ())) > 0) == (exploration > 0)


@torch.no_grad()
def test_a_probe_is_granted_only_if_it_outbids_the_leaves():
    tree, X = half_flat_tree()
    flat, wavy = tree.leaves()
    flat.probes = Probe(tensor([0.2, 0.2]), 1.0), Probe(tensor([0.3, 0.3]), 1e-30)
    batches = SharedBatch(exploration=0).select(tree, GreedyRefinement(), context_of(X, wanted=4))
    assert (batches[flat].tolist(), len(batches[wavy])) == ([[0.2, 0.2]], 3)


def gauss_orders(X):
    """For each axis, the orders of the Gauss-Legendre rules that hold all its coordinates."""
    return [
        [
            order
            for order in range(1, 97)
            if np.abs(2 * x[:, None] - 1 - np.polynomial.legendre.leggauss(order)[0]).min(1).max()
            < 1e-12
        ]
        for x in X.T.numpy()
    ]


@torch.no_grad()
def test_a_lattice_is_half_of_a_gauss_grid_and_only_for_an_analytic_model():
    X = points(16, 2)
    smooth, rough = (
        tree_of(X, X.sum(-1).cos(), kernel=kernel, lengthscale=0.3)
        for kernel in (Chebyshev(2), Matern(1.5))
    )
    nodes, none = (
        GaussLattice().choose(tree.root.leaf, SobolRefinement(), context_of(X, 50))
        for tree in (smooth, rough)
    )
    (first,), (second,) = gauss_orders(nodes)
    assert len(rows(nodes)) == first * second / 2 == 50
    assert none is None
    assert GaussLattice().advance(rough, nodes, context_of(X, 50)) is None
    assert rows(GaussLattice().advance(smooth, nodes, context_of(X, 50))) < rows(nodes)


@torch.no_grad()
def test_a_model_whose_variance_is_all_nugget_gets_no_lattice():
    X = points(100, 2)
    leaf = leaf_of(Observations(X, (X[:, 0] > 0.4).double()), Chebyshev(2), lengthscale=0.3)
    assert leaf.figures.floor > 1e-2
    assert GaussLattice().choose(leaf, SobolRefinement(), context_of(X, 200)) is None


@torch.no_grad()
@pytest.mark.parametrize(("lead", "kept"), [(0.1, True), (0.3, False)])
def test_a_lattice_outlasts_a_small_lead_of_a_rough_kernel(lead, kept):
    X, nodes = points(24, 2), chessboard(14)
    tree = tree_of(X, (3 * X.sum(-1)).cos())
    problem = problem_of(tree.data, [Matern(1.5), Chebyshev(2)])
    (analytic,) = fit([problem_of(tree.data, [Chebyshev(2)])])
    rough = replace(tree.root.leaf.fit, problem=problem, score=analytic.score + lead * len(X))
    (tree.root.model,) = leaves_of([rough])
    assert (GaussLattice().advance(tree, nodes, context_of(X)) is not None) == kept


def chessboard(order):
    """Every other node of NumPy's Gauss grid on the unit square."""
    axis = (1 + np.polynomial.legendre.leggauss(order)[0]) / 2
    pairs = itertools.product(range(order), repeat=2)
    return tensor([[axis[i], axis[j]] for i, j in pairs if (i + j) % 2 == 0])


@torch.no_grad()
def test_points_are_pulled_to_free_nodes_but_probes_and_crowded_points_stay():
    nodes, budget = chessboard(20), 230
    X = nodes[[0, 33, 66, 99, 133, 166, 199]]
    tree = tree_of(X, X.sum(-1))
    free, probe, crowded = nodes[[45, 75, 99]] + 0.005
    tree.root.probes = (Probe(probe, 1.0),)
    chosen = torch.stack([free, probe, crowded])
    moved = GaussLattice().align(tree, chosen, budget, context_of(X))
    assert_close(moved, torch.stack([nodes[45], probe, crowded]))
    for lattice in (GaussLattice(pull=0), GaussLattice(checkpoints=(0.02, 0.5))):
        assert torch.equal(lattice.align(tree, chosen, budget, context_of(X)), chosen)
    assert torch.equal(GaussLattice().align(tree, chosen, 128, context_of(X)), chosen)


@torch.no_grad()
def test_two_points_are_not_pulled_to_one_node():
    nodes = chessboard(20)
    X = nodes[[0, 33, 166, 199]]
    chosen = nodes[105] + tensor([[0.01, 0], [-0.011, 0]])
    moved = GaussLattice().align(tree_of(X, X.sum(-1)), chosen, 230, context_of(X))
    assert_close(moved, torch.stack([nodes[105], chosen[1]]))


def test_a_wave_too_fast_to_follow_gets_gauss_nodes_and_their_accuracy():
    with_lattice, without = (
        hbq.integrate(lambda X: (170 * X).cos(), 0, 1, budget=96, method=method)
        for method in ("default", replace(hbq.Method.default(), lattice=None))
    )
    assert gauss_orders(with_lattice.X[-40:]) != [[]]
    assert gauss_orders(without.X[-40:]) == [[]]
    assert with_lattice.mean.item() == near(math.sin(170) / 170, abs=1e-5)
