"""Many integrals in lockstep."""

import math
from functools import cached_property

import numpy as np
import pytest
import torch

import torch_hbq as hbq
from tests.surrogate_cases import near, tensor
from torch_hbq import Status
from torch_hbq.support import pooling
from torch_hbq.support.pooling import pooled, run_pooled

DEVICES = [
    "cpu",
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")),
]
LOWER, UPPER = tensor([[0.0], [-1.0], [2.0]]), tensor([[1.0], [0.5], [1.0]])
SINES = (UPPER.sin() - LOWER.sin()).squeeze(-1)


def cosine(x):
    return x.squeeze(-1).cos()


def easy_and_hard(x):
    return torch.stack([x[0, :, 0].exp(), (x[1, :, 0] - 0.3).abs().sqrt()])


class Recorded:
    def __init__(self, f):
        self.f, self.calls = f, []

    def __call__(self, x):
        self.calls.append(x.clone())
        return self.f(x)

    @property
    def X(self):
        return torch.cat(self.calls, 1)


def test_each_problem_has_its_own_limits_and_result():
    result = hbq.integrate_batch(cosine, LOWER, UPPER, budget=20)
    assert result.mean.tolist() == near(SINES.tolist(), rel=1e-7)
    assert result.std.shape == result.converged.shape == (3,)
    assert result[1].integral_over(0, 0.5).mean.item() == near(math.sin(0.5), rel=1e-6)
    assert "3 problems" in repr(result)


def test_each_problem_grows_its_own_tree():
    jumps = tensor([[0.3], [0.7], [2.0]])
    result = hbq.integrate_batch(lambda x: 1 + x[..., 0] + (x[..., 0] > jumps), 0, [[1]] * 3)
    cuts = [[leaf.upper.item() for leaf in each.leaves[:-1]] for each in result]
    assert cuts == [[near(0.3, abs=1e-3)], [near(0.7, abs=1e-3)], []]
    low, high = result.interval(0.9545)
    assert (high - low).tolist() == near((4 * result.std).tolist(), rel=1e-3)


def test_a_problem_gets_the_points_and_the_estimate_that_it_would_get_alone():
    keywords = {"budget": 45, "method": "bq", "batch_size": 25, "seed": 3}
    batch = hbq.integrate_batch(cosine, LOWER, UPPER, **keywords)
    alone = hbq.integrate(cosine, LOWER[1], UPPER[1], **keywords)
    assert torch.equal(batch[1].X, alone.X)
    assert batch.mean[1].item() == near(alone.mean.item(), abs=alone.std.item())


@pytest.mark.parametrize(("budget", "batch_size"), [(1, None), (30, None), (23, 5)])
def test_the_budget_is_a_cap_and_no_point_repeats_or_lies_on_the_boundary(budget, batch_size):
    f = Recorded(easy_and_hard)
    result = hbq.integrate_batch(f, 0, [[1], [1]], budget=budget, batch_size=batch_size, rtol=1e-7)
    assert f.X.shape == (2, budget, 1)
    assert [len(row.unique()) for row in f.X] == [budget] * 2
    assert ((f.X > 0) & (f.X < 1)).all()
    assert all(torch.equal(each.X, row) for each, row in zip(result, f.X, strict=True))
    if batch_size:
        assert [x.shape[1] for x in f.calls] == [5, 5, 5, 5, 3]


def test_a_finished_problem_waits_for_the_others_without_fits():
    result = hbq.integrate_batch(easy_and_hard, 0, [[1], [1]], budget=40, rtol=1e-6)
    assert result.status == (Status.CONVERGED, Status.BUDGET)
    assert result.converged.tolist() == [True, False]
    assert len(result[0].history) < len(result[1].history)


def test_the_batch_stops_once_all_have_converged():
    result = hbq.integrate_batch(cosine, LOWER, UPPER, budget=200, rtol=1e-4)
    assert result.converged.all()
    assert result.num_evaluations < 40


