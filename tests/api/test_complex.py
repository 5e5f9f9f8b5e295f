"""Integrands with complex values."""

import cmath
import math

import numpy as np
import pytest
import torch
from scipy import stats

import torch_hbq as hbq


def wave(x):
    return (1j * x).exp()


@pytest.mark.parametrize(
    ("f", "options"),
    [
        (wave, {}),
        (lambda x: np.exp(1j * x), {"numpy": True}),
        (lambda x: cmath.exp(1j * float(x)), {"vectorized": False}),
    ],
)
def test_the_tolerance_is_that_of_the_modulus(f, options):
    result = hbq.integrate(f, 0, math.pi, rtol=1e-6, **options)
    assert result.converged
    assert abs(complex(result.mean) - 2j) < min(1e-6, 3.3 * float(result.std))
    low, high = map(complex, result.interval())
    assert low.real < 0 < high.real < 2e-6
    assert low.imag < 2 < high.imag
    assert "j) +/- " in repr(result)


@pytest.mark.parametrize(("factor", "offset"), [(1j, 0), (1 + 0j, 0), (1, 3j)])
def test_a_constant_part_does_not_leave_the_run_unresolved(factor, offset):
    result = hbq.integrate(lambda x: factor * x.exp() + offset, 0, 1, rtol=1e-5)
    assert result.converged
    assert complex(result.mean) == pytest.approx(factor * (math.e - 1) + offset, rel=1e-5)


def test_several_outputs_have_a_model_sub_boxes_and_a_gradient():
    rates = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
    result = hbq.integrate(lambda x: wave(x * rates), 0, 1, budget=20)
    exact = (wave(rates) - 1) / (1j * rates)
    assert torch.allclose(result.mean, exact)
    assert (result.std.shape, result.std.dtype) == ((2,), torch.float64)
    ours, theirs = (torch.autograd.grad(z.imag.sum(), rates)[0] for z in (result.mean, exact))
    assert torch.allclose(ours, theirs, rtol=1e-4)
    assert torch.allclose(result.integral_over(0, 0.5).mean, (wave(rates / 2) - 1) / (1j * rates))
    predicted = result.model.posterior(torch.tensor([[0.3]], dtype=torch.float64)).mean[0]
    assert torch.allclose(predicted, torch.cat([(0.3 * rates).cos(), (0.3 * rates).sin()]))


def test_an_expectation_gives_the_characteristic_function():
    result = hbq.expectation(wave, stats.norm(1, 1), budget=24)
    assert complex(result.mean) == pytest.approx(cmath.exp(1j - 0.5), abs=1e-4)
    with pytest.raises(ValueError, match="complex"):
        hbq.quantile(result, 0.5)


def test_a_batch_may_be_complex():
    result = hbq.integrate_batch(wave, 0, [[1.0], [2.0]], budget=16)
    assert result.mean.tolist() == pytest.approx([(cmath.exp(1j * b) - 1) / 1j for b in (1, 2)])


def test_values_may_turn_complex_after_real_ones_were_fitted():
    run, x = hbq.Integrator(0, 1, budget=24), torch.linspace(0.02, 0.7, 14).double()
    run.tell(x, (0.75 - x).sqrt())
    assert not run.result().mean.is_complex()
    while not run.done:
        X = run.ask()
        run.tell(X, [(0.75 - x) ** 0.5 for x in X[:, 0].tolist()])
    assert complex(run.result().mean) == pytest.approx((0.75**1.5 + 0.125j) / 1.5, abs=0.01)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_journal_keeps_complex_values_exactly(tmp_path, dtype):
    options = {"budget": 16, "dtype": dtype, "checkpoint": tmp_path / "j"}
    result = hbq.integrate(wave, 0, 1, **options)
    for again in (hbq.integrate(pytest.fail, 0, 1, **options), hbq.load(tmp_path / "j")):
        assert torch.equal(again.Y, result.Y)
        assert (again.mean, again.std) == (result.mean, result.std)


def test_an_evidence_and_a_probability_need_real_values():
    with pytest.raises(TypeError, match="must be real"):
        hbq.log_evidence(wave, stats.norm())
    with pytest.raises(TypeError, match="must be real"):
        hbq.probability(wave, stats.norm(), below=0, on_failure="missing")
