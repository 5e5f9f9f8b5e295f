"""Problems that share one tree keep their own limits, scales, error bars and statuses."""

import math
from dataclasses import replace

import gpytorch
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_hbq as hbq
from tests.surrogate_cases import tensor
from torch_hbq.strategies import RoundOff, StoppingRule

INF = math.inf
RATES = tensor([[0.5], [1.0], [2.0]])


def shared(f, lower, upper, budget=24, **keywords):
    return hbq.integrate_batch(f, lower, upper, budget=budget, shared=True, **keywords)


def cube(count, dim=1):
    return torch.zeros(count, dim, dtype=torch.float64), 1


def uniform(seed, low, high, *shape):
    return torch.as_tensor(np.random.default_rng(seed).uniform(low, high, shape))


def covered(batch, exact, level=0.95):
    low, high = batch.interval(level)
    return (low <= exact) & (exact <= high)


def waves(count):
    """Smooth members on the unit interval, with their integrals."""
    rate, phase = uniform(0, 1, 5, count, 1), uniform(1, 0, 6, count, 1)
    exact = 0.3 + ((rate + phase).sin() - phase.sin()) / rate
    return lambda X: 0.3 + (rate * X[..., 0] + phase).cos(), exact[:, 0]


def decay(X):
    return (-RATES * X[..., 0]).exp()


def test_thousands_of_smooth_problems_are_accurate_and_covered():
    rate, centre = uniform(0, 1, 3, 2000, 1, 2), uniform(1, 0.2, 0.8, 2000, 1, 2)
    exact = (((rate * (1 - centre)).atan() + (rate * centre).atan()) / rate).prod(-1)[:, 0]
    batch = shared(lambda X: 1 / (1 + (rate * (X - centre)) ** 2).prod(-1), *cube(2000, 2), 64)
    assert_close(batch.mean, exact, rtol=1e-4, atol=0)
    assert covered(batch, exact).double().mean() > 0.9
    assert (batch.std < 1e-3 * exact).all()
    assert set(batch.status) == {"budget"}


def test_all_problems_get_the_same_points_of_their_own_boxes():
    lower, upper, calls = tensor([[0.0], [3.0], [-2.0]]), tensor([[1.0], [7.0], [-1.5]]), []
    batch = shared(lambda X: calls.append(X) or decay(X), lower, upper)
    unit = (torch.cat(calls, 1)[..., 0] - lower) / (upper - lower)
    assert_close(unit, unit[0].expand(3, -1))
    assert len(unit[0].unique()) == batch.num_evaluations == 24


def test_limits_may_be_infinite_reversed_or_equal():
    lower = tensor([[0.0], [-INF], [-INF], [2.0], [1.0], [-1.0]])
    upper = tensor([[INF], [-0.5], [INF], [0.0], [1.0], [1.0]])
    batch = shared(lambda X: 1 / (1 + X.square()), lower, upper, 48)
    assert_close(batch.mean, (upper.atan() - lower.atan())[:, 0], rtol=1e-5, atol=0)
    assert (batch.status[4], batch.std[4].item(), batch[4].num_evaluations) == ("converged", 0, 0)
    assert_close(batch[1].Y, 1 / (1 + batch[1].X[:, 0].square()))


def test_the_sizes_of_the_members_do_not_matter():
    f, exact = waves(61)
    sizes = torch.logspace(-30, 30, 61, dtype=torch.float64)
    batch = shared(lambda X: sizes[:, None] * f(X), *cube(61))
    assert_close(batch.mean / sizes, exact, rtol=0, atol=1e-6)
    assert (batch.std / sizes < 1e-5).all()
    assert covered(batch, sizes * exact).all()


@pytest.mark.parametrize(
    ("odd", "integral"),
    [
        (lambda x: 1e-20 * (1 + (x > 0.617).double()), 1.383e-20),
        (
            lambda x: 1e-20 / (1 + ((x - 0.617) / 0.02) ** 2),
            2e-22 * (math.atan(19.15) + math.atan(30.85)),
        ),
    ],
    ids=["jump", "peak"],
)
def test_a_tiny_odd_member_draws_points_and_costs_the_others_little(odd, integral):
    f, exact = waves(200)
    exact[7] = integral
    batch = shared(lambda X: f(X).index_copy(0, torch.tensor([7]), odd(X[7].T)), *cube(200), 48)
    assert covered(batch, exact, 0.999).all()
    assert batch.mean[7].item() == pytest.approx(integral, rel=5e-3, abs=0)
    assert ((batch[7].X - 0.617).abs() < 0.05).sum() >= 9  # an even spread has five
    others = torch.arange(200) != 7
    assert (batch.mean - exact)[others].abs().max() < 1e-5
    assert batch.std[7] / integral > 10 * batch.std[others].median()


