import math
from dataclasses import replace

import pytest
import torch

import torch_hbq as hbq
from tests.surrogate_cases import (
    LOG,
    PAPER,
    SMOOTH,
    SQUARE_ROOT,
    WARPED,
    from_logarithms,
    jump,
    near,
    parameter,
    points,
    recalibrated,
    tensor,
)
from torch_hbq.kernels import RBF

METHODS = {"identity": SMOOTH, "log": LOG, "square root": SQUARE_ROOT}


def gradients(output, *inputs):
    return [g.tolist() for g in torch.autograd.grad(output, inputs, retain_graph=True)]


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("name", METHODS)
def test_gradients_in_a_parameter_and_both_limits_match_analytic_ones(name, dim):
    p, a, b = parameter(1.0), parameter([-0.2, 0.3][:dim]), parameter([1.0, 1.1][:dim])
    calls = []

    def f(X):
        calls.append(len(X))
        return (p * X.detach().sum(-1)).exp()

    result = hbq.integrate(f, a, b, budget=32 * dim**2, method=METHODS[name])
    exact = (((p * b).exp() - (p * a).exp()) / p).prod()
    for found, wanted in zip(
        gradients(result.mean, p, a, b), gradients(exact, p, a, b), strict=True
    ):
        assert found == near(wanted, rel=1e-4)
    assert sum(calls) == result.num_evaluations


def test_the_default_method_differentiates_an_exponential():
    p, b = parameter(2.0), parameter(1.0)
    result = hbq.integrate(lambda X: (p * X).exp(), 0, b, budget=100)
    assert gradients(result.mean, b, p) == near([math.e**2, (math.e**2 + 1) / 4], rel=1e-4)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("frequency", [0.0, 3.0], ids=["positive", "either sign"])
def test_the_default_method_matches_analytic_gradients_in_both_limits(frequency, dim):
    p, a, b = parameter(1.0), parameter([-0.2, 0.3][:dim]), parameter([1.0, 1.1][:dim])
    rate = p + 1j * frequency
    result = hbq.integrate(lambda X: (rate * X.sum(-1)).exp().real, a, b, budget=64 * dim)
    exact = (((rate * b).exp() - (rate * a).exp()) / rate).prod().real
    for found, wanted in zip(
        gradients(result.mean, p, a, b), gradients(exact, p, a, b), strict=True
    ):
        assert found == near(wanted, rel=1e-4)


def test_reversed_limits_differentiate_without_a_graph_in_the_integrand():
    a, b = parameter(2.0), parameter(0.5)
    result = hbq.integrate(lambda X: X.cos(), a, b, budget=25, method=SMOOTH)
    assert gradients(result.mean, a, b) == near([-math.cos(2), math.cos(0.5)], rel=1e-4)


def peak(X):
    return (-200 * (X - 0.4).square().sum(-1)).exp()


def half_zero(X):
    return (5 * X[:, 0]).sin() * (X[:, 0] > 0.5)


@pytest.mark.parametrize(
    ("f", "method"),
    [(jump, PAPER), (jump, WARPED), (peak, LOG), (peak, SQUARE_ROOT), (half_zero, WARPED)],
)
@pytest.mark.parametrize("unit", [-1e-150, 1e150])
def test_scaling_and_shifting_give_exact_derivatives(f, method, unit):
    scale, shift, X = parameter(1.0), parameter(0.0), points(40, 1)
    Y = scale * f(X) + shift
    result = hbq.from_data(3 * X, unit * Y, 0, 3, method=method)
    for each in (result, recalibrated(result, inflation=9.0, doubt=1e-6)):
        mean, std = each.mean.item(), each.std.item()
        assert gradients(each.mean / mean, scale) == near([1], rel=1e-9)
        assert gradients(each.mean / unit, shift) == near([3], rel=1e-5)
        assert gradients(each.std / std, scale) == near([1], rel=1e-6)
        in_shift, in_values = gradients(each.std / std, shift, Y)
        assert in_shift == near(0, abs=1e-12 * sum(map(abs, in_values)))


@pytest.mark.parametrize("value", [0.0, 7.0])
def test_a_constant_has_the_volume_as_its_derivative(value):
    c, b = parameter(value), parameter([2.0, 3.0])
    result = hbq.integrate(lambda X: c.expand(len(X)), 0, b, budget=25, method=PAPER)
    in_value, in_limits = gradients(result.mean, c, b)
    assert in_value == near(6, rel=1e-12)
    assert in_limits == near([3 * value, 2 * value], rel=1e-3)
    assert math.isfinite(gradients(result.std, c)[0])


def test_the_gradient_in_given_values_is_a_quadrature_rule_across_leaves():
    X = points(60, 1)
    Y = jump(X).requires_grad_()
    result = hbq.from_data(X, Y, 0, 1, method=PAPER)
    result.mean.backward()
    assert len(result.leaves) > 1
    assert (Y.grad @ X[:, 0].cos()).item() == near(math.sin(1), rel=1e-3)


def test_the_gradient_of_std_is_that_of_the_most_likely_output_scale():
    X, direction = points(12, 1), points(12, 1, seed=1)[:, 0]
    step = parameter(0.0)
    Y = (9 * X[:, 0]).sin()
    result = hbq.from_data(X, Y + step * direction, 0, 1, method=hbq.Method.bq())
    (gp,) = result.model.leaf_gps()
    correlations = gp.covar_module(X).to_dense().detach()
    # The squared norm of the values, whatever constant is added to them.
    inverse = correlations.inverse()
    inverse = inverse - inverse.sum(0).outer(inverse.sum(0)) / inverse.sum()
    expected = result.std.item() * (direction @ inverse @ Y) / (Y @ inverse @ Y)
    assert gradients(result.std, step) == near([expected.item()], rel=0.05)


