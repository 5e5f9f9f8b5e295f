"""`LeafGP` and `TreeModel` keep the contracts of BoTorch's models, against dense algebra."""

import math
from copy import deepcopy
from dataclasses import replace

import pytest
import torch
from botorch.acquisition import (
    qKnowledgeGradient,
    qMultiStepLookahead,
    qNegIntegratedPosteriorVariance,
)
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.fit import fit_gpytorch_mll
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior
from torch.testing import assert_close

import torch_hbq as hbq
from tests.core_cases import cube, gauss_rule
from tests.surrogate_cases import near, points, tensor
from torch_hbq.kernels import RBF, Matern
from torch_hbq.models import LeafGP

X, NEW, QUERY = points(10, 2), points(3, 2, seed=1), points(4, 2, seed=2)
Y = (4 * X.sum(-1)).sin()
METHOD = replace(hbq.Method.bq(), kernels=[Matern(1.5)])


def sampler(count):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def leaf_gp(Y=Y, outputscale=2.0, **options):
    kernel = RBF().with_lengthscale(tensor(0.3))
    return LeafGP(X, Y, kernel, outputscale=outputscale, **options)


def tree_model(Y=Y):
    return hbq.from_data(X, Y, [0, 0], [1, 1], method=METHOD).model


def dense(X, Y, query, lengthscale=0.3, outputscale=2.0, mean=0.0, noise=0.0):
    def prior(a, b):
        return outputscale * (-((a[:, None] - b) / lengthscale).square().sum(-1) / 2).exp()

    gain = prior(query, X) @ (prior(X, X) + noise * torch.eye(len(X))).inverse()
    return mean + gain @ (Y - mean), prior(query, query) - gain @ prior(X, query)


def joint(model, X, **options):
    normal = model.posterior(X, **options).distribution
    return normal.mean, normal.covariance_matrix


each_model = pytest.mark.parametrize("make", [leaf_gp, tree_model])

CHANGES = {
    "lengthscale": (lambda gp: setattr(gp.covar_module, "lengthscale", 0.2), {"lengthscale": 0.2}),
    "raw data": (
        lambda gp: gp.covar_module.raw_lengthscale.data.fill_(-2),
        {"lengthscale": math.exp(-2)},
    ),
    "kernel": (
        lambda gp: setattr(gp, "covar_module", RBF().with_lengthscale(tensor(0.2))),
        {"lengthscale": 0.2},
    ),
    "output scale": (lambda gp: gp.initialize(raw_outputscale=0.0), {"outputscale": 1.0}),
    "mean": (lambda gp: gp.initialize(constant=0.5), {"mean": 0.5}),
    "noise": (lambda gp: setattr(gp.likelihood, "noise", 0 * Y + 0.25), {"noise": 0.25}),
    "state": (lambda gp: gp.load_state_dict(leaf_gp(mean=0.5).state_dict()), {"mean": 0.5}),
}


@pytest.mark.parametrize(("change", "settings"), CHANGES.values(), ids=CHANGES)
def test_a_leaf_gp_predicts_with_its_current_hyperparameters(change, settings):
    gp = leaf_gp()
    gp.posterior(QUERY), gp(QUERY)
    change(gp)
    expected = dense(X, Y, QUERY, **settings)
    assert_close(gp(QUERY).mean, expected[0])
    assert_close(joint(gp, QUERY), expected)
    nodes, weights = gauss_rule(cube(2), 24)
    mean, covariance = dense(X, Y, nodes, **settings)
    assert_close(gp.integral(cube(2)), (weights @ mean, weights @ covariance @ weights))


def test_a_leaf_gp_factorises_once_while_nothing_changes(monkeypatch):
    gp = leaf_gp()
    gp.posterior(QUERY)
    monkeypatch.setattr(torch.linalg, "cholesky_ex", pytest.fail)
    gp.posterior(NEW), gp.integral(cube(2))


