"""Families compete for leaves, and the winner answers every question about its leaf."""

import math
from dataclasses import replace

import pytest
import torch
from gpytorch.means import ConstantMean
from scipy import stats

import torch_hbq as hbq
from tests.core_cases import cube, default_without, gauss_rule, leaf_of
from tests.surrogate_cases import near, points, tensor
from torch_hbq.coordinates.observations import Observations
from torch_hbq.kernels import RBF, Chebyshev, Matern
from torch_hbq.models import BandLimited, Edges, Features, ModelFamily, Radial, Shortened
from torch_hbq.strategies import BandLimit, RadialEstimate, ShorterLengthscale
from torch_hbq.warps import Log

DEFAULT = hbq.Method.default()
WHOLE = replace(default_without(Edges, Features), split_test=None)
X2 = points(80, 2)
GAUSS = gauss_rule(cube(1), 40)[0]


def kink(X):
    return (X.sum(-1) - 0.8).abs() + 0.1


def wave(X):
    return (90 * X[:, 0]).cos()


class Smooth(ModelFamily):
    def fit(self, leaves):
        return [self.fit_gp(leaf, kernels=[RBF()]) for leaf in leaves]


def kernels_of(result):
    return {leaf.kernel for leaf in result.leaves}


def model_integral(result, upper, order):
    nodes, weights = gauss_rule(hbq.Box(0 * tensor(upper), tensor(upper)), order)
    return (result.model.posterior(nodes.unsqueeze(1)).mean.flatten() @ weights).item()


def test_a_family_takes_only_the_leaves_that_it_explains_better():
    X = points(60, 1)
    Y = torch.where(
        X < 0.5, (3 * X).sin(), 3 + torch.randn(60, 1, generator=torch.Generator().manual_seed(0))
    )
    method = replace(DEFAULT, kernels=[Matern(0.5)], families=[Smooth()])
    result = hbq.from_data(X, Y, 0, 1, method=method)
    assert result.leaves[0].kernel == "RBF"
    assert "Matern(1/2)" in kernels_of(result)


def test_a_winner_gives_what_its_kernel_would_give_alone():
    X, bq = points(16, 1), hbq.Method.bq()
    won, alone = (
        hbq.from_data(X, (3 * X).sin(), 0, 1, method=replace(bq, kernels=[k], families=families))
        for k, families in ((Matern(0.5), [Smooth()]), (RBF(), []))
    )
    assert [won.mean.item(), won.std.item()] == near([alone.mean.item(), alone.std.item()])
    assert any("Smooth beats" in event.reason for event in won.trace)


@pytest.mark.parametrize(
    "part",
    [{"kernels": [Matern(0.5), Matern(1.5)]}, {"warps": [Log()]}, {"mean": ConstantMean()}],
    ids=lambda part: next(iter(part)),
)
def test_the_radial_family_steps_aside_for_a_part_that_it_would_ignore(part):
    X = X2[:50]
    assert "Radial" in hbq.from_data(X, kink(X), 0, [1, 1], method=WHOLE).leaves[0].kernel
    result = hbq.from_data(X, kink(X), 0, [1, 1], method=replace(WHOLE, **part))
    assert "Radial" not in result.leaves[0].kernel


def test_a_family_that_yields_to_nothing_competes_with_any_kernels():
    method = replace(WHOLE, kernels=[Matern(0.5)], families=[Radial(yields_to=())])
    assert "Radial" in hbq.from_data(X2, kink(X2), 0, [1, 1], method=method).leaves[0].kernel


def test_replaced_kernels_are_the_only_ones_under_a_normal_law():
    def run(method):
        return hbq.expectation(lambda X: X**3 - X + 1, stats.norm(), budget=24, method=method)

    assert kernels_of(run(WHOLE)) == {"Hermite"}
    assert kernels_of(run(replace(WHOLE, kernels=[Chebyshev(1)]))) == {"Chebyshev(1)"}


@pytest.fixture(scope="module")
def band_limited():
    Y = wave(GAUSS).requires_grad_()
    method = replace(WHOLE, kernels=[Chebyshev(1)], families=[BandLimited(yields_to=())])
    results = (
        hbq.from_data(GAUSS, Y, 0, 1, method=m) for m in (method, replace(method, families=()))
    )
    return Y, *results


def test_a_band_limited_mean_doubles_the_degree_and_keeps_the_error_bar(band_limited):
    _, result, plain = band_limited
    errors = [abs(each.mean.item() - math.sin(90) / 90) for each in (result, plain)]
    assert errors[0] < errors[1] / 50
    assert result.std >= plain.std


def test_a_band_limited_estimate_is_the_integral_of_its_model(band_limited):
    Y, result, _ = band_limited
    assert result.mean.item() == near(model_integral(result, [1], 200), abs=1e-10)
    part = result.integral_over(0, 0.3).mean.item()
    assert part == near(model_integral(result, [0.3], 200), abs=1e-10)
    (weights,) = torch.autograd.grad(result.mean, Y)
    assert weights == near(gauss_rule(cube(1), 40)[1], abs=1e-4)


@torch.no_grad()
def test_shorter_lengthscales_are_offered_only_at_the_floor():
    X = points(60, 2)
    smooth, rough = (
        leaf_of(Observations(X, (2 * X.sum(-1)).cos()), kernel, 4.0, constant_mean=True)
        for kernel in (RBF(), Matern(1.5))
    )
    model, nothing = Shortened().fit([smooth, rough])
    exact = (2 * math.cos(2) - math.cos(4) - 1) / 4 / math.exp(smooth.log_scale)
    assert nothing is None
    assert abs(model.figures.mean - exact) < abs(smooth.figures.mean - exact)
    assert model.figures.variance == smooth.figures.variance


@pytest.mark.parametrize(
    ("f", "dim", "budget"),
    [(kink, 2, 64), (lambda X: (3 * X.sum(-1)).cos(), 2, 80), (lambda X: (150 * X).cos(), 1, 80)],
    ids=["kink", "smooth", "wave"],
)
def test_the_defaults_mean_is_the_integral_of_its_model(f, dim, budget):
    result = hbq.integrate(f, [0] * dim, 1, budget=budget, method=WHOLE)
    tolerance = max(1e-3 * result.std.item(), 1e-9)
    assert result.mean.item() == near(model_integral(result, [1] * dim, 300 // dim), abs=tolerance)


def test_the_released_calibrations_give_the_families_estimates():
    checks = [*DEFAULT.calibration, RadialEstimate(), BandLimit(), ShorterLengthscale()]
    won, shifted, both = (
        hbq.from_data(X2, kink(X2), 0, [1, 1], method=replace(WHOLE, **parts))
        for parts in ({}, {"families": (), "calibration": checks}, {"calibration": checks})
    )
    assert [shifted.mean.item(), both.mean.item()] == near([won.mean.item()] * 2, rel=1e-12)


@pytest.mark.parametrize("answer", [None, [], ["model"]])
def test_a_wrong_answer_names_the_family(answer):
    class Broken(ModelFamily):
        def fit(self, leaves):
            return answer

    with pytest.raises(TypeError, match=r"Broken\.fit must give a list"):
        hbq.from_data(X2, kink(X2), 0, [1, 1], method=replace(WHOLE, families=[Broken()]))


@pytest.mark.parametrize("names", ["kernels", ["kernel"]])
def test_a_family_yields_only_to_fields_of_a_method(names):
    with pytest.raises(ValueError, match="yields_to of Radial"):
        hbq.Method(families=[Radial(yields_to=names)])
