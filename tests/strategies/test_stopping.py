import math

import pytest

import torch_hbq as hbq
from tests.surrogate_cases import near
from torch_hbq.strategies import Goal, RoundOff, Tolerance
from torch_hbq.strategies.stopping import Budget
from torch_hbq.support.status import Status, Step


def step(count=10, mean=-2.0, std=0.01, round_off=0.0, resolved=True):
    return Step(count, mean, std, round_off, 1, resolved)


def test_the_budget_stops_when_it_is_reached():
    assert [Budget().check([step(n)], Goal(10)) for n in (9, 10)] == [None, Status.BUDGET]


@pytest.mark.parametrize(
    ("rtol", "atol", "met"),
    [(0, 0.0197, True), (0, 0.0195, False), (0.005, 0.01, True), (0.009, 0, False), (0, 0, False)],
)
def test_the_tolerance_is_on_the_half_width_of_the_95_percent_interval(rtol, atol, met):
    assert Tolerance().check([step()], Goal(99, rtol, atol)) == (Status.CONVERGED if met else None)


@pytest.mark.parametrize(
    ("earlier", "met"),
    [
        ([step(mean=-2.05)], True),
        ([], False),
        ([step(mean=-2.2)], False),
        ([step(std=1.0)], False),
        ([step(resolved=False)], False),
    ],
)
def test_a_confirmation_must_agree_and_meet_the_tolerance_too(earlier, met):
    status = Tolerance(confirmations=1).check([*earlier, step()], Goal(99, atol=0.1))
    assert status == (Status.CONVERGED if met else None)


@pytest.mark.parametrize(("now", "budget", "stops"), [(39, 99, 0), (40, 99, 1), (30, 30, 1)])
def test_round_off_stops_once_it_has_lasted_or_the_budget_ends(now, budget, stops):
    history = [step(10), step(20, round_off=0.01), step(now, round_off=0.01)]
    assert RoundOff().check(history, Goal(budget)) == (Status.ROUND_OFF if stops else None)


@pytest.mark.parametrize("method", ["default", "paper", "bq"])
def test_a_run_stops_early_within_its_tolerance(method):
    result = hbq.integrate(lambda X: (5 * X).sin(), 0, 1, budget=200, rtol=1e-3, method=method)
    assert result.converged
    assert result.num_evaluations < 100
    assert result.mean.item() == near((1 - math.cos(5)) / 5, rel=1e-3)


def test_a_polynomial_stops_at_round_off_with_a_positive_error_bar():
    result = hbq.integrate(lambda X: X**3 - X, 0, 2, budget=500, rtol=1e-15)
    assert result.status is Status.ROUND_OFF
    assert result.num_evaluations < 100
    assert abs(result.mean - 2) < 3 * result.std < 1e-5
