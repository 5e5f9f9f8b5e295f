"""Runs with GPyTorch's kernels and means, and with a user's own."""

import math
from copy import deepcopy

import gpytorch
import pytest
import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch import kernels, means
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.priors import GammaPrior, LogNormalPrior, NormalPrior, UniformPrior
from torch.testing import assert_close

import torch_hbq as hbq
from tests.core_cases import STEP_INTEGRAL, cube, midpoints, problem_of, step
from tests.models.stock_cases import Growth, InversePower, fitted, method_with, wave, wave_integral
from tests.surrogate_cases import near, parameter, points, tensor
from torch_hbq import Box
from torch_hbq.coordinates.observations import Observations
from torch_hbq.kernels import RBF, Matern
from torch_hbq.models.fitting import fit

X, LINE = points(32, 2), points(24, 1)


def covers(result, truth, most_std):
    error, std = abs(result.mean.item() - truth), result.std.item()
    return error < 4 * std < 4 * most_std


KERNELS = {
    "RBF": lambda: kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=2)),
    "Matern": lambda: kernels.MaternKernel(2.5),
    "RQ": kernels.RQKernel,
    "spectral": lambda: kernels.SpectralMixtureKernel(2, ard_num_dims=2),
    "sum": lambda: kernels.RBFKernel(active_dims=[0]) + kernels.LinearKernel(),
    "product": lambda: kernels.RQKernel(active_dims=[0]) * kernels.MaternKernel(active_dims=[1]),
    "own": InversePower,
    "ours, scaled": lambda: kernels.ScaleKernel(Matern(2.5)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("make", KERNELS.values(), ids=KERNELS)
def test_a_kernel_is_fitted_on_a_copy_and_integrates_within_its_error_bar(make):
    kernel = make()
    before, random_state = deepcopy(kernel.state_dict()), torch.get_rng_state()
    result = fitted(X, wave(X), kernels=[kernel])
    assert covers(result, wave_integral(2), 2e-3)
    assert_close(kernel.state_dict(), before, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), random_state)
    gp = result.leaves[0].gp
    assert type(gp.covar_module) is type(kernel)
    assert all(p.dtype == torch.float64 and p.requires_grad for p in gp.covar_module.parameters())
    assert any((p != before[name]).any() for name, p in gp.covar_module.named_parameters())
    scale = wave(X).max()
    assert_close(
        scale * gp.posterior(1 - X).mean, result.model.posterior(1 - X).mean, atol=1e-5, rtol=0
    )


def test_the_fit_is_the_optimum_of_a_plain_gpytorch_model():
    def parts():
        base = kernels.MaternKernel(1.5, ard_num_dims=2, lengthscale_prior=GammaPrior(3.0, 6.0))
        kernel = kernels.ScaleKernel(base, outputscale_prior=GammaPrior(2.0, 4.0))
        return kernel, means.ConstantMean(constant_prior=NormalPrior(0.0, 0.3))

    class Plain(gpytorch.models.ExactGP, GPyTorchModel):
        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))

    Y = wave(X) / wave(X).max()
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.full_like(Y, 0.05**2))
    plain = Plain(X, Y, likelihood)
    plain.kernel, plain.mean = parts()
    fit_gpytorch_mll_scipy(gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, plain.double()))
    kernel, mean = parts()
    gp = fitted(X, Y, noise=0.05, kernels=[kernel], mean=mean).leaves[0].gp
    found, expected = (
        torch.cat([k.base_kernel.lengthscale[0], k.outputscale[None], m.constant[None]])
        for k, m in ((gp.covar_module, gp.mean_module), (plain.kernel, plain.mean))
    )
    assert_close(found, expected, rtol=0.05, atol=0.01)
    assert (gp.outputscale.item(), gp.noise.item()) == near((1, 0.05**2))


def test_a_free_output_scale_is_the_most_likely_one():
    Y = wave(LINE) / wave(LINE).max()
    gp = fitted(LINE, Y, kernels=[kernels.ScaleKernel(kernels.MaternKernel(0.5))]).leaves[0].gp
    correlation = (-(LINE - LINE.T).abs() / gp.covar_module.base_kernel.lengthscale).exp()
    expected = Y @ torch.linalg.solve(correlation, Y) / len(Y)
    assert gp.covar_module.outputscale.item() == near(expected.item(), rel=1e-9)
    assert gp.outputscale.item() == 1


LIMITED = {
    "constraint": lambda: kernels.RBFKernel(lengthscale_constraint=Interval(0.05, 0.125)),
    "support": lambda: kernels.RBFKernel(lengthscale_prior=UniformPrior(0.05, 0.125)),
    "prior": lambda: kernels.RBFKernel(lengthscale_prior=LogNormalPrior(math.log(0.125), 1e-3)),
    "our constraint": lambda: RBF(lengthscale_constraint=Interval(0.05, 0.125)),
    "our prior": lambda: RBF(lengthscale_prior=LogNormalPrior(math.log(0.125), 1e-3)),
}