def test_known_noise_sets_an_error_bar_that_scaling_does_not_move():
    scale, X = parameter(1.0), points(30, 1)
    result = hbq.from_data(X, scale * (3 * X).sin(), 0, 1, method=SMOOTH, noise=0.01)
    assert gradients(result.mean, scale) == near([result.mean.item()])
    assert gradients(result.std, scale) == near([0], abs=1e-12)


def test_each_output_has_its_own_gradient():
    p, q, b = parameter(2.0), parameter(3.0), parameter(1.0)

    def f(X):
        return torch.cat([(p * X).exp(), (q * X).sin(), X], -1)

    result = hbq.integrate(f, 0, b, budget=40, method=WARPED)
    assert gradients(result.mean[0], p, q, b) == near([(math.e**2 + 1) / 4, 0, math.e**2], rel=1e-4)
    assert gradients(result.mean[1], p, q, b) == near(
        [0, math.sin(3) / 3 - (1 - math.cos(3)) / 9, math.sin(3)], rel=1e-4
    )


@pytest.mark.parametrize("name", METHODS)
def test_a_logarithmic_run_differentiates_log_z(name):
    p, shift, b, X = parameter(2.0), parameter(-1e5), parameter(2.0), 2 * points(32, 1)
    result = from_logarithms(X, shift + p * X[:, 0], 0, b, METHODS[name])
    exact = shift + ((p * b).expm1() / p).log()
    assert gradients(result.mean, p, b) == near(gradients(exact, p, b), rel=1e-4)
    assert gradients(result.mean, shift) == near([1], rel=1e-9)
    assert gradients(result.std / result.std.item(), shift) == near([0], abs=1e-6)


def test_logarithms_of_zero_get_no_gradient():
    X = points(64, 1)
    log_Y = X[:, 0].where(X[:, 0] < 0.5, -math.inf).requires_grad_()
    from_logarithms(X, log_Y, 0, 1, WARPED).mean.backward()
    assert (log_Y.grad[X[:, 0] >= 0.5] == 0).all()
    assert log_Y.grad.sum().item() == near(1)


def test_a_warped_leaf_differentiates_in_many_dimensions():
    p, b, X = parameter(0.5), parameter([1.0] * 8), points(48, 8)
    method = replace(LOG, kernels=[RBF()], split_test=None)
    result = hbq.from_data(X, (p * X.sum(-1)).exp(), 0, b, method=method)
    exact = ((p * b).expm1() / p).prod()
    for found, wanted in zip(gradients(result.mean, p, b), gradients(exact, p, b), strict=True):
        assert found == near(wanted, rel=1e-2)


def test_second_derivatives_in_a_parameter_are_integrals_too():
    p = parameter(2.0)
    result = hbq.integrate(lambda X: (p * X).exp(), 0, 1, budget=25, method=LOG)
    (first,) = torch.autograd.grad(result.mean, p, create_graph=True)
    assert gradients(first, p) == near([(math.e**2 - 1) / 4], rel=1e-4)


def test_a_graph_changes_no_number_and_without_one_nothing_is_differentiated(monkeypatch):
    X = points(40, 1)
    Y = jump(X)
    tracked = hbq.from_data(X, Y.clone().requires_grad_(), 0, parameter(1.0), method=WARPED)
    monkeypatch.delattr("torch_hbq.analysis.Estimate.over")
    plain = hbq.from_data(X, Y, 0, 1, method=WARPED)
    with torch.no_grad():
        untracked = hbq.from_data(X, Y.requires_grad_(), 0, parameter(1.0), method=WARPED)
    for result in (plain, untracked):
        assert not result.mean.requires_grad
        assert (result.mean, result.std) == (tracked.mean, tracked.std)


def test_a_float32_module_trains_through_its_integral():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        net = torch.nn.Sequential(torch.nn.Linear(1, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))
    optimiser = torch.optim.SGD(net.parameters(), lr=0.06)
    lower, upper = torch.tensor([0.0, 2.0])
    grid = torch.linspace(0, 2, 2001)

    def integral():
        return torch.trapezoid(net(grid.unsqueeze(-1))[:, 0], grid).item()

    assert abs(integral() - 3) > 1
    for _ in range(8):
        optimiser.zero_grad()
        (hbq.integrate(net, lower, upper, budget=12, method=SMOOTH).mean - 3).square().div(
            2
        ).backward()
        optimiser.step()
    assert integral() == near(3, abs=0.01)


def test_every_tensor_is_made_on_the_device_of_the_inputs():
    scale, b, X = parameter(2.0), parameter(1.0), points(40, 1)
    Y, half = scale * jump(X), tensor(0.5)
    with torch.device("meta"):
        result = hbq.from_data(X, Y, 0, b, method=WARPED)
        part = result.integral_over(0, half)
        acquired = hbq.acquisition.MutualInformation(result.model)(X[:3] / 2)
        draws = result.model.condition_on_observations(X[:2] / 2, Y[:2, None]).posterior(X[:3])
        devices = {t.device for t in (result.mean, part.std, acquired, draws.variance)}
    assert devices == {X.device}
    assert gradients(result.mean, scale) == near([result.mean.item() / 2])
