"""Limits that are functions of the earlier axes."""

import math

import numpy as np
import pytest
import torch
from scipy import special

import torch_hbq as hbq


def first(X):
    return X[:, 0]


def rim(X):
    return (1 - X.square().sum(1)).sqrt()


def growth(X):
    return X[:, 0].exp()


TRIANGLE = ([0, 0], [1, first])
DISC = ([-1, lambda X: -rim(X)], [1, rim])


def assert_right(result, truth, distance):
    assert abs(float(result.mean) - truth) < min(distance, 3.3 * float(result.std))


@pytest.fixture(scope="module")
def disc():
    return hbq.integrate(growth, *DISC, budget=64)


def test_a_triangle_needs_no_indicator():
    result = hbq.integrate(lambda X: X.prod(1), *TRIANGLE, budget=40)
    assert_right(result, 1 / 8, 1e-6)
    assert ((result.X[:, 1] > 0) & (result.X[:, 1] < result.X[:, 0])).all()


def test_the_roots_of_a_disc_cost_no_accuracy(disc):
    assert_right(disc, 2 * math.pi * special.i1(1), 1e-6)


@pytest.mark.parametrize(
    ("f", "lower", "upper", "truth"),
    [
        pytest.param(growth, [0, first], [1, 0], -1, id="reversed"),
        pytest.param(growth, [1, 0], [0, first], -1, id="outer reversed"),
        pytest.param(growth, [-1, 0], [2, first], math.e**2 + 2 / math.e, id="crossing"),
        pytest.param(growth, [-1, 0], [1, lambda X: first(X).clamp_min(0)], 1, id="closed part"),
        pytest.param(lambda X: (-X[:, 1]).exp(), [0, first], [1, math.inf], 1 - 1 / math.e),
        pytest.param(lambda X: X[:, 1].exp(), [0, first], [1, -math.inf], 1 - math.e),
        pytest.param(lambda X: (-X[:, 0]).exp(), 0, [math.inf, first], 1, id="wedge"),
        pytest.param(growth, 0, [1, first, lambda X: X[:, 1:]], math.e / 2 - 1, id="simplex"),
    ],
)
def test_the_integral_is_the_signed_iterated_one(f, lower, upper, truth):
    assert_right(hbq.integrate(f, lower, upper, budget=56), truth, 5e-3)


def test_numpy_limits_go_with_a_numpy_integrand():
    upper = [1, lambda X: np.sqrt(1 - X.astype(float) ** 2)]
    result = hbq.integrate(lambda X: np.ones(len(X)), 0, upper, budget=32, numpy=True)
    assert_right(result, math.pi / 4, 1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_even_the_corners_of_the_cube_give_points_inside_a_ball(dtype):
    lower, upper = [-1] + [lambda X: -rim(X)] * 3, [1] + [rim] * 3
    domain = hbq.Integrator(lower, upper, dtype=dtype).ledger.domain
    X = domain.from_unit(torch.cartesian_prod(*[torch.tensor([0.0, 0.4, 1.0]).double()] * 4))
    assert X.dtype == dtype
    assert (X.double().square().sum(1) <= 1 + 1e-15).all()
    assert domain.contains(X).all()


def test_the_gradient_reaches_the_limits_and_the_integrand():
    radius, scale = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (1.5, 2.0))

    def height(X):
        return (radius**2 - X**2).sqrt()

    lower, upper = [-radius, lambda X: -height(X)], [radius, height]
    result = hbq.integrate(lambda X: scale * growth(X), lower, upper, budget=64)
    gradient = torch.stack(torch.autograd.grad(result.mean, [radius, scale]))
    expected = [2 * 3 * math.pi * special.i0(1.5), 3 * math.pi * special.i1(1.5)]
    assert gradient.tolist() == pytest.approx(expected, rel=1e-4)


def test_the_model_predicts_the_integrand_itself(disc):
    X = torch.tensor([[0.3, 0.2], [-0.5, -0.8]], dtype=torch.float64)
    assert torch.allclose(disc.model.posterior(X).mean[:, 0], growth(X), rtol=1e-4)


def test_existing_data_may_lie_on_the_boundary_but_not_beyond(disc):
    angles = torch.arange(8).double() * math.pi / 4
    X = torch.cat([disc.X, torch.stack([angles.cos(), angles.sin()], 1)])
    assert_right(hbq.from_data(X, growth(X), *DISC), 2 * math.pi * special.i1(1), 1e-4)
    for outside in ([0.8, 0.8], [1.5, 0.0]):
        with pytest.raises(ValueError, match="outside the limits"):
            hbq.Integrator(*DISC).tell([outside], [1.0])


def test_a_journal_belongs_to_its_region(tmp_path):
    options = {"budget": 20, "checkpoint": tmp_path / "j"}
    result = hbq.integrate(growth, *TRIANGLE, **options)
    assert hbq.integrate(pytest.fail, *TRIANGLE, **options).mean == result.mean
    assert hbq.load(tmp_path / "j", lower=TRIANGLE[0], upper=TRIANGLE[1]).mean == result.mean
    with pytest.raises(hbq.JournalError, match="pass them as lower= and upper="):
        hbq.load(tmp_path / "j")
    for other in (1, math.inf, lambda X: 2 * first(X)):
        with pytest.raises(hbq.JournalError, match="in a region"):
            hbq.integrate(pytest.fail, [0, 0], [1, other], **options)


@pytest.mark.parametrize(
    ("upper", "message"),
    [
        ([2, rim], r"upper\[1\] is nan at \[1\."),
        ([1, lambda X: first(X) * math.inf], "must be given as a number"),
        ([1, lambda X: X.sum()], r"upper\[1\] returned shape \(\)"),
        ([1, lambda X: X.repeat(1, 2)], r"returned shape \(4, 2\)"),
        ([1, lambda X: X[:, 1]], r"upper\[1\] raised IndexError"),
        ([1, lambda X: None], "must hold real numbers"),
        ([first, 1], "first axis must be numbers"),
        (first, "first axis must be numbers"),
        ([1, first, 1], "one length"),
    ],
)
def test_a_bad_limit_is_named_before_any_evaluation(upper, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hbq.integrate(pytest.fail, [0, 0], upper)


def test_what_needs_a_box_says_so(disc):
    for refused in (
        lambda: disc.integral_over(0, 0.5),
        lambda: hbq.quantile(disc, 0.5),
        lambda: hbq.sensitivity(disc),
        lambda: hbq.integrate_batch(pytest.fail, [[0, 0]], [[1, first]]),
    ):
        with pytest.raises((TypeError, ValueError), match="functions"):
            refused()
