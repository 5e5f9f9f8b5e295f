"""The promises of `integrate`, `from_data` and `Integrator`."""

import inspect
import math
import random
from dataclasses import replace

import gpytorch
import numpy as np
import pytest
import torch

import torch_hbq as hbq
from tests.core_cases import STEP_INTEGRAL, step
from tests.surrogate_cases import near, points, tensor
from torch_hbq.kernels import RBF
from torch_hbq.strategies import BIC, GridDesign, GridMidpoints

each_preset = pytest.mark.parametrize("method", ["default", "paper", "bq"])
GRIDS = hbq.Method(initial_design=GridDesign(), refinement=GridMidpoints())


class Recorded:
    def __init__(self, f=step):
        self.f, self.batches = f, []

    def __call__(self, X):
        self.batches.append(X.clone())
        return self.f(X)


def distinct(X):
    return len(X.unique(dim=0)) == len(X)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"budget": 0}, ValueError, "budget"),
        ({"budget": 10.5}, TypeError, "budget"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"atol": math.nan}, ValueError, "atol"),
        ({"seed": "1"}, TypeError, "seed"),
        ({"method": "Paper"}, ValueError, "default, paper, bq"),
        ({"method": hbq.Method}, TypeError, r"Method\(\)"),
        ({"lower": [0, 0, 0]}, ValueError, "one length"),
        ({"upper": [1, math.nan]}, ValueError, "NaN"),
        ({"upper": "one"}, TypeError, "upper"),
        ({"dtype": torch.int64}, TypeError, "dtype"),
        ({"batch_size": 0}, ValueError, "batch_size"),
        ({"budjet": 10}, TypeError, "budjet"),
    ],
)
def test_a_bad_argument_is_named_before_any_evaluation(arguments, error, words):
    f = Recorded()
    with pytest.raises(error, match=words):
        hbq.integrate(f, **{"lower": [0, 0], "upper": [1, 1]} | arguments)
    assert not f.batches


@pytest.mark.parametrize(
    ("parts", "error", "words"),
    [
        ({"kernels": []}, ValueError, "at least one kernel"),
        ({"kernels": RBF()}, TypeError, "list"),
        ({"kernels": [gpytorch.means.ZeroMean()]}, TypeError, "Kernel"),
        ({"split_test": BIC}, TypeError, r"BIC\(\)"),
        ({"refinement": None}, TypeError, "refinement"),
        ({"max_leaf_size": 2}, ValueError, "max_leaf_size"),
    ],
)
def test_a_bad_part_of_a_method_is_named(parts, error, words):
    with pytest.raises(error, match=words):
        replace(hbq.Method.default(), **parts)


@pytest.mark.parametrize("method", ["default", "paper", "bq", GRIDS], ids=lambda m: str(m)[:7])
@pytest.mark.parametrize(("dim", "budget"), [(1, 1), (2, 2), (3, 3), (1, 37), (2, 53)])
def test_the_budget_is_spent_exactly_on_distinct_inner_points(method, dim, budget):
    f = Recorded(lambda X: step(X) + (X[:, 0] - 0.7).abs().sqrt())
    result = hbq.integrate(f, [0] * dim, [1] * dim, budget=budget, method=method)
    X = torch.cat(f.batches)
    assert len(X) == budget
    assert torch.equal(X, result.X)
    assert distinct(X)
    assert ((X > 0) & (X < 1)).all()
    assert result.mean.isfinite()
    assert 0 < result.std < math.inf


@each_preset
def test_a_run_ends_when_float32_has_no_more_points_between_the_limits(method):
    lower, upper = torch.tensor([1.0, 1 + 8 * 2.0**-23])
    result = hbq.integrate(torch.exp, lower, upper, budget=40, method=method)
    assert sorted(result.X[:, 0].tolist()) == [1 + k * 2.0**-23 for k in range(1, 8)]
    assert result.status is hbq.Status.ROUND_OFF


@each_preset
def test_the_seed_alone_decides_the_run(method):
    first, again, other = (
        hbq.integrate(step, 0, 1, budget=30, seed=seed, method=method) for seed in (3, 3, 4)
    )
    assert (first.X.tolist(), first.history) == (again.X.tolist(), again.history)
    assert first.X.tolist() != other.X.tolist()


def global_state():
    settings = {
        (name, key): value
        for name, kind in inspect.getmembers(gpytorch.settings, inspect.isclass)
        for key in ("_state", "_global_value", "_global_float_value", "_global_double_value")
        for value in [getattr(kind, key, None)]
    }
    generators = torch.get_rng_state().tolist(), repr(np.random.get_state()), random.getstate()
    return settings, generators, torch.get_default_dtype(), torch.is_grad_enabled()