def test_a_leaf_gp_has_gradients_after_inference_mode_and_more_than_once():
    values, query = Y.clone().requires_grad_(), QUERY.clone().requires_grad_()
    gp = leaf_gp(values)
    with torch.inference_mode():
        gp.posterior(QUERY)
    expected = torch.autograd.grad(dense(X, values, query)[0].sum(), (values, query))
    for _ in range(2):
        assert_close(torch.autograd.grad(gp.posterior(query).mean.sum(), (values, query)), expected)


def test_gpytorchs_fantasy_model_has_seen_the_new_values():
    gp, values = leaf_gp(), NEW[:, 0]
    gp.posterior(QUERY), gp(QUERY)
    fantasy = gp.get_fantasy_model(NEW, values, noise=0 * values + 0.25)
    noise = tensor([0.0] * 10 + [0.25] * 3)
    expected = dense(torch.cat([X, NEW]), torch.cat([Y, values]), QUERY, noise=noise)
    assert_close(joint(fantasy, QUERY), expected)
    assert_close(fantasy(QUERY).mean, expected[0])
    assert_close(joint(gp, QUERY), dense(X, Y, QUERY))


def test_each_fantasy_of_a_leaf_gp_is_a_dense_gp_on_its_draw():
    gp, new = leaf_gp(noise_ratio=0 * Y + 0.05), torch.stack([NEW, 1 - NEW])
    fantasies = gp.fantasize(new, sampler(5))
    assert fantasies.batch_shape == (5, 2)
    draws = sampler(5)(gp.posterior(new, observation_noise=True))
    nodes, weights = gauss_rule(cube(2), 16)
    for index in [(0, 0), (3, 1)]:
        data = torch.cat([X, new[index[1]]]), torch.cat([Y, draws[index][:, 0]])
        expected = dense(*data, QUERY, noise=0.1)
        assert_close([each[index] for each in joint(fantasies, QUERY)], expected)
        assert_close(fantasies(QUERY).mean[index], expected[0])
        mean, covariance = dense(*data, nodes, noise=0.1)
        found = [each[index] for each in fantasies.integral(cube(2))]
        assert_close(found, [weights @ mean, weights @ covariance @ weights])


@each_model
def test_fantasize_takes_botorchs_keywords_and_refuses_others(make):
    model, noise = make(), tensor([[0.25]])
    fantasies = model.fantasize(NEW, sampler(2), propagate_grads=True, noise=noise)
    _, before = joint(model, NEW)
    after = before - before @ (before + 0.25 * torch.eye(3)).inverse() @ before
    assert_close(joint(fantasies, NEW)[1][1], after)
    assert model.fantasize(NEW[:0], sampler(2)).posterior(QUERY).mean.shape == (2, 4, 1)
    with pytest.raises(TypeError, match="nosie"):
        model.fantasize(NEW, sampler(2), nosie=noise)
    with pytest.raises(TypeError, match="observation_noise"):
        model.fantasize(NEW, sampler(2), observation_noise=True)


LOOKAHEADS = {
    "variance": (lambda model: qNegIntegratedPosteriorVariance(model, QUERY), 2),
    "knowledge": (lambda model: qKnowledgeGradient(model, 2, sampler(2)), 3),
    "steps": (lambda m: qMultiStepLookahead(m, [1, 1], samplers=[sampler(2), sampler(2)]), 7),
}


@each_model
@pytest.mark.parametrize(("acquisition", "count"), LOOKAHEADS.values(), ids=LOOKAHEADS)
def test_acquisitions_that_fantasize_have_the_gradients_of_finite_differences(
    make, acquisition, count
):
    batch = points(2 * count, 2, seed=3).reshape(2, count, 2).requires_grad_()
    assert torch.autograd.gradcheck(acquisition(make()), batch, atol=1e-5, fast_mode=True)


@each_model
def test_one_row_of_noise_is_independent_noise_at_every_point(make):
    model, noise = make(), tensor([0.25, 0.5]).reshape(2, 1, 1)
    mean, covariance = joint(model, QUERY)
    expected = mean.expand(2, 4), covariance + noise * torch.eye(4)
    assert_close(joint(model, QUERY, observation_noise=noise), expected)


