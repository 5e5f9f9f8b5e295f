"""The Hermite kernel, against SciPy's polynomials and numerical integrals."""

import numpy as np
import torch
from scipy import special

from tests.surrogate_cases import parameter, points, tensor
from torch_hbq.coordinates.box import Box
from torch_hbq.kernels.hermite import Hermite

LENGTHSCALE = 0.2
KERNEL = Hermite(8.0).with_lengthscale(tensor([LENGTHSCALE]))
X = points(7, 1)


def series(x, y, lengthscale=LENGTHSCALE):
    degrees = np.arange(40)
    weights = special.softmax(-((lengthscale * degrees) ** 2)) / special.factorial(degrees)
    first, second = (
        special.eval_hermitenorm(degrees, z) * np.exp(-(z**2) / 2)
        for z in (16 * np.reshape(np.asarray(u), (-1, 1)) - 8 for u in (x, y))
    )
    return torch.tensor(first * weights @ second.T)


def gauss(lower, upper):
    nodes, weights = special.roots_sh_legendre(120)
    return lower + (upper - lower) * nodes, torch.tensor((upper - lower) * weights)


def close(found, expected):
    return torch.allclose(found, expected, rtol=1e-7, atol=1e-13)


def test_values_and_slopes_are_those_of_the_series():
    assert close(KERNEL.gram(X, X), series(X, X))
    value, slope = KERNEL.factor_with_slope(X, tensor([[LENGTHSCALE]]))
    longer, shorter = (series(X, X, LENGTHSCALE * np.exp(step)) for step in (1e-5, -1e-5))
    assert close(value * slope, (longer - shorter) / 2e-5)


def test_integrals_over_boxes_match_gauss_rules():
    (x, u), (y, v) = gauss(0.1, 0.55), gauss(0.4, 1)
    first, second = Box(tensor([0.1]), tensor([0.55])), Box(tensor([0.4]), tensor([1]))
    assert close(KERNEL.mean_embedding(X, first), series(X, x) @ u)
    assert close(KERNEL.box_covariance(first, second), u @ series(x, y) @ v)


def test_points_and_limits_have_gradients():
    assert torch.autograd.gradcheck(
        lambda x, upper: KERNEL.mean_embedding(x, Box(tensor([0]), upper)),
        (X.clone().requires_grad_(), parameter([0.6])),
    )
