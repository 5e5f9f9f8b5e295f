"""A leaf's GP against dense algebra, and against the library defaults that would cap it."""

import math

import gpytorch
import pytest
import torch
from botorch.models.model import Model
from torch.testing import assert_close

from tests.core_cases import batch_of, cube, gauss_rule, leaf_of, midpoints
from tests.surrogate_cases import near, points, tensor
from torch_hbq import Box
from torch_hbq.coordinates.observations import Observations
from torch_hbq.kernels import RBF, Matern
from torch_hbq.models import LeafGP

X, NEW = points(12, 2), points(4, 2, seed=1)
Y = (4 * X.sum(-1)).sin()
LENGTHSCALE = tensor([0.2, 0.35])
OPTIONS = {
    "plain": {},
    "given mean and scale": {"mean": 0.7, "outputscale": 2.5},
    "uncertain mean": {"mean": 0.7, "uncertain_mean": True},
    "noisy": {"noise_ratio": X[:, 0] / 10, "outputscale": 0.3},
}
each_option = pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)


def gp_of(X, Y, **options):
    return LeafGP(X, Y, RBF().with_lengthscale(LENGTHSCALE), **options)


def dense(X, Y, new, mean=0.0, outputscale=None, uncertain_mean=False, noise_ratio=None):
    def prior(a, b):
        return (-((a[:, None] - b) / LENGTHSCALE).square().sum(-1) / 2).exp() + uncertain_mean

    inverse = (prior(X, X) + (0 if noise_ratio is None else noise_ratio.diag())).inverse()
    outputscale = outputscale or (Y - mean) @ inverse @ (Y - mean) / len(Y)
    gain = prior(new, X) @ inverse
    return mean + gain @ (Y - mean), outputscale * (prior(new, new) - gain @ prior(X, new))


@each_option
def test_the_posterior_is_that_of_a_dense_gp(options):
    gp, (mean, covariance) = gp_of(X, Y, **options), dense(X, Y, NEW, **options)
    normal = gp.posterior(NEW.expand(3, 4, 2)).distribution
    assert_close((normal.mean[2], normal.covariance_matrix[2]), (mean, covariance))


@each_option
def test_the_integral_is_that_of_a_dense_gp(options):
    box = Box(tensor([0.1, -0.2]), tensor([0.8, 0.6]))
    nodes, weights = gauss_rule(box, 16)
    mean, covariance = dense(X, Y, nodes, **options)
    expected = [weights @ mean, weights @ covariance @ weights]
    assert [t.item() for t in gp_of(X, Y, **options).integral(box)] == near(expected, rel=1e-8)


def test_leaving_one_out_matches_a_dense_gp_without_that_point():
    options = {"outputscale": 2.0, "uncertain_mean": True}
    gp = batch_of(X, Y, RBF().with_lengthscale(LENGTHSCALE), offset=1.0, outputscale=2.0)
    errors, variances = gp.leave_one_out()[0]
    for row in range(len(X)):
        rest = torch.arange(len(X)) != row
        mean, variance = dense(X[rest], Y[rest], X[~rest], **options)
        assert_close((errors[row], variances[row]), (Y[row] - mean[0], variance[0, 0]))


def test_it_is_a_gpytorch_and_a_botorch_model():
    gp = gp_of(X, Y)
    assert isinstance(gp, gpytorch.models.ExactGP)
    assert isinstance(gp, Model)
    assert_close(gp(NEW).mean, dense(X, Y, NEW)[0])


def test_exact_values_are_not_smoothed_even_after_conditioning():
    gp = gp_of(X[:8], Y[:8]).condition_on_observations(X[8:], Y[8:, None])
    posterior = gp.posterior(X)
    assert_close(posterior.mean[:, 0], Y, rtol=0, atol=1e-11)
    assert 0 < posterior.variance.min() <= posterior.variance.max() < 1e-11


def test_small_noise_is_not_rounded_up():
    gp = gp_of(X, Y, outputscale=1.0, noise_ratio=torch.full_like(Y, 1e-9))
    gp = gp.condition_on_observations(NEW, NEW[:, :1])
    assert gp.likelihood.noise.tolist() == near([1e-9] * 16)
    assert gp.posterior(NEW).variance[:, 0].tolist() == near([1e-9] * 4, rel=1e-2)


def test_no_jitter_or_variance_is_absolute():
    one, tiny = gp_of(X, Y), gp_of(X, 1e-30 * Y)
    assert_close(1e60 * tiny.posterior(NEW).variance, one.posterior(NEW).variance)
    assert 1e60 * tiny.integral(cube(2))[1].item() == near(one.integral(cube(2))[1].item())


def test_many_points_and_hostile_settings_leave_nine_digits():
    x = midpoints(gpytorch.settings.max_cholesky_size.value() + 10)
    with (
        gpytorch.settings.max_cholesky_size(0),
        gpytorch.settings.cholesky_jitter(double_value=1e-2),
        gpytorch.settings.fast_pred_var(),
    ):
        gp = LeafGP(x, (3 * x).sin(), RBF().with_lengthscale(tensor(0.3)))
        mean, variance = gp.integral(cube(1))
    assert mean.item() == near((1 - math.cos(3)) / 3, rel=1e-9)
    assert 0 < variance < 1e-14


def test_no_parameter_passes_through_float32():
    kernel = Matern(0.5)
    kernel.lengthscale = 0.1
    gp = LeafGP(X, Y, kernel, mean=0.1, outputscale=0.1)
    found = [t.item() for t in (kernel.lengthscale, gp.constant, gp.outputscale)]
    assert found == near([0.1] * 3, rel=1e-15)


def test_the_prediction_has_a_gradient_in_the_values():
    values = Y.clone().requires_grad_()
    (found,) = torch.autograd.grad(gp_of(X, values).posterior(NEW).mean.sum(), values)
    assert_close(found, torch.autograd.grad(dense(X, values, NEW)[0].sum(), values)[0])


def test_a_singular_matrix_raises_the_nugget_only_as_far_as_it_must():
    gp = gp_of(X.repeat(3, 1), Y.repeat(3), nugget=1e-20)
    assert 1e-20 < gp.nugget < 1e-12
    assert_close(gp.posterior(NEW).mean[:, 0], dense(X, Y, NEW)[0])


def test_a_leaf_foresees_the_variance_after_each_new_point():
    box = Box(tensor([0.5, 0.0]), tensor([1.0, 0.3]))
    leaf = leaf_of(Observations(box.from_unit(X), Y), RBF(), box=box, lengthscale=0.2)
    scale, kernel = leaf.gp.outputscale.item(), leaf.gp.covar_module
    both = torch.cat([X, NEW])
    after = [
        0.15**2 * LeafGP(both[:n], both[:n, 0], kernel, outputscale=scale).integral(cube(2))[1]
        for n in range(len(X), len(both) + 1)
    ]
    new = box.from_unit(NEW)
    assert leaf.variance_reductions(new).tolist() == near(-torch.stack(after).diff())
    expecting = leaf.expecting(new)
    assert [expecting.mean.item(), expecting.variance.item()] == near([leaf.mean, after[-1]])


def test_a_query_with_other_axes_is_refused_and_an_empty_one_is_not():
    gp = LeafGP(X, Y, RBF())
    with pytest.raises(ValueError, match="the box has 1 axes"):
        gp.integral(cube(1))
    with pytest.raises(ValueError, match="X has 3 axes"):
        gp.posterior(points(2, 3))
    assert gp.posterior(NEW[:0]).mean.shape == (0, 1)