@pytest.mark.parametrize("make", LIMITED.values(), ids=LIMITED)
def test_a_constraint_or_a_prior_holds_a_lengthscale_back(make):
    gp = fitted(LINE, wave(LINE), kernels=[make()]).leaves[0].gp
    assert gp.covar_module.lengthscale.item() == near(0.125, rel=0.01)


def test_a_bound_without_a_transform_holds():
    kernel = kernels.RBFKernel(lengthscale_constraint=GreaterThan(2.0, None, initial_value=3.0))
    gp = fitted(LINE, (9 * LINE[:, 0]).sin(), kernels=[kernel]).leaves[0].gp
    assert gp.covar_module.lengthscale.item() >= 2


def test_a_users_prior_takes_the_place_of_the_methods():
    def prior_at_the_fit(kernel):
        (found,) = fit([problem_of(Observations(LINE, wave(LINE)), [kernel])])
        return found.score - found.log_likelihood, found.hypothesis.kernel(X.device).lengthscale

    prior = GammaPrior(3.0, 6.0)
    density, lengthscale = prior_at_the_fit(kernels.MaternKernel(lengthscale_prior=prior))
    assert density == near(prior.log_prob(lengthscale).item(), rel=1e-5)
    density, lengthscale = prior_at_the_fit(kernels.MaternKernel())
    rate = -math.log(0.025) * math.sqrt(0.1)
    assert density == near((-lengthscale.log() / 2 - rate / lengthscale.sqrt()).item())


def test_frozen_parameters_stay_as_given():
    kernel, mean = kernels.ScaleKernel(kernels.RQKernel()), means.LinearMean(1)
    for frozen in (kernel.raw_outputscale, kernel.base_kernel.raw_alpha, mean.weights):
        frozen.requires_grad_(False)
    gp = fitted(LINE, wave(LINE), kernels=[kernel], mean=mean).leaves[0].gp
    for given, copy in ((kernel, gp.covar_module), (mean, gp.mean_module)):
        for old, new in zip(given.parameters(), copy.parameters(), strict=True):
            assert torch.equal(old.double(), new) != old.requires_grad
    assert gp.outputscale.item() == near(1)


def test_a_parameter_of_a_product_kernel_is_fitted():
    class Stretched(Matern):
        def __init__(self):
            super().__init__(1.5)
            self.raw_lengthscale.requires_grad_(False)
            self.log_stretch = torch.nn.Parameter(torch.zeros(()))

        @property
        def lengthscale(self):
            return super().lengthscale * self.log_stretch.exp()

    Y = (9 * LINE[:, 0]).sin()
    gp = fitted(LINE, Y, kernels=[Stretched()]).leaves[0].gp

    def misfit(lengthscale):
        r = math.sqrt(3) * (LINE - LINE.T).abs() / lengthscale
        correlation = (1 + r) * (-r).exp()
        return len(Y) * (Y @ torch.linalg.solve(correlation, Y)).log() + correlation.logdet()

    best = min(torch.logspace(-1, 1, 200).tolist(), key=misfit)
    assert gp.covar_module.log_stretch.exp().item() == near(best, rel=0.1)


@pytest.mark.parametrize("period", [0.37, 0.11])
def test_a_period_is_found_without_a_hint(period):
    Y = (2 * math.pi * LINE[:, 0] / period).sin().exp()
    found = fitted(LINE, Y, kernels=[kernels.PeriodicKernel()]).leaves[0].gp.covar_module
    assert found.period_length.item() == near(period, rel=1e-3)


def test_two_equal_terms_take_a_scale_each():
    x = midpoints(48)
    Y = (2 * x[:, 0]).sin() + 0.01 * (40 * x[:, 0]).sin()
    kernel = kernels.ScaleKernel(kernels.RBFKernel()) + kernels.ScaleKernel(kernels.RBFKernel())
    terms = fitted(x, Y, kernels=[kernel]).leaves[0].gp.covar_module.kernels
    short, long = sorted(term.base_kernel.lengthscale.item() for term in terms)
    assert long > 3 * short


def test_a_linear_mean_takes_the_trend_in_place_of_the_constant():
    Y = 1 + X @ tensor([2.0, -1.0]) + 1e-4 * (40 * X.prod(1)).sin()
    result = fitted(X, Y, mean=means.LinearMean(2), constant_mean=True)
    gp = result.leaves[0].gp
    assert_close(Y.max() * gp.mean_module.weights[:, 0], tensor([2.0, -1.0]), atol=1e-3, rtol=0)
    assert gp.offset == 0
    assert result.mean.item() == near(1.5, abs=1e-4)


def test_a_mean_that_could_pass_through_every_point_stays_as_given():
    mean = means.LinearMean(2)
    for each in mean.parameters():
        each.data.zero_()
    result, without = (fitted(X[:3], wave(X[:3]), mean=each) for each in (mean, None))
    assert not result.leaves[0].gp.mean_module.weights.any()
    assert result.std.item() == near(without.std.item(), rel=0.5)


def test_a_mean_that_is_not_linear_is_fitted_and_integrated():
    x = torch.cat([LINE, tensor([[1.0]])])
    result = fitted(x, (3 * x[:, 0]).exp(), mean=Growth())
    assert result.leaves[0].gp.mean_module.rate.item() == near(3, rel=1e-5)
    assert result.mean.item() == near(math.expm1(3) / 3, rel=1e-6)