def test_noise_for_all_outputs_follows_the_output_indices():
    model, noise = tree_model(torch.stack([Y, 2 * Y + 1], -1)), tensor([[0.25, 0.5]])
    expected = model.posterior(QUERY).variance + noise
    for indices in ([1], [1, 0]):
        assert_close(model.posterior(QUERY, indices, noise).variance, expected[:, indices])
    assert_close(model.posterior(QUERY, [1], noise[:, 1:]).variance, expected[:, 1:])


def test_a_leaf_gp_has_one_output_to_select():
    assert_close(joint(leaf_gp().subset_output([0]), QUERY), dense(X, Y, QUERY))
    with pytest.raises(ValueError, match="one output"):
        leaf_gp().posterior(QUERY, output_indices=[1])


TINY_MODELS = {
    "leaf": lambda: leaf_gp(1e-12 * Y, outputscale=1e-24),
    "tree": lambda: tree_model(1e-12 * Y),
    "two outputs": lambda: tree_model(1e-12 * torch.stack([Y, 2 * Y + 1], -1)),
}


@pytest.mark.filterwarnings("error::gpytorch.utils.warnings.NumericalWarning")
@pytest.mark.parametrize("make", TINY_MODELS.values(), ids=TINY_MODELS)
def test_a_posterior_transform_puts_no_floor_under_the_variance(make):
    model = make()
    plain, weights = model.posterior(QUERY), tensor([-3.0, 0.5][: model.num_outputs])
    variance = plain.variance.detach()
    assert variance.max() < 1e-20
    assert plain.distribution.variance.flatten().tolist() == near(variance.flatten())
    transform = ScalarizedPosteriorTransform(weights)
    for query in (QUERY, QUERY[:, None]):
        found = model.posterior(query, posterior_transform=transform).variance
        assert found.flatten().tolist() == near(variance @ weights.square())
    average = model.posterior(QUERY, posterior_transform=ExpectationPosteriorTransform(4))
    covariances = [joint(model, QUERY, output_indices=[k])[1] for k in range(model.num_outputs)]
    assert average.variance[0].tolist() == near([each.mean() for each in covariances])


def test_a_tree_model_answers_in_the_dtype_that_it_was_moved_to():
    result = hbq.from_data(X, Y, [0, 0], [1, 1], method=METHOD)
    expected = [each.float() for each in joint(result.model, QUERY)]
    model = deepcopy(result.model).to(torch.float32)
    assert_close(joint(model, QUERY.float()), expected)
    for each in (model, model.subset_output([0]), model.fantasize(NEW.float(), sampler(2))):
        posterior = each.posterior(QUERY.float())
        tensors = (each.train_X, each.train_Y, posterior.variance, sampler(2)(posterior))
        assert {posterior.dtype, *(t.dtype for t in tensors)} == {torch.float32}
    assert model.double().posterior(X).variance.max() < 1e-10  # the algebra never left float64
    result.model.float()
    assert result.X.dtype == result.Y.dtype == torch.float64


def test_a_tree_model_answers_on_the_device_that_it_was_moved_to():
    model = tree_model().to("meta")
    posterior = model.posterior(QUERY)
    assert {each.device.type for each in (model.train_X, posterior, posterior.mean)} == {"meta"}


def test_a_gamma_prior_on_a_leaf_gps_kernel_steers_the_fit_and_survives_conditioning():
    kernel = Matern(1.5)
    kernel.register_prior("lengthscale_prior", GammaPrior(7001.0, 1e5), "lengthscale")
    gp = LeafGP(X, Y, kernel).condition_on_observations(NEW, (4 * NEW.sum(-1, True)).sin())
    fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    assert gp.covar_module.lengthscale.item() == near(0.07, rel=0.01)  # the prior's mode
    assert kernel.lengthscale.item() == 1