@each_preset
def test_global_state_is_left_as_found_also_while_the_integrand_runs(method):
    before = global_state()

    def f(X):
        assert global_state() == before
        return step(X)

    hbq.integrate(f, 0, 1, budget=30, method=method).model.posterior(tensor([[0.5]]))
    assert global_state() == before


def test_the_default_dtype_changes_nothing():
    expected, original = hbq.integrate(step, [0, 0], [1, 1], budget=32), torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        found = hbq.integrate(step, [0, 0], [1, 1], budget=32)
    finally:
        torch.set_default_dtype(original)
    assert found.history == expected.history


@each_preset
def test_asking_and_telling_is_the_loop_that_integrate_drives(method):
    run = hbq.Integrator(0, 1, budget=30, method=method)
    while not run.done:
        X = run.ask()
        run.tell(X, step(X))
        run.result()
    assert run.result().history == hbq.integrate(step, 0, 1, budget=30, method=method).history
    assert run.ask().shape == (0, 1)


@each_preset
@pytest.mark.parametrize("dim", [1, 2])
def test_batches_may_be_pending_and_come_back_in_any_order(method, dim):
    run, waiting = hbq.Integrator([0] * dim, [1] * dim, budget=47, method=method), []
    while not run.done:
        while len(waiting) < 3 and len(X := run.ask(5)):
            waiting.append(X)
        assert len(run.pending) == sum(map(len, waiting)) <= 47 - run.num_evaluations
        assert distinct(torch.cat([run.ledger.X, *waiting]))
        X = waiting.pop(len(waiting) // 2).flip(0)
        run.tell(X, step(X))
    assert run.result().mean.item() == near(STEP_INTEGRAL, rel=3e-2)


def test_new_points_keep_away_from_pending_ones():
    run = hbq.Integrator(
        0, 1, method=replace(hbq.Method.default(), kernels=[hbq.kernels.Matern(0.5)])
    )
    X = tensor([[0.1 * k] for k in range(1, 8)] + [[0.005 * k] for k in range(1, 10)])
    run.tell(X, (9 * X).sin())
    asked = torch.cat([run.ask(1) for _ in range(3)])
    assert asked[:, 0].sort().values.diff().min() > 0.02


def test_an_abandoned_point_returns_its_share_of_the_budget():
    run = hbq.Integrator(0, 1, budget=6)
    X = run.ask(10)
    assert (len(X), len(run.ask())) == (6, 0)
    run.abandon(X[:2])
    assert len(run.ask(10)) == 2


@pytest.mark.parametrize(
    ("X", "Y", "words"),
    [
        ([[0.5], [1.5]], [1, 2], "outside"),
        ([[0.5]], [[1], [2]], "shape"),
        ([0.1], [7], "two values"),
    ],
)
def test_a_bad_tell_leaves_the_run_as_it_was(X, Y, words):
    run = hbq.Integrator(0, 1)
    run.tell([0.1, 0.8], [1, 2])
    with pytest.raises(ValueError, match=words):
        run.tell(X, Y)
    assert run.result().Y.tolist() == [1, 2]


@each_preset
def test_several_outputs_share_their_evaluations(method):
    f = Recorded(lambda X: torch.stack([step(X), -1e9 * (5 * X[:, 0]).sin()], -1))
    result = hbq.integrate(f, 0, 1, budget=64, method=method)
    assert result.Y.shape == (sum(map(len, f.batches)), 2) == (64, 2)
    assert result.mean.tolist() == near([STEP_INTEGRAL, -2e8 * (1 - math.cos(5))], rel=1e-2)
    assert result.std.shape == (2,)


@pytest.mark.parametrize("failure", ["raises", "nan"])
def test_a_failing_integrand_loses_no_evaluation(failure):
    def flaky(X):
        if len(f.batches) < 3:
            return step(X)
        if failure == "raises":
            raise ZeroDivisionError
        return step(X).index_fill(0, torch.tensor(1), math.nan)

    f = Recorded(flaky)
    with pytest.raises(hbq.IntegrandError) as caught:
        hbq.integrate(f, 0, 1)
    first, second, third, *_ = f.batches
    kept = [first, second] if failure == "raises" else [first, second, third[:1], third[2:]]
    result = caught.value.result
    assert torch.equal(result.X, torch.cat(kept))
    assert result.status is hbq.Status.FAILED
    assert result.mean.item() == near(STEP_INTEGRAL, rel=5e-2)
    if failure == "raises":
        assert isinstance(caught.value.__cause__, ZeroDivisionError)
    else:
        assert str(third[1].item()) in str(caught.value)


def test_existing_evaluations_may_come_as_arrays_and_lie_on_the_boundary():
    x = np.linspace(0, math.pi, 17)
    assert hbq.from_data(x, np.sin(x), 0, math.pi).mean.item() == near(2)
    with pytest.raises(ValueError, match="no points"):
        hbq.from_data(points(4, 1)[:0], [], 0, 1)