def test_the_criterion_counts_every_free_parameter():
    def count(kernel, **options):
        return fit([problem_of(Observations(X[:8], wave(X[:8])), [kernel], **options)])[
            0
        ].num_parameters

    assert count(kernels.RQKernel(ard_num_dims=2), constant_mean=True) == 2 + 1 + 1 + 1
    assert count(kernels.ScaleKernel(kernels.RBFKernel())) == 1 + 1
    assert count(Matern(1.5), constant_mean=True, mean=means.LinearMean(2)) == 2 + 1 + 3


def test_a_moved_hypothesis_keeps_its_lengths_in_the_domain():
    kernel = kernels.RBFKernel(active_dims=[0]) * kernels.PeriodicKernel(active_dims=[1])
    (found,) = fit([problem_of(Observations(X[:12], wave(X[:12])), [kernel])])
    moved = found.hypothesis.moved(cube(2), Box(tensor([0.0, 0.0]), tensor([0.5, 0.25])))
    old, new = (
        torch.cat([rbf.lengthscale, periodic.period_length, periodic.lengthscale])
        for rbf, periodic in (h.kernel(X.device).kernels for h in (found.hypothesis, moved))
    )
    assert (new / old).flatten().tolist() == near([2, 4, 1])


@pytest.mark.parametrize(("preset", "most_std"), [("paper", 0.1), ("default", 1e-3)])
def test_a_run_splits_with_a_users_kernel_in_every_leaf(preset, most_std):
    method = method_with(preset, kernels=[InversePower()], mean=means.ConstantMean())
    result = hbq.integrate(step, 0, 1, budget=40, method=method)
    assert len(result.leaves) > 1
    assert {leaf.kernel for leaf in result.leaves} == {"InversePower"}
    assert result.mean.item() == near(STEP_INTEGRAL, abs=most_std)


def test_the_order_of_the_kernels_changes_nothing():
    options = [kernels.MaternKernel(1.5), RBF(), Matern(0.5), kernels.RBFKernel()]
    first, second = (
        hbq.integrate(step, [0, 0], [1, 1], budget=24, method=method_with("default", kernels=each))
        for each in (options, options[::-1])
    )
    assert torch.equal(first.X, second.X)
    assert (first.mean, first.std) == (second.mean, second.std)


def test_a_kernel_with_random_features_gives_the_same_run_twice():
    state = torch.get_rng_state()
    first, second = (fitted(LINE, wave(LINE), kernels=[kernels.RFFKernel(32)]) for _ in range(2))
    assert first.mean == second.mean
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("make", [kernels.RQKernel, InversePower])
def test_parts_and_gradients_come_from_the_users_model(make):
    rate, upper = parameter(3.0), parameter(1.0)
    method = method_with(kernels=[make()], mean=means.LinearMean(1))
    result = hbq.integrate(lambda x: (rate * x[:, 0]).sin(), 0, upper, budget=16, method=method)
    slopes = torch.autograd.grad(result.mean, (rate, upper))
    expected = [math.sin(3) / 3 - (1 - math.cos(3)) / 9, math.sin(3)]
    assert [slope.item() for slope in slopes] == near(expected, abs=1e-3)
    assert result.integral_over(0, 0.5).mean.item() == near((1 - math.cos(1.5)) / 3, abs=1e-5)


def test_a_batch_and_an_expectation_take_a_stock_kernel():
    method, upper = method_with(kernels=[kernels.RBFKernel()]), tensor([[1.0], [2.0]])
    batch = hbq.integrate_batch(
        lambda x: x[..., 0].exp(), 0 * upper, upper, budget=12, method=method
    )
    assert batch.mean.tolist() == near(upper[:, 0].expm1(), rel=1e-4)
    normal = torch.distributions.Normal(0.0, 1.0)
    result = hbq.expectation(lambda x: x[:, 0].cos(), normal, budget=48, method=method)
    assert result.mean.item() == near(math.exp(-0.5), rel=1e-3)


UNSUITABLE = {
    "batch shape": {"kernels": [kernels.RBFKernel(batch_shape=torch.Size([3]))]},
    "must not be a batch": {"mean": means.ConstantMean(batch_shape=torch.Size([3]))},
    "has 3 axes": {"kernels": [kernels.RBFKernel(ard_num_dims=3)]},
    "Scale.* cannot take": {"kernels": [kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=3))]},
    "RBFKernel cannot take": {"kernels": [kernels.RBFKernel(active_dims=[2])]},
    "one output": {"kernels": [kernels.MultitaskKernel(kernels.RBFKernel(), 2)]},
    "LinearMean cannot take": {"mean": means.LinearMean(3)},
    "engine must be": {"engine": "fast"},
}


@pytest.mark.parametrize(("words", "parts"), UNSUITABLE.items(), ids=UNSUITABLE)
def test_an_unsuitable_model_is_refused_before_any_evaluation(words, parts):
    with pytest.raises(ValueError, match=words):
        hbq.integrate(pytest.fail, [0, 0], [1, 1], method=method_with(**parts))
