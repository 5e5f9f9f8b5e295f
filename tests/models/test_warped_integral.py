import math

import pytest
import torch

from tests.core_cases import batch_of, cube, gauss_rule, midpoints
from tests.surrogate_cases import near, points, tensor
from torch_hbq import Box
from torch_hbq.kernels import RBF, Chebyshev, Matern
from torch_hbq.models import LeafGP
from torch_hbq.models.warped import integrals
from torch_hbq.warps import Log, SquareRoot


def integrate_gp(gp, warp, box):
    data = gp.train_inputs[0], gp.train_targets
    return integrals(batch_of(*data, gp.covar_module, gp.constant.item(), gp.offset), warp, box)[0]


def polynomial_gp(X, values, degree):
    """A GP that reproduces polynomials of this degree on each axis."""
    kernel = Chebyshev(1, terms=degree + 1).with_lengthscale(tensor(1.0))
    return LeafGP(X, values, kernel, uncertain_mean=True)


@pytest.mark.parametrize("dim", [1, 3])
@pytest.mark.parametrize(
    ("warp", "inverse", "slope"),
    [(Log(), torch.exp, torch.exp), (SquareRoot(), torch.square, lambda g: 2 * g)],
    ids=["log", "square root"],
)
def test_mean_and_variance_are_those_of_the_linearised_posterior(warp, inverse, slope, dim):
    X, kernel = points(5 * dim, dim), RBF().with_lengthscale(tensor([0.25, 0.6, 0.9][:dim]))
    gp = LeafGP(X, 1 + (4 * X[:, 0]).sin() * X[:, -1], kernel, mean=0.5, uncertain_mean=True)
    box = Box(tensor([0.1, 0.0, 0.3][:dim]), tensor([0.9, 1.0, 0.8][:dim]))
    nodes, weights = gauss_rule(box, 40 if dim == 1 else 11)
    with torch.no_grad():
        normal, found = gp.posterior(nodes).distribution, integrate_gp(gp, warp, box)
        linear = weights * slope(normal.mean)
        variance = linear @ normal.covariance_matrix @ linear
    assert found.mean.item() == near(weights @ inverse(normal.mean), abs=0.01 * variance.sqrt())
    assert found.variance.item() == near(variance, rel=1e-2)


@torch.no_grad()
def test_in_ten_dimensions_the_error_of_the_rule_is_small_and_counted():
    X, kernel = points(30, 10), RBF().with_lengthscale(tensor(1.5))
    gp = LeafGP(X, 1 + X[:, :5].sum(-1) * X[:, 5:].mean(-1), kernel)
    # The square of a sum of Gaussian bumps is a sum of narrower ones, at the pairs' midpoints.
    coefficients = torch.linalg.solve(kernel.gram(X, X), gp.train_targets)
    middles, apart = (X[:, None] + X) / 2, (X[:, None] - X).square().sum(-1)
    sides = 1.5 * math.sqrt(math.pi) / 2 * (((1 - middles) / 1.5).erf() + (middles / 1.5).erf())
    exact = coefficients @ ((-apart / (4 * 1.5**2)).exp() * sides.prod(-1)) @ coefficients
    found = integrate_gp(gp, SquareRoot(), cube(10))
    assert abs(found.mean - exact) < 4 * found.rule_variance.sqrt() < 1e-2 * exact


@torch.no_grad()
def test_an_exponential_is_integrated_in_ten_dimensions():
    X, kernel = points(120, 10), RBF().with_lengthscale(tensor(100.0))
    found = integrate_gp(LeafGP(X, X.sum(-1), kernel, uncertain_mean=True), Log(), cube(10))
    assert found.mean.item() == near((math.e - 1) ** 10, rel=1e-3)


@torch.no_grad()
@pytest.mark.parametrize(("dim", "width"), [(1, 1e-3), (2, 3e-3), (3, 1e-2)])
def test_a_peak_much_narrower_than_the_spacing_of_the_points_is_found(dim, width):
    X = torch.cat([points(2 * 3**dim, dim), tensor([[0.37 + width] * dim])])
    gp = polynomial_gp(X, -((X - 0.37) / width).square().sum(-1) / 2, degree=2)
    found = integrate_gp(gp, Log(), cube(dim))
    exact = (width * math.sqrt(2 * math.pi)) ** dim
    std = (found.variance + found.rule_variance).sqrt()
    assert abs(found.mean - exact) < 3 * std < 0.05 * exact


@torch.no_grad()
def test_a_rule_that_cannot_resolve_the_surrogate_says_so(monkeypatch):
    X = midpoints(200)
    gp = LeafGP(X, 3 * (60 * X).sin(), Matern(4.5).with_lengthscale(tensor(0.1)))
    nodes, weights = gauss_rule(cube(1), 300)
    exact = weights @ gp.posterior(nodes).mean[:, 0].exp()
    assert integrate_gp(gp, Log(), cube(1)).mean.item() == near(exact, rel=1e-8)
    monkeypatch.setattr("torch_hbq.models.warped.MAX_AXIS_NODES", 40)
    found = integrate_gp(gp, Log(), cube(1))
    error = (found.mean - exact).abs()
    assert 10 * found.variance.sqrt() < error < 3 * found.rule_variance.sqrt()