def test_members_that_each_have_their_own_kink_are_covered():
    kink = uniform(2, 0, 1, 300, 1)
    batch = shared(lambda X: (X[..., 0] - kink).abs() - 0.1, *cube(300), 32)
    assert covered(batch, (kink**2 - kink + 0.4)[:, 0]).double().mean() > 0.9


def test_a_jump_that_all_share_is_found_once():
    exact = (((-0.3 * RATES).exp() - (-RATES).exp()) / RATES)[:, 0]
    batch = shared(lambda X: decay(X) * (X[..., 0] > 0.3), *cube(3), 48)
    assert_close(batch.mean, exact, rtol=1e-4, atol=0)
    assert covered(batch, exact, 0.999).all()
    assert [leaf.upper.item() for leaf in batch[2].leaves] == pytest.approx([0.3, 1], abs=1e-4)


def test_a_member_whose_values_show_nothing_is_unresolved():
    def f(X):
        x = X[0, :, 0]
        return torch.stack([x.exp(), 0 * x, 0 * x + 5, (-(((x - 0.41) / 3e-4) ** 2)).exp()])

    batch = shared(f, *cube(4))
    assert batch.mean[:3].tolist() == pytest.approx([math.e - 1, 0, 5])
    assert batch.status[1:] == ("unresolved",) * 3
    assert batch.status[0] != "unresolved"


def test_each_member_has_its_own_status_under_a_tolerance():
    def f(X):
        return torch.stack([X[0, :, 0].exp(), (X[1, :, 0] * 90).sin().abs()])

    batch = shared(f, *cube(2), 40, rtol=1e-4)
    assert batch.status == ("converged", "budget")
    assert batch.converged.tolist() == [True, False]
    easy = shared(decay, *cube(3), 200, rtol=1e-5)
    assert easy.converged.all()
    assert easy.num_evaluations < 40


def test_gradients_reach_each_members_own_parameters_and_limits():
    rates = RATES.clone().requires_grad_()
    lower, upper = tensor([[0.0], [1.0], [0.5]]), tensor([[1.0], [0.2], [INF]])
    lower, upper = lower.requires_grad_(), upper.requires_grad_()
    batch = shared(lambda X: (-rates * X[..., 0]).exp(), lower, upper, 40)
    exact = ((-rates * lower).exp() - (-rates * upper.clamp_max(99)).exp()) / rates
    found, expected = (
        torch.autograd.grad(tensor([1.0, 2.0, 3.0]) @ each, (rates, lower, upper))
        for each in (batch.mean, exact[:, 0])
    )
    assert_close(found, expected, rtol=2e-3, atol=1e-5)


@pytest.mark.parametrize("offset", [0.0, -0.3], ids=["logarithms", "values"])
def test_the_mean_and_the_error_bar_scale_with_the_integrand(offset):
    scale = tensor([[2.0], [3.0], [4.0]]).requires_grad_()
    batch = shared(
        lambda X: scale * ((-RATES * (5 * X[..., 0]).sin()).exp() + 3 * offset), *cube(3), 14
    )
    for each in (batch.mean, batch.std):
        (slope,) = torch.autograd.grad(each.sum(), scale, retain_graph=True)
        assert_close((slope * scale)[:, 0], each, rtol=1e-4, atol=0)


def test_a_nan_names_its_member_and_loses_no_other_value():
    calls = []

    def f(X):
        calls.append(X)
        return decay(X).index_fill(0, torch.tensor([1]), math.nan) if len(calls) > 1 else decay(X)

    with pytest.raises(hbq.IntegrandError, match="in problem 1, the integrand is nan at") as caught:
        shared(f, 0, tensor([[1.0], [5.0], [1.0]]))
    batch, X = caught.value.result, torch.cat(calls, 1)
    assert [status == "failed" for status in batch.status] == [False, True, False]
    assert_close(caught.value.point, calls[1][1, 0])
    assert_close(batch[2].Y, decay(X)[2])
    assert_close(batch[1].Y, decay(calls[0])[1])
    assert_close(batch.mean[::2], ((1 - (-RATES).exp()) / RATES)[::2, 0], rtol=1e-5, atol=0)
    assert batch.mean[1].isnan()


def test_failures_may_count_as_zero_for_their_own_member_alone():
    batch = shared(lambda X: X.sqrt() ** 2, tensor([[0.0], [-1.0]]), 1, 32, on_failure="zero")
    assert batch.mean.tolist() == pytest.approx([0.5, 0.5], abs=1e-3)
    assert len(batch[0].failed) == 0
    assert len(batch[1].failed) == (batch[1].X < 0).sum() > 0


