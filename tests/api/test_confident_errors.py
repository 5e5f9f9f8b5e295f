"""Integrands on boxes that invite a confident wrong answer."""

import math

import pytest
import torch

import torch_hbq as hbq


def holds(result, truth):
    low, high = result.interval(0.999)
    return low <= truth <= high


def test_a_jump_close_to_a_limit_is_found():
    result = hbq.integrate(lambda X: X[:, 0] + 0.5 + 4 * (X[:, 0] > 0.997), 0, 1, rtol=1e-6)
    assert float(result.mean) == pytest.approx(1.012, abs=1e-4)
    assert holds(result, 1.012)


def test_a_thin_slab_along_a_face_is_found():
    result = hbq.integrate(
        lambda X: X.prod(1) + 1 + 4 * (X[:, 1] < 0.003), [0, 0], [1, 1], rtol=2e-3
    )
    assert holds(result, 1.262)


def test_spare_budget_finds_a_narrow_bump():
    centre, width = torch.tensor([0.31, 0.82]), 0.015

    def f(X):
        return 2 * X[:, 0] + 60 * (-(X - centre).square().sum(1) / (2 * width**2)).exp()

    result = hbq.integrate(f, [0, 0], [1, 1], budget=400, seed=1)
    assert result.num_evaluations == 400
    assert holds(result, 1 + 120 * math.pi * width**2) or result.status == "unresolved"


def test_only_a_tolerance_lets_round_off_end_a_run_early():
    spent, saved = (hbq.integrate(lambda X: X[:, 0], 0, 1, rtol=rtol) for rtol in (0, 1e-15))
    assert spent.status == saved.status == "round_off"
    assert saved.num_evaluations < spent.num_evaluations == 256
    assert spent.X[:, 0].sort().values.diff().max() < 3 / 256


@pytest.mark.parametrize(
    ("f", "lower", "upper", "place"),
    [
        (lambda X: 1 / (X[:, 0] - 1), 1, 3, "the limit x1 = 1"),
        (lambda X: 1 / X[:, 0], 1, math.inf, "the limit x1 = inf"),
    ],
)
def test_a_divergent_integral_is_unresolved_and_names_the_limit(f, lower, upper, place):
    result = hbq.integrate(f, lower, upper)
    assert result.status == "unresolved"
    assert place in str(result)
