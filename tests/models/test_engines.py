"""GPyTorch's engine against the fast one."""

import gpytorch
import pytest
import torch
from gpytorch import settings
from torch.testing import assert_close

import torch_hbq as hbq
from tests.models.stock_cases import fitted, method_with, wave
from tests.surrogate_cases import near, points
from torch_hbq.models.gp_batch import GPBatch, Process
from torch_hbq.models.likelihood import Batch

ENGINES = ("auto", "gpytorch")
INTEGRANDS = {
    "smooth": (lambda X: (3 * X.sum(1)).sin() * X[:, 0].exp(), None),
    "rough": (lambda X: (X - 0.37).abs().sum(1).sqrt(), None),
    "peak": (lambda X: (1 + 5 * (X - 0.4).square().sum(1)) ** -6, None),
    "jump": (lambda X: X[:, -1].exp() + 2 * (X[:, 0] > 0.4), None),
    "known noise": (lambda X: wave(X) + 0.01 * (1e4 * X.sum(1)).sin(), 0.01),
    "fitted noise": (lambda X: wave(X) + 0.01 * (1e4 * X.sum(1)).sin(), "fit"),
}


def assert_agree(fast, exact):
    assert abs(exact.mean - fast.mean) < 0.05 * fast.std
    assert exact.std.item() == near(fast.std.item(), rel=0.05)


@pytest.mark.parametrize(("preset", "dim"), [("bq", 2), ("paper", 1), ("default", 2)])
@pytest.mark.parametrize(("f", "noise"), INTEGRANDS.values(), ids=INTEGRANDS)
def test_the_engines_agree_on_the_same_data(f, noise, preset, dim):
    X = points(16 * dim, dim)
    assert_agree(*(fitted(X, f(X), preset, noise, engine=engine) for engine in ENGINES))


def test_at_the_round_off_floor_the_engines_differ_by_part_of_the_error_bar():
    X = points(32, 2)
    Y = (-30 * (X - 0.4).square().sum(1)).exp() * (1 + X[:, 0])
    fast, exact = (fitted(X, Y, "default", None, engine=engine) for engine in ENGINES)
    assert abs(exact.mean - fast.mean) < fast.std / 2
    assert exact.std.item() == near(fast.std.item(), rel=0.3)


def test_the_engines_agree_in_a_run_and_in_its_model():
    def f(X):
        return 1 / (1 + 9 * (X - 0.4).square().sum(1))

    fast, exact = (
        hbq.integrate(f, [0, 0], [1, 1], budget=32, method=method_with(engine=engine))
        for engine in ENGINES
    )
    assert_agree(fast, exact)
    assert_agree(*(result.integral_over([0.2, 0], [1, 0.5]) for result in (fast, exact)))
    first, second = (result.model.posterior(points(8, 2, seed=1)) for result in (fast, exact))
    assert ((first.mean - second.mean).abs() < 0.05 * first.variance.sqrt()).all()
    assert_close(first.variance, second.variance, rtol=0.05, atol=0)


def test_each_engine_keeps_away_from_the_others_algebra(monkeypatch):
    def run(engine):
        method = method_with("default", engine=engine)
        result = hbq.integrate(INTEGRANDS["jump"][0], 0, 1, budget=20, method=method)
        result.model.posterior(points(3, 1))

    with monkeypatch.context() as patch:
        patch.setattr(gpytorch.models.ExactGP, "__call__", pytest.fail)
        run("auto")
    monkeypatch.setattr(Batch, "correlations", pytest.fail)
    monkeypatch.setattr(GPBatch, "_factorise", pytest.fail)
    run("gpytorch")


@pytest.mark.parametrize("order", [0.5, 1.5])
def test_a_radial_process_has_the_same_posterior_in_both(order):
    X, new = points(40, 2), points(30, 2, seed=1)
    fields = (), [0.5, 0.8], X, wave(X), 0.3, 1.0, 1e-10
    fast, exact = (
        GPBatch.conditioned([Process(*fields, radial_order=order, engine=engine)]).at(new[None])
        for engine in ENGINES
    )
    assert_close(exact[1:], fast[1:], rtol=0, atol=1e-10)


def test_gpytorchs_settings_neither_matter_nor_change():
    X = points(24, 2)
    usual = fitted(X, wave(X), engine="gpytorch")
    with (
        settings.max_cholesky_size(0),
        settings.cholesky_jitter(double_value=1e-2),
        settings.fast_pred_var(),
        settings.skip_posterior_variances(),
    ):
        hostile = fitted(X, wave(X), engine="gpytorch")
        assert settings.fast_pred_var.on()
    assert (hostile.mean, hostile.std) == (usual.mean, usual.std)
    assert settings.lazily_evaluate_kernels.on()
    assert settings.detach_test_caches.on()


def test_a_stock_kernel_keeps_the_digits_of_close_points():
    X = torch.cat([points(30, 2), points(30, 2) + 1e-9])
    kernel = gpytorch.kernels.MaternKernel(0.5)
    gp = fitted(X, wave(X), kernels=[kernel]).leaves[0].gp
    distances = (X[:, None] - X).norm(dim=-1) / gp.covar_module.lengthscale
    assert_close(gp.covar_module(X).to_dense(), (-distances).exp(), rtol=0, atol=1e-14)