def test_a_finished_problem_goes_on_if_later_points_contradict_it():
    def f(x):
        values = easy_and_hard(x)
        # The first problem grows a step once it has converged.
        values[0] += (len(recorded.calls) > 2) * (x[0, :, 0] > 0.5)
        return values

    recorded = Recorded(f)
    result = hbq.integrate_batch(recorded, 0, [[1], [1]], budget=100, rtol=3e-3)
    assert result[0].history[1].std < 1e-4  # it had finished
    assert result.status[0] is Status.BUDGET
    assert abs(result.mean[0] - (math.e - 0.5)) < 3 * result.std[0]


def test_likelihoods_and_leaves_are_batched_across_problems(monkeypatch):
    counts, cholesky = [], torch.linalg.cholesky_ex

    def counting(matrices):
        counts[-1] += 1
        return cholesky(matrices)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", counting)
    for problems in (1, 6):
        counts.append(0)
        hbq.integrate_batch(lambda x: x.sum(-1).sin(), 0, [[3, 2]] * problems, budget=24)
    assert counts[1] < 2 * counts[0]


def test_the_same_seed_gives_the_same_result():
    first, second, other = (
        hbq.integrate_batch(easy_and_hard, 0, [[1], [1]], budget=20, seed=s) for s in (1, 1, 2)
    )
    assert [each.history for each in first] == [each.history for each in second]
    assert not torch.equal(first[0].X, other[0].X)


def test_gradients_reach_parameters_and_limits():
    rate = tensor([[0.5], [-1.5]]).requires_grad_()
    upper = tensor([[1.0, 0.5], [0.7, 1.2]]).requires_grad_()
    result = hbq.integrate_batch(lambda x: (rate * x.sum(-1)).exp(), 0, upper, budget=32)
    exact = ((rate * upper).expm1() / rate).prod(-1)
    found, expected = (
        torch.cat(torch.autograd.grad(each @ tensor([1.0, 3.0]), [rate, upper]), 1).flatten()
        for each in (result.mean, exact)
    )
    assert found.tolist() == near(expected.tolist(), rel=1e-4)


def test_several_outputs_share_the_points():
    result = hbq.integrate_batch(lambda x: torch.cat([x.cos(), x], -1), LOWER, UPPER, budget=16)
    expected = torch.stack([SINES, (UPPER**2 - LOWER**2).squeeze(-1) / 2], -1)
    assert result.mean.shape == (3, 2)
    assert torch.allclose(result.mean, expected, rtol=1e-6)


def test_limits_may_be_empty_or_infinite():
    upper = np.array([[0.0], [1.0], [math.inf]])
    result = hbq.integrate_batch(lambda x: np.exp(-x), 0, upper, budget=32, numpy=True)
    assert result.mean.tolist() == near([0, 1 - 1 / math.e, 1], rel=1e-3)
    assert result[0].num_evaluations == 0


def test_limits_that_hold_few_numbers_do_not_hold_up_the_others():
    upper = torch.tensor([[1 + 2**-20], [2.0]], dtype=torch.float32)
    f = Recorded(lambda x: (40 * x).sin() + torch.rand(x.shape))
    result = hbq.integrate_batch(f, 1, upper, budget=20)
    assert f.X.dtype == torch.float32
    assert [each.num_evaluations for each in result] == [7, 20]


@pytest.mark.parametrize("device", DEVICES)
def test_no_tensor_is_made_on_the_default_device(device):
    lower = tensor([[0.0], [0.0]]).to(device)
    with torch.device("meta"):
        result = hbq.integrate_batch(easy_and_hard, lower, 1, budget=32, rtol=1e-6)
        outputs = result.mean, result.std, result.converged, result[0].X, *result.interval()
    assert {output.device.type for output in outputs} == {device}
    assert result.mean.tolist() == near([math.e - 1, (0.3**1.5 + 0.7**1.5) / 1.5], rel=1e-2)