def test_an_exception_keeps_the_rounds_before_it():
    calls = []
    with pytest.raises(hbq.IntegrandError, match="ZeroDivisionError") as caught:
        shared(lambda X: calls.append(X) or decay(X) * (1 // (2 - len(calls))), *cube(3))
    assert caught.value.result.num_evaluations == calls[0].shape[1]
    assert set(caught.value.result.status) == {"failed"}


def test_a_problem_may_have_several_complex_outputs():
    turns = RATES * tensor([1.0, 2.0])
    batch = shared(lambda X: (1j * turns[:, None] * X).exp(), *cube(3))
    assert_close(batch.mean, ((1j * turns).exp() - 1) / (1j * turns), rtol=1e-6, atol=0)
    assert_close(
        batch[1].integral_over(0, 0.5).mean,
        ((0.5j * turns[1]).exp() - 1) / (1j * turns[1]),
        rtol=1e-4,
        atol=0,
    )


def test_stated_noise_sets_a_floor_in_each_members_own_units():
    widths, generator = tensor([[1.0], [100.0]]).repeat(20, 1), np.random.default_rng(0)

    def f(X):
        return X[..., 0] / widths + 0.05 * torch.as_tensor(generator.normal(size=X.shape[:2]))

    batch = shared(f, 0, widths, 25, noise=0.05)
    assert ((batch.std / widths[:, 0] - 0.0175).abs() < 0.008).all()  # the mean of 25 has 0.01
    assert covered(batch, widths[:, 0] / 2).double().mean() >= 0.9


def test_float32_limits_and_numpy_integrands_are_served():
    seen = []
    batch = shared(lambda X: seen.append(X.dtype) or np.exp(X), 0, RATES.float(), numpy=True)
    assert set(seen) == {np.dtype("float32")}
    assert_close(batch.mean, RATES[:, 0].expm1(), rtol=1e-5, atol=0)


def test_a_callback_may_watch_or_stop_but_changes_nothing():
    f, _ = waves(5)
    plain, watched = shared(f, *cube(5)), shared(f, *cube(5), callback=lambda batch: None)
    assert torch.equal(plain.std, watched.std)
    assert set(shared(f, *cube(5), callback=lambda batch: True).status) == {"stopped"}


@pytest.mark.parametrize("explore", [False, True])
def test_round_off_ends_a_run_unless_it_is_to_explore(explore):
    method = replace(hbq.Method.default(), stopping=[RoundOff(patience=1, explore=explore)])
    batch = shared(decay, *cube(3), 40, method=method)
    assert set(batch.status) == {"round_off"}
    assert (batch.num_evaluations == 40) == explore


def test_a_users_stopping_rule_ends_the_run():
    class Soon(StoppingRule):
        def check(self, history, goal):
            return hbq.Status.CONVERGED

    batch = shared(decay, *cube(3), 64, method=replace(hbq.Method.default(), stopping=[Soon()]))
    assert batch.converged.all()
    assert batch.num_evaluations < 32


@pytest.mark.parametrize("method", ["paper", "bq"])
def test_the_other_presets_can_be_shared(method):
    f, exact = waves(4)
    assert covered(shared(f, *cube(4), method=method), exact, 0.999).all()


MILLIONS = torch.zeros(1, 2).expand(10**8, 2)
WITH_MEAN = replace(hbq.Method.bq(), mean=gpytorch.means.LinearMean(1))


@pytest.mark.parametrize(
    ("lower", "keywords", "error", "message"),
    [
        (MILLIONS, {}, ValueError, "100,000,000 problems .* GB.* at most"),
        (MILLIONS, {"shared": False}, ValueError, "a tree each .* pass shared=True"),
        ([[0.0], [math.nan]], {}, ValueError, "in problem 1, the limits must not be NaN"),
        ([[0.0], [1 - 1e-16]], {}, ValueError, "in problem 1, no torch.float64 number"),
        ([[0.0]], {"on_failure": "missing"}, ValueError, "each problem other points"),
        ([[0.0]], {"on_failure": "skip"}, ValueError, "on_failure must be"),
        ([[0.0]], {"method": WITH_MEAN}, ValueError, "cannot use the method's mean"),
        ([[0.0]], {"shared": "yes"}, TypeError, "shared must be"),
    ],
)
def test_bad_input_is_refused_before_any_evaluation(lower, keywords, error, message):
    with pytest.raises(error, match=message):
        hbq.integrate_batch(pytest.fail, lower, 1, **{"shared": True} | keywords)
