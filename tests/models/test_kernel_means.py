"""Integrals of kernels without a closed form, against the same kernels with one."""

import pytest
import torch
from gpytorch.kernels import RBFKernel
from gpytorch.means import LinearMean
from torch.testing import assert_close

from tests.core_cases import cube, gauss_rule
from tests.models.stock_cases import Growth, InversePower, Laplace, fitted, wave
from tests.surrogate_cases import near, points, tensor
from torch_hbq import Box
from torch_hbq.coordinates.observations import Observations
from torch_hbq.kernels import Matern
from torch_hbq.models import LeafGP
from torch_hbq.models.given import given_leaf
from torch_hbq.warps import Log

MATERN = Matern(0.5).with_lengthscale(tensor(0.5))


@pytest.mark.parametrize("dim", [1, 2, 3, 6])
def test_a_rules_error_is_reported_and_lies_within_the_error_bar(dim):
    X = points(24, dim)
    exact, numerical = (given_leaf(Observations(X, wave(X)), k) for k in (MATERN, Laplace()))
    assert exact.integral.rule_variance == 0
    assert 0 < numerical.integral.rule_variance < 0.1 * numerical.integral.variance
    assert abs(numerical.mean - exact.mean) < 0.2 * exact.variance.sqrt()
    assert 0.9 < numerical.variance / exact.variance < 1.3
    assert numerical.variance.item() == near(
        (numerical.integral.variance + numerical.integral.rule_variance).item()
    )


def test_a_leaf_gp_integrates_any_kernel():
    X, box = points(24, 2), Box(tensor([0.1, 0.0]), tensor([0.9, 0.7]))
    (mean, variance), (found, widened) = (
        LeafGP(X, wave(X), kernel, outputscale=2.0, uncertain_mean=True).integral(box)
        for kernel in (MATERN, Laplace())
    )
    assert abs(found - mean) < 0.2 * variance.sqrt()
    assert 1 <= widened / variance < 1.5


def test_the_prior_of_a_leafs_parts_needs_no_closed_form():
    X = points(8, 2)
    parts = Box(tensor([[0.0, 0.0], [0.3, 0.0]]), tensor([[0.3, 1.0], [1.0, 1.0]]))
    exact, numerical = (
        given_leaf(Observations(X, wave(X)), kernel, mean=0.4).prior_of_parts(parts)
        for kernel in (MATERN, Laplace())
    )
    assert_close(numerical, exact, rtol=0.01, atol=0)


def test_a_warp_goes_with_a_kernel_that_is_no_product():
    X = points(32, 2)
    result = fitted(
        X, (-200 * (X - 0.4).square().sum(1)).exp(), kernels=[InversePower()], warps=[Log()]
    )
    assert abs(result.mean - torch.pi / 200) < 4 * result.std < 0.1 * result.mean


@pytest.mark.parametrize("make", [RBFKernel, InversePower])
@pytest.mark.parametrize("make_mean", [lambda: LinearMean(2), Growth])
def test_a_given_leaf_has_the_integral_of_a_dense_gp(make, make_mean):
    kernel, mean = make().double(), make_mean().double()
    for each in mean.parameters():
        each.data.fill_(0.7)
    X, noise = 1.2 * points(12, 2), tensor([0.01, 0.02] * 6)
    Y, (nodes, weights) = -5 * wave(X), gauss_rule(cube(2), 16)
    with torch.no_grad():
        cross = 3 * kernel(X, nodes).to_dense() @ weights
        gain = torch.linalg.solve(3 * kernel(X).to_dense() + noise.diag(), cross)
        expected = weights @ mean(nodes) + gain @ (Y - mean(X))
        variance = 3 * weights @ kernel(nodes).to_dense() @ weights - gain @ cross
    leaf = given_leaf(Observations(X, Y), kernel, mean, noise, outputscale=3.0)
    unit = Y.abs().max()
    assert_close((unit * leaf.mean, unit**2 * leaf.variance), (expected, variance))
