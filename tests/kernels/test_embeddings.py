"""Closed forms against Gauss rules on what GPyTorch's kernels return, and against mpmath."""

from itertools import pairwise

import mpmath
import pytest
import torch
from gpytorch import kernels as stock
from scipy.special import roots_legendre

from torch_hbq.coordinates.box import Box
from torch_hbq.kernels import RBF, Chebyshev, Matern
from torch_hbq.kernels.embeddings import closed_form
from torch_hbq.kernels.embeddings.wave_integrals import wave_integral

PAIR = torch.Size([2])


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def shaken(kernel):
    """The kernel in float64, with parameters that all differ."""
    generator = torch.Generator().manual_seed(0)
    for parameter in kernel.double().parameters():
        parameter.data += 0.5 * torch.rand(parameter.shape, generator=generator).double()
    return kernel


def gauss_rule(box, count, kink=None):
    """Nodes and weights in a box, in pieces that meet at the kink."""
    nodes, weights = map(tensor, roots_legendre(count))
    axes = []
    for axis, (low, high) in enumerate(zip(box.lower.tolist(), box.upper.tolist(), strict=True)):
        inner = [float(kink[axis])] if kink is not None and low < kink[axis] < high else []
        pieces = [(a, (b - a) / 2) for a, b in pairwise([low, *inner, high])]
        axes.append(
            torch.cat([torch.stack([a + h * (1 + nodes), h * weights]) for a, h in pieces], 1)
        )
    X, weights = (torch.cartesian_prod(*rows).view(-1, box.dim) for rows in zip(*axes, strict=True))
    return X, weights.prod(-1)


KERNELS = {
    "rbf": (lambda: stock.RBFKernel(ard_num_dims=2), 2),
    "scaled ours": (lambda: stock.ScaleKernel(Matern(1.5, ard_num_dims=2)), 2),
    "constant": (stock.ConstantKernel, 2),
    "linear": (lambda: stock.LinearKernel(ard_num_dims=2), 2),
    "matern 1/2": (lambda: stock.MaternKernel(0.5), 1),
    "matern 5/2": (lambda: stock.MaternKernel(2.5), 1),
    "rq": (lambda: stock.RQKernel(ard_num_dims=2), 2),
    "periodic": (lambda: stock.PeriodicKernel(ard_num_dims=2), 2),
    "spectral": (lambda: stock.SpectralMixtureKernel(3, ard_num_dims=2), 2),
    "sum": (lambda: stock.ScaleKernel(stock.RBFKernel(active_dims=[1])) + stock.LinearKernel(), 2),
    "swapped": (lambda: stock.RQKernel(ard_num_dims=2, active_dims=[1, 0]), 2),
    "nested": (
        lambda: stock.ScaleKernel(RBF() + stock.LinearKernel(active_dims=[0]), active_dims=[1]),
        2,
    ),
    "disjoint": (
        lambda: stock.MaternKernel(1.5, active_dims=[1]) * stock.LinearKernel(active_dims=[0]),
        2,
    ),
    "locally periodic": (lambda: (RBF() + stock.ConstantKernel()) * stock.PeriodicKernel(), 2),
    "two waves": (lambda: stock.PeriodicKernel() * stock.SpectralMixtureKernel(2), 1),
    "rq times rbf": (lambda: stock.RBFKernel(ard_num_dims=2) * stock.RQKernel(), 2),
    "batch": (
        lambda: (
            stock.ScaleKernel(stock.RQKernel(batch_shape=PAIR), batch_shape=PAIR)
            + stock.PeriodicKernel(batch_shape=PAIR) * stock.RBFKernel(batch_shape=PAIR)
            + stock.SpectralMixtureKernel(3, batch_shape=PAIR)
            + stock.MaternKernel(batch_shape=PAIR) * stock.ConstantKernel(batch_shape=PAIR)
            + stock.LinearKernel(batch_shape=PAIR)
        ),
        1,
    ),
}


