"""`integrate_model` on the model of a run."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats

import torch_hbq as hbq
from tests.surrogate_cases import LOG, PAPER, near, parameter, points, tensor
from torch_hbq.kernels import Matern


def jumping(X):
    return torch.cat([(5 * X).sin() - 30 * (X > 0.5) * (3 * X).cos(), (3 * X).sin()], -1)


@cache
def run(name):
    if name == "two outputs":
        return hbq.integrate(
            jumping, 2, -1, budget=40, method=replace(PAPER, kernels=[Matern(1.5)])
        )
    if name == "constant":
        return hbq.integrate(lambda X: 0 * X[:, 0] + 2, -1, 2, budget=8)
    if name == "distribution":
        return hbq.expectation(lambda X: X[:, 0].abs(), stats.norm(0.3, 0.5), budget=12)
    if name == "logarithms":
        return hbq.log_evidence(lambda X: -X[:, 0].cosh(), stats.norm(0, 2), budget=16)
    X = 3 * points(14, 1) - 1
    if name == "warped":
        return hbq.from_data(X, (3 * (4 * X).sin().abs()).exp(), -1, 2, method=LOG)
    return hbq.from_data(X, -5 * (4 * X).sin().abs(), -1, 2, noise=0.01)


def moments(result):
    return torch.stack([result.mean, result.std]).flatten().tolist()


def rule(lower, upper):
    """A composite Gauss rule whose pieces are too short for a kink to matter."""
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(3))
    half = (upper - lower) / 600
    centres = torch.linspace(lower + half, upper - half, 300, dtype=torch.float64)
    return (centres[:, None] + half * nodes).view(-1, 1), (half * weights).repeat(300)


@pytest.mark.parametrize("name", ["two outputs", "constant", "distribution", "logarithms"])
def test_the_model_of_a_run_has_the_runs_integrals(name):
    result = run(name)
    found = hbq.integrate_model(result.model, -0.5, 1.0)
    assert moments(found) == moments(result.integral_over(-0.5, 1.0))
    assert found.logarithmic == result.logarithmic
    assert (found.status == "unresolved") == (result.status == "unresolved")


@pytest.mark.parametrize("name", ["two outputs", "warped", "noisy", "distribution"])
def test_conditioning_changes_the_integral_as_it_changes_the_posterior(name):
    model, X = run(name).model, tensor([[-0.41], [0.13], [0.72], [1.3]])
    before = model.posterior(X)
    told = model.condition_on_observations(X[:1], (before.mean + before.variance.sqrt())[:1])
    told = told.condition_on_observations(X[1:], (before.mean - before.variance.sqrt())[1:])
    old, new = (hbq.integrate_model(each, -0.5, 1.0) for each in (model, told))

    nodes, weights = rule(-0.5, 1.0)
    if name == "distribution":
        weights = weights * tensor(stats.norm(0.3, 0.5).pdf(nodes[:, 0].numpy()))
    first, second = (each.posterior(nodes, output_indices=[0]) for each in (model, told))
    change = weights @ (second.mean - first.mean)
    explained = first.distribution.covariance_matrix - second.distribution.covariance_matrix
    assert (new.mean - old.mean).flatten()[0].item() == near(change.item(), rel=2e-3)
    fall = (old.std.square() - new.std.square()).flatten()[0]
    assert fall.item() == near((weights @ explained @ weights).item(), rel=2e-3)


def test_the_result_of_a_conditioned_model_stays_conditioned():
    X, Y, end = tensor([[0.13]]), tensor([[-1.0]]), parameter(0.2)
    told = run("noisy").model.condition_on_observations(X, Y, noise=tensor([[1e-4]]))
    result = hbq.integrate_model(told, -1, end)
    (slope,) = torch.autograd.grad(result.mean, end)
    assert slope.item() == near(told.posterior(tensor([[0.2]])).mean.item(), rel=1e-6)
    assert (result.num_evaluations, result.Y[-1].item()) == (15, -1)
    assert result.model.posterior(X).mean.item() == near(-1, rel=1e-2)
    assert moments(result.integral_over(0, 1)) == moments(hbq.integrate_model(told, 0, 1))
    assert moments(hbq.integrate_model(told, 0.1, 0.1)) == [0, 0]


def test_what_has_no_single_integral_is_refused():
    model, X = run("noisy").model, tensor([[0.13]])
    with pytest.raises(ValueError, match="outside the limits"):
        hbq.integrate_model(model, 0, 3)
    with pytest.raises(ValueError, match="batch"):
        hbq.integrate_model(model.condition_on_observations(X, X.expand(3, 1, 1)), 0, 1)
    told = run("logarithms").model.condition_on_observations(X, -X.cosh())
    with pytest.raises(ValueError, match="logarithms"):
        hbq.integrate_model(told, -math.inf, math.inf)
