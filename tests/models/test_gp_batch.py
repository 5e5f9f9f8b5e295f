"""Padded batches of unlike GPs: each must come out as it does alone, and as dense algebra says."""

import math
import pickle

import pytest
import torch
from torch.testing import assert_close

from tests.core_cases import context_of, cube, gauss_rule, leaf_of, tree_of
from tests.surrogate_cases import near, points, tensor
from torch_hbq import integrate
from torch_hbq.coordinates.observations import Observations
from torch_hbq.kernels import RBF, Chebyshev, Hermite, Matern, Wendland
from torch_hbq.models.gp_batch import GPBatch, Process
from torch_hbq.models.grouping import padded
from torch_hbq.models.leaf import leaves_of
from torch_hbq.models.warped import integrals
from torch_hbq.strategies import GreedyRefinement, Memo, Seams
from torch_hbq.support.pooling import run_pooled
from torch_hbq.tree import Cut
from torch_hbq.warps import Identity, Log

KERNELS = (Matern(1.5), Chebyshev(1), RBF(), Wendland(2), Hermite(2.0))
SIZES = (9, 14, 5, 12, 14)
NEW = points(6, 2, seed=9)


def process(index):
    X = points(SIZES[index], 2, seed=index)
    return Process(
        kernels=(KERNELS[index], KERNELS[2 * index % 5]),
        lengthscales=(0.2 + 0.02 * index, 0.3),
        X=X,
        targets=(3 * X.sum(-1) + index).sin(),
        mean=0.1 * index,
        offset=index % 2,
        nugget=1e-13,
        noise_ratio=X[:, 0] / 10 if index == 3 else None,
    )


@torch.no_grad()
def dense(gp, new):
    def prior(a, b):
        axes = zip(gp.kernels, gp.lengthscales, a.split(1, -1), b.split(1, -1), strict=True)
        return (
            math.prod(k.with_lengthscale(tensor(s)).gram(x, y) for k, s, x, y in axes) + gp.offset
        )

    inverse = (
        prior(gp.X, gp.X) + (0 if gp.noise_ratio is None else gp.noise_ratio.diag())
    ).inverse()
    centred, gain = gp.targets - gp.mean, prior(new, gp.X) @ inverse
    outputscale = centred @ inverse @ centred / len(centred)
    return gp.mean + gain @ centred, outputscale * (prior(new, new) - gain @ prior(gp.X, new))


@pytest.mark.parametrize("rejoined", [False, True])
def test_each_gp_of_a_batch_predicts_as_a_dense_one(rejoined):
    processes = [process(index) for index in range(5)]
    gps = GPBatch.conditioned(processes)
    gps = GPBatch.joined(gps.singles()) if rejoined else gps
    at = gps.at(padded([NEW] * 5))
    for gp, mean, variance in zip(
        processes, at.mean, gps.outputscale * at.unexplained, strict=True
    ):
        expected, covariance = dense(gp, NEW)
        assert_close((mean, variance), (expected, covariance.diagonal()))


@pytest.mark.parametrize(("warp", "inverse"), [(Identity(), torch.clone), (Log(), torch.exp)])
def test_each_gp_of_a_batch_is_integrated_as_a_dense_one(warp, inverse):
    processes, (nodes, weights) = [process(index) for index in range(5)], gauss_rule(cube(2), 30)
    for gp, found in zip(
        processes, integrals(GPBatch.conditioned(processes), warp, cube(2)), strict=True
    ):
        mean, covariance = dense(gp, nodes)
        linear = weights if warp.linear else weights * mean.exp()
        variance = linear @ covariance @ linear
        assert found.mean.item() == near(weights @ inverse(mean), abs=0.05 * variance.sqrt())
        assert found.variance.item() == near(variance, rel=0.05)


def test_a_narrow_peak_is_closed_in_on_without_disturbing_its_companion():
    X, kernel = points(18, 2), Chebyshev(1, terms=3)
    fits = [
        leaf_of(
            Observations(X, -(X - 0.4).square().sum(-1) / (2 * width**2), logarithmic=True),
            kernel,
            warp=Log(),
        ).fit
        for width in (0.005, 0.08)
    ]
    found = [leaf.mean.item() * math.exp(leaf.log_scale) for leaf in leaves_of(fits)]
    assert found == near([2 * math.pi * width**2 for width in (0.005, 0.08)], rel=1e-3)


@torch.no_grad()
def test_pooled_leaves_propose_and_foresee_what_they_do_alone():
    def work(index):
        gp = process(index)
        leaf = leaf_of(Observations(gp.X, gp.targets), KERNELS[index % 2], lengthscale=0.3)
        new = GreedyRefinement().propose(leaf, 3 + index, context_of(gp.X))
        return new, leaf.variance_reductions(new) / leaf.variance, *leaf.predict(new)

    together = run_pooled([lambda index=index: work(index) for index in range(5)])
    assert_close(together, [work(index) for index in range(5)])


@torch.no_grad()
def test_pooled_seams_are_those_of_each_tree_alone():
    def work(index):
        X = points(20 + 7 * index, 2, seed=index)
        Y = X[:, 1].exp() + 2 * (X[:, index % 2] > 0.4)
        tree = tree_of(X, Y, [Cut(index % 2, 0.4)], warp=Log() if index else Identity())
        doubts = Seams().review(tree, Memo())
        return [(tensor(d.variance).log(), [probe.point for probe in d.probes]) for d in doubts]

    together = run_pooled([lambda index=index: work(index) for index in range(3)])
    assert all(probes for doubts in together for _, probes in doubts)
    assert_close(together, [work(index) for index in range(3)])


def test_a_query_in_inference_mode_leaves_later_gradients_intact():
    result = integrate(lambda X: X.cos(), 0, 2, budget=16)
    with torch.inference_mode():
        result.integral_over(0, 1)
        inferred = integrate(lambda X: X.cos(), 0, 2, budget=16)
    for each in (result, inferred):
        upper = tensor(1.0).requires_grad_()
        each.integral_over(0, upper).mean.backward()
        assert upper.grad.item() == near(math.cos(1), rel=1e-5)


def test_a_pooled_task_can_differentiate_a_prediction():
    X = points(12, 1)
    leaf = leaf_of(Observations(X, X[:, 0].square() / X.max() ** 2), RBF())

    @torch.enable_grad()
    def slope():
        x = tensor([[0.5]]).requires_grad_()
        return torch.autograd.grad(leaf.predict(x)[0].sum(), x)[0].item()

    assert run_pooled([slope, slope]) == near([1 / X.max().item() ** 2] * 2, rel=1e-4)


def test_a_leaf_of_a_batch_is_pickled_without_its_companions():
    X = points(20, 2)
    fit = leaf_of(Observations(X, X.sum(-1).exp()), warp=Log()).fit
    few, many = (len(pickle.dumps(leaves_of([fit] * count)[0])) for count in (2, 32))
    assert many < 1.1 * few