def case(name):
    build, dim = KERNELS[name]
    kernel = shaken(build())
    box = Box(tensor([-0.3, 0.2])[:dim], tensor([0.6, 0.9])[:dim])
    x = tensor([[0.1, 0.5], [-0.3, 0.9], [1.4, -0.6]])[:, :dim]
    return kernel, closed_form(kernel, dim), box, x


@pytest.mark.parametrize("name", KERNELS)
@torch.no_grad()
def test_the_mean_embedding_integrates_the_kernel(name):
    kernel, embedding, box, x = case(name)
    rules = [gauss_rule(box, 48, point) for point in x]
    rows = [
        kernel(point[None], X).to_dense() @ weights
        for point, (X, weights) in zip(x, rules, strict=True)
    ]
    actual = embedding.mean_embedding(x, box)
    torch.testing.assert_close(actual, torch.cat(rows, -1), rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("name", KERNELS)
def test_the_box_covariance_integrates_the_mean_embedding(name):
    _, embedding, box, _ = case(name)
    for shift in (0.0, 0.4, 2.0):
        other = Box(box.lower + shift, box.upper + 1.2 * shift)
        X, weights = gauss_rule(other, 36, box.upper)
        expected = embedding.mean_embedding(X, box) @ weights
        actual = embedding.box_covariance(box, other)
        torch.testing.assert_close(actual, expected, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("name", ["sum", "rq", "periodic", "spectral", "disjoint"])
def test_gradients_match_finite_differences_also_on_a_face(name):
    _, embedding, box, x = case(name)

    def integrals(x, lower, upper):
        moved = Box(lower, upper)
        return embedding.mean_embedding(x, moved), embedding.box_covariance(moved, box)

    inputs = [each.clone().requires_grad_() for each in (x, box.lower, box.upper)]
    assert torch.autograd.gradcheck(integrals, inputs, fast_mode=True)


@pytest.mark.parametrize("name", ["constant", "sum", "rq", "spectral"])
def test_batches_of_points_and_boxes_broadcast(name):
    _, embedding, box, x = case(name)
    boxes = Box(box.lower - tensor([0.0, 1.0]).view(2, 1, 1), box.upper)
    values = embedding.mean_embedding(x.float().expand(4, -1, -1), boxes)
    assert (values.shape, values.dtype) == ((2, 4, 3), torch.float64)
    torch.testing.assert_close(values[0, 3], embedding.mean_embedding(x.float(), box))
    covariances = embedding.box_covariance(boxes, box)
    assert covariances.shape == (2, 1)
    torch.testing.assert_close(covariances[0, 0], embedding.box_covariance(box, box))


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize("lengthscale", [1e-2, 0.7, 1e4])
def test_the_isotropic_matern_kernel_is_good_to_round_off(nu, lengthscale):
    kernel = stock.MaternKernel(nu).double()
    kernel.lengthscale = tensor(lengthscale)
    # In polar coordinates around a corner of the unit square, the kernel has no kink.
    unit = Box.unit(2, torch.device("cpu"))
    (slope, t), weights = (rule := gauss_rule(unit, 100))[0].T, rule[1]
    z = (2 * nu) ** 0.5 * t * (1 + slope**2).sqrt() / kernel.lengthscale.item()
    values = 2 * t * weights * (1 + (nu > 1) * z + (nu > 2) * z**2 / 3) * (-z).exp()
    expected = values.sum(), (4 * (1 - t) * (1 - t * slope) * values).sum()
    embedding = closed_form(kernel, 2)
    actual = (
        embedding.mean_embedding(unit.lower[None], unit)[0],
        embedding.box_covariance(unit, unit),
    )
    torch.testing.assert_close(actual, expected, rtol=1e-12, atol=0)


@pytest.mark.parametrize("alpha", [1e-3, 0.3, 4.0, 60.0, 1e7])
@pytest.mark.parametrize("length", [1e-5, 1.0, 300.0])
def test_the_rational_quadratic_kernel_is_good_to_round_off(alpha, length):
    kernel = stock.RQKernel().double().initialize(alpha=tensor(alpha), lengthscale=tensor(1.0))
    with mpmath.workdps(30):
        expected = mpmath.quad(
            lambda r: (1 + r**2 / (2 * alpha)) ** -alpha, [0, length / 300, length / 30, length]
        )
    box = Box(tensor([0.0]), tensor([length]))
    actual = closed_form(kernel, 1).mean_embedding(box.lower[None], box)
    assert actual.item() == pytest.approx(float(expected), rel=1e-14, abs=0)


@pytest.mark.parametrize("lengthscale", [1e-4, 0.05, 1.0, 30.0, 1e6])
def test_the_periodic_series_is_long_enough(lengthscale):
    kernel = stock.PeriodicKernel().double()
    kernel.initialize(lengthscale=tensor(lengthscale), period_length=tensor(1.0))
    with mpmath.workdps(20):
        expected = mpmath.quad(
            lambda r: mpmath.exp(-2 * mpmath.sinpi(r) ** 2 / lengthscale), [0, 0.01, 0.03]
        )
    box = Box(tensor([0.0]), tensor([0.03]))
    actual = closed_form(kernel, 1).mean_embedding(box.lower[None], box)
    assert actual.item() == pytest.approx(float(expected), rel=1e-14, abs=0)


@pytest.mark.parametrize("rate", [1e-14, 0.3, 38.0, 1e5])
@pytest.mark.parametrize("frequency", [1e-7, 5.0, 89.0, 91.0, 5e3])
def test_damped_cosines_are_integrated_to_round_off(rate, frequency):
    with mpmath.workdps(80):
        a, shift = mpmath.mpf(rate), 0.5j * mpmath.mpf(frequency) / rate
        errors = mpmath.erf(a**0.5 * (1 - shift)) + mpmath.erf(a**0.5 * shift)
        mass = (mpmath.pi / a) ** 0.5 / 2 * mpmath.exp(a * shift**2) * errors
        moment = shift * mass - mpmath.expm1(-a + 1j * frequency) / (2 * a)
        expected = float(-mass.real), float((mass - moment).real)
    for times, value in enumerate(expected, 1):
        actual = wave_integral(tensor(-1.0), tensor(rate), tensor(frequency), times)
        assert actual.item() == pytest.approx(value, abs=1e-14 / max(1, rate**0.5))


class Doubled(stock.RBFKernel):
    def forward(self, x1, x2, **params):
        return 2 * super().forward(x1, x2, **params)


class DoubledMatern(Matern):
    def forward(self, x1, x2, **params):
        return 2 * super().forward(x1, x2, **params)


@pytest.mark.parametrize(
    "kernel",
    [
        Doubled(),
        DoubledMatern(),
        stock.ScaleKernel(stock.PolynomialKernel(2)) + stock.RBFKernel(),
        stock.LinearKernel() * stock.RBFKernel(),
        Chebyshev() * Matern(),
        stock.RQKernel() * stock.RQKernel(),
        stock.RBFKernel(active_dims=[0, 0]),
        stock.PeriodicKernel().initialize(lengthscale=1e-8),
    ],
)
def test_other_kernels_have_no_closed_form(kernel):
    assert closed_form(kernel, 2) is None


@pytest.mark.parametrize("name", ["scaled ours", "spectral", "matern 5/2"])
def test_an_embedding_keeps_the_parameters_that_it_was_made_with(name):
    kernel, embedding, box, x = case(name)
    before = embedding.mean_embedding(x, box)
    shaken(kernel)
    assert torch.equal(embedding.mean_embedding(x, box), before)
    assert not before.requires_grad


def test_a_wrong_number_of_axes_is_refused():
    with pytest.raises(ValueError, match="RBFKernel has 3 axes, but its input has 2"):
        closed_form(stock.RBFKernel(ard_num_dims=3), 2)
    with pytest.raises(ValueError, match=r"active_dims \[2\]"):
        closed_form(stock.RBFKernel(active_dims=[2]), 2)
    _, embedding, box, x = case("rbf")
    with pytest.raises(ValueError, match="has 2 axes, but its input has 1"):
        embedding.mean_embedding(x[:, :1], box)
