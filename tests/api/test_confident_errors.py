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


def test_a_small_budget_does_not_converge_past_such_a_jump():
    result = hbq.integrate(lambda X: X[:, 0] + 4 * (X[:, 0] > 0.997), 0, 1, rtol=1e-5, budget=23)
    assert result.status != "converged"


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_formula_that_overflows_only_beside_a_limit_does_not_end_the_run(vectorized):
    def f(x):
        if (x < 2e-5).any():
            raise OverflowError("math range error")
        return x.exp()

    result = hbq.integrate(f, 0, 1, budget=30, vectorized=vectorized)
    assert float(result.mean) == pytest.approx(math.e - 1, rel=1e-6)
    assert result.failed.flatten().tolist() == pytest.approx([1e-5])


@pytest.mark.parametrize("seed", [0, 1])
def test_a_hole_in_a_disc_is_found_before_the_run_converges(seed):
    def ring(X):
        radii = (X - 0.5).norm(dim=1)
        return ((radii > 0.13) & (radii < 0.4)).double()

    result = hbq.integrate(ring, [0, 0], [1, 1], rtol=1e-2, budget=128, seed=seed)
    assert holds(result, math.pi * (0.4**2 - 0.13**2))


def test_a_shared_run_names_the_pole_of_one_output():
    result = hbq.integrate(lambda X: torch.cat([1 / X, X], 1), 0, 1, shared=True, budget=64)
    assert result.status == "unresolved"
    assert "the lower limit of x1" in result.advice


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
        (lambda X: 1 / (X[:, 0] - 1), 1, 3, "the lower limit of x1 (1)"),
        (lambda X: 1 / X[:, 0], 1, math.inf, "the upper limit of x1 (inf)"),
    ],
)
def test_a_divergent_integral_is_unresolved_and_names_the_limit(f, lower, upper, place):
    result = hbq.integrate(f, lower, upper, budget=80)
    assert result.status == "unresolved"
    assert place in str(result)