def test_an_integrand_that_raises_loses_nothing():
    f = Recorded(lambda x: cosine(x) / (1 // (len(f.calls) < 2)))
    with pytest.raises(hbq.IntegrandError, match="ZeroDivisionError") as caught:
        hbq.integrate_batch(f, LOWER, UPPER)
    result = caught.value.result
    assert result.status == (Status.FAILED,) * 3
    assert torch.equal(torch.stack([each.X for each in result]), f.calls[0])
    assert result.mean.tolist() == near(SINES.tolist(), rel=1e-4)


def test_a_value_that_is_not_finite_is_named_and_all_others_are_kept():
    def spoilt(x):
        values = cosine(x)
        values[1, 2] = math.nan
        return values

    f = Recorded(spoilt)
    with pytest.raises(hbq.IntegrandError, match="in problem 1, the integrand is nan") as caught:
        hbq.integrate_batch(f, LOWER, UPPER)
    result, size = caught.value.result, f.X.shape[1]
    assert torch.equal(caught.value.point, f.X[1, 2])
    assert [each.num_evaluations for each in result] == [size, size - 1, size]
    assert [status is Status.FAILED for status in result.status] == [False, True, False]


@pytest.mark.parametrize(
    "f", [lambda x: x.sum(), lambda x: x[0], lambda x: x[..., 0].T, lambda x: x - x.mT]
)
def test_values_of_the_wrong_shape_are_explained(f):
    with pytest.raises(ValueError, match=r"returned shape .* must be \(3, \d+\)"):
        hbq.integrate_batch(f, LOWER, UPPER, batch_size=4, budget=6)


@pytest.mark.parametrize(
    ("lower", "upper"),
    [(0, 1), ([0, 0], [1, 2]), (LOWER, UPPER[:2]), (LOWER, [1, 1, 1]), (LOWER[:0], 1)],
)
def test_limits_of_the_wrong_shape_are_refused_before_any_evaluation(lower, upper):
    with pytest.raises(ValueError, match=r"must have shape \(B, d\)"):
        hbq.integrate_batch(pytest.fail, lower, upper)


def test_a_pool_merges_calls_in_order_and_in_groups(monkeypatch):
    monkeypatch.setattr(pooling, "MOST_TASKS", 3)
    calls = []

    @pooled()
    def double(items):
        calls.append(list(items))
        return [2 * item for item in items]

    works = [lambda: double(double([1, 2])), lambda: "none", lambda: double([5])]
    assert run_pooled([*works, lambda: double([7])]) == [[4, 8], "none", [10], [14]]
    assert calls == [[1, 2, 5], [2, 4], [7]]


def test_tasks_follow_the_modes_of_their_caller():
    def modes():
        return torch.is_inference_mode_enabled(), torch.empty(0).device.type

    with torch.inference_mode(), torch.device("meta"):
        assert run_pooled([modes]) == [(True, "meta")]
    assert run_pooled([modes, torch.is_grad_enabled]) == [(False, "cpu"), False]


@pytest.mark.parametrize(
    "mode", [torch.enable_grad, torch.inference_mode, lambda: torch.device("meta")]
)
def test_the_modes_of_one_task_do_not_reach_another(mode):
    @pooled()
    def modes(items):
        found = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.empty(0).device
        return [found] * len(items)

    def special():
        with mode():
            return modes([0])

    with torch.no_grad():
        expected = [modes([0]), special(), modes([0])]
    assert expected[0] != expected[1]
    assert run_pooled([lambda: modes([0]), special, lambda: modes([0])]) == expected


def test_a_task_can_wait_inside_a_cached_property():
    class Holder:
        @cached_property
        def company(self):
            return pooled_count([0])[0]

    pooled_count = pooled()(lambda items: [len(items)] * len(items))
    assert run_pooled([lambda: Holder().company] * 3) == [3, 3, 3]


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("in_task", [False, True])
def test_an_error_unwinds_all_tasks(error, in_task):
    unwound = []

    def fail(*_):
        raise error

    def waiting():
        try:
            pooled()(fail)([1])
        finally:
            unwound.append(True)

    with pytest.raises(error):
        run_pooled([waiting, waiting, *[fail] * in_task])
    assert unwound == [True, True]
