"""Kernels, means and integrands that the tests of GPyTorch's models share."""

import math
from dataclasses import replace

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean

import torch_hbq as hbq


class InversePower(Kernel):
    """``(1 + r^2)^-power``: a user's kernel, with a parameter of its own and no closed form."""

    has_lengthscale = True

    def __init__(self):
        super().__init__()
        self.log_power = torch.nn.Parameter(torch.zeros(()))

    def forward(self, x1, x2, diag=False, **params):
        scaled = x1 / self.lengthscale, x2 / self.lengthscale
        return (1 + self.covar_dist(*scaled, square_dist=True, diag=diag)) ** -self.log_power.exp()


class Laplace(Kernel):
    """The product of Matérn-1/2 kernels with the lengthscale 1/2, in disguise. It ignores diag."""

    def forward(self, x1, x2, **params):
        return (-2 * (x1.unsqueeze(-2) - x2.unsqueeze(-3)).abs().sum(-1)).exp()


class Growth(Mean):
    """``exp(rate x_0)``, which is linear neither in the points nor in its parameter."""

    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return (self.rate * (x[..., 0] - 1)).exp()


def method_with(preset="bq", **parts):
    return replace(hbq.Method.preset(preset), **parts)


def fitted(X, Y, preset="bq", noise=None, **parts):
    """The result for values on the unit cube."""
    dim = X.shape[1]
    return hbq.from_data(
        X, Y, [0] * dim, [1] * dim, method=method_with(preset, **parts), noise=noise
    )


def wave(X):
    return (3 * X[:, 0]).sin() + X.sum(1)


def wave_integral(dim):
    return (1 - math.cos(3)) / 3 + dim / 2
