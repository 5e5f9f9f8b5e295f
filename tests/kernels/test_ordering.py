"""Kernels sort from rough to smooth, however they were listed."""

import math
import random

import pytest
import torch
from gpytorch import kernels as stock

from torch_hbq.kernels import RBF, Chebyshev, Hermite, Matern, PerAxis, Wendland
from torch_hbq.kernels.ordering import smoothness


class Brownian(stock.Kernel):
    """Brownian motion along the third axis."""

    def forward(self, x1, x2, **params):
        return torch.minimum(x1[..., 2:3], x2[..., 2].unsqueeze(-2))


class Broken(stock.Kernel):
    def forward(self, x1, x2, **params):
        raise RuntimeError


def with_lengthscale(kernel, value):
    kernel.lengthscale = value
    return kernel


def test_our_kernels_sort_from_rough_to_smooth():
    ordered = [Matern(0.5), Matern(1.5), Matern(2.5), Wendland(6), RBF()]
    ordered += [Chebyshev(1), Chebyshev(1.5), Chebyshev(3), Hermite()]
    assert sorted(random.Random(0).sample(ordered, len(ordered)), key=smoothness) == ordered


@pytest.mark.parametrize(
    ("kernel", "order"),
    [
        (stock.MaternKernel(0.5), 0.5),
        (stock.ScaleKernel(stock.MaternKernel(1.5, ard_num_dims=3)), 1.5),
        (with_lengthscale(stock.MaternKernel(2.5), 1e-3), 2.5),
        (with_lengthscale(stock.MaternKernel(2.5, batch_shape=torch.Size([2])), 100.0), 2.5),
        (stock.RBFKernel() + stock.MaternKernel(1.5, active_dims=[4]), 1.5),
        (stock.PiecewisePolynomialKernel(q=1), 1.5),
        (Brownian(), 0.5),
        (PerAxis([RBF(), Matern(1.5)]), 1.5),
        (stock.RBFKernel(), math.inf),
        (stock.RQKernel(), math.inf),
        (stock.PeriodicKernel(), math.inf),
        (stock.SpectralMixtureKernel(2, ard_num_dims=2), math.inf),
        (stock.LinearKernel(), math.inf),
        (stock.ConstantKernel(), math.inf),
        (Broken(), math.inf),
    ],
)
def test_the_order_is_that_of_the_matern_kernel_that_is_as_smooth(kernel, order):
    assert smoothness(kernel)[0] == order


def test_only_equal_kernels_tie():
    def build():
        short = with_lengthscale(stock.RBFKernel(), 0.1)
        others = [stock.RBFKernel(), short, stock.RBFKernel(active_dims=[1]), stock.RQKernel()]
        return [*others, RBF(), Hermite(4), Hermite(8), Chebyshev(2, 32), Chebyshev(2, 64)]

    keys = list(map(smoothness, build()))
    assert len(set(keys)) == len(keys)
    assert keys == [smoothness(kernel.eval()) for kernel in build()]
