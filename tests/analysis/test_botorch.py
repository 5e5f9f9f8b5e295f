import math
from dataclasses import replace

import pytest
import torch
from botorch.acquisition import (
    PosteriorStandardDeviation,
    qLogExpectedImprovement,
    qNegIntegratedPosteriorVariance,
)
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood

import torch_hbq as hbq
from tests.surrogate_cases import (
    LOG,
    PAPER,
    SMOOTH,
    WARPED,
    from_logarithms,
    jump,
    near,
    points,
    recalibrated,
    tensor,
)
from torch_hbq.acquisition import IntegralVarianceReduction, MutualInformation, UncertaintySampling
from torch_hbq.kernels import RBF, Matern
from torch_hbq.models import LeafGP
from torch_hbq.recombination import IndependentSum
from torch_hbq.strategies import AcquisitionRefinement, SobolDesign

ACQUISITIONS = [IntegralVarianceReduction, MutualInformation, UncertaintySampling]
UNIT = tensor([[0.0], [1.0]])
SEARCH = {"num_restarts": 2, "raw_samples": 32, "retry_on_optimization_warning": False}


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        yield


@pytest.fixture(scope="module")
def split():
    """A warped and a plain leaf on [2, 4]."""
    X = points(28, 1)
    method = replace(WARPED, kernels=[Matern(1.5)], recombination=IndependentSum())
    result = hbq.from_data(2 + 2 * X, 50 * jump(X), 2, 4, method=method)
    assert {leaf.warp for leaf in result.leaves} == {"Identity", "Log"}
    return result


def joint(model, X):
    normal = model.posterior(X).distribution
    return normal.mean.detach(), normal.covariance_matrix.detach()


def test_the_model_predicts_in_the_users_units_for_any_batch(split):
    known = split.model.posterior(split.X)
    assert torch.allclose(known.mean[:, 0], split.Y, atol=1e-5)
    X = tensor([0.1, 0.7, 0.2, 0.9, 0.6, 0.3]).reshape(2, 1, 3, 1)
    posterior = split.model.posterior(2 + 2 * X)
    assert torch.allclose(posterior.mean[..., 0], 50 * jump(X), atol=0.5)
    assert posterior.rsample(torch.Size([5])).shape == (5, 2, 1, 3, 1)
    covariance = posterior.distribution.covariance_matrix
    assert torch.allclose(covariance.diagonal(dim1=-2, dim2=-1), posterior.variance[..., 0])
    assert torch.allclose(covariance[1, 0], joint(split.model, 2 + 2 * X[1, 0])[1])
    assert covariance[0, 0, 0, 1] == 0 != covariance[0, 0, 0, 2]


def test_the_posterior_integrates_to_the_result(split):
    nodes, weights = [], []
    for leaf in split.leaves:
        width = leaf.upper - leaf.lower
        nodes.append(leaf.lower + width * (torch.arange(300)[:, None] + 0.5) / 300)
        weights.append(width.expand(300) / 300)
    mean, covariance = joint(split.model, torch.cat(nodes))
    weights = torch.cat(weights)
    assert (weights @ mean).item() == near(split.mean, rel=1e-4)
    assert (weights @ covariance @ weights).item() == near(split.std**2, rel=0.02)


def test_inflation_widens_the_posterior(split):
    X = tensor([[2.3], [3.5]])
    plain, wide = (recalibrated(split, k, 0.0).model.posterior(X) for k in (1.0, 9.0))
    assert torch.allclose(wide.variance, 9 * plain.variance)
    assert torch.equal(wide.mean, plain.mean)


def test_the_posterior_and_the_acquisitions_are_differentiable_in_the_points(split):
    X = tensor([[[2.31], [2.36], [3.52]]]).requires_grad_()

    def outputs(X):
        posterior = split.model.posterior(X)
        scores = [kind(split.model)(X) for kind in ACQUISITIONS]
        return posterior.mean, posterior.distribution.covariance_matrix, *scores

    assert torch.autograd.gradcheck(outputs, X, eps=1e-5, atol=1e-4, fast_mode=True)


def test_conditioning_in_steps_is_gaussian_conditioning(split):
    X = tensor([[2.31], [3.52], [3.55], [2.33], [3.5]])
    mean, covariance = joint(split.model, X)
    noise = tensor([0.0, 1e-3, 0.0])
    Y = mean[:3] + covariance.diagonal()[:3].sqrt()
    gain = torch.linalg.solve(covariance[:3, :3] + noise.diag(), covariance[:3, 3:]).T
    model = split.model.condition_on_observations(X[:2], Y[:2, None], noise=noise[:2, None])
    found = joint(model.condition_on_observations(X[2:3], Y[2:, None]), X[3:])
    assert torch.allclose(found[0] - mean[3:], gain @ (Y - mean[:3]), rtol=1e-4)
    assert torch.allclose(found[1], covariance[3:, 3:] - gain @ covariance[:3, 3:], rtol=1e-4)
    assert torch.equal(joint(split.model, X)[0], mean)


def test_fantasies_average_to_the_posterior(split):
    X, beside = tensor([[[2.31]], [[3.52]]]), tensor([[[2.32]], [[3.53]]])
    sampler = SobolQMCNormalSampler(torch.Size([512]), seed=0)
    fantasies = split.model.fantasize(X, sampler)
    before, after = split.model.posterior(beside), fantasies.posterior(beside)
    assert fantasies.batch_shape == (512, 2)
    assert (after.variance < before.variance / 2).all()
    assert torch.allclose(after.mean.var(0) + after.variance[0], before.variance, rtol=0.02)
    assert split.model.fantasize(X[:, :0], sampler).posterior(beside).mean.shape == (512, 2, 1, 1)


def test_noise_is_added_on_request():
    X = points(20, 1)
    model = hbq.from_data(X, 40 * X.sin(), 0, 1, method=SMOOTH, noise=0.5).model
    latent, own, given = (
        model.posterior(X[:2], observation_noise=noise).variance
        for noise in (False, True, tensor([[2.0]]))
    )
    assert torch.allclose(own - latent, tensor(0.25))
    assert torch.allclose(given - latent, tensor(2.0))


def test_samples_keep_a_tiny_variance_even_at_repeated_points():
    X = points(8, 1)
    model = hbq.from_data(X, 1e-9 * X.exp(), 0, 1, method=PAPER).model
    posterior = model.posterior(tensor([[0.5], [0.5]]))
    spread = posterior.rsample(torch.Size([2000])).std(0)
    assert (posterior.variance < 1e-20).all()
    assert torch.allclose(spread, posterior.variance.sqrt(), rtol=0.1, atol=0)


def test_several_integrands_are_independent_outputs():
    X = points(7, 1)
    model = hbq.from_data(X, torch.cat([X.exp(), 100 * X.sin()], -1), 0, 1, method=PAPER).model
    X = tensor([[0.25], [0.5], [0.8]])
    posterior = model.posterior(X)
    assert torch.allclose(posterior.mean, torch.cat([X.exp(), 100 * X.sin()], -1), rtol=1e-2)
    draws = SobolQMCNormalSampler(torch.Size([512]), seed=0)(posterior)
    assert torch.allclose(draws.var(0), posterior.variance, rtol=0.05, atol=0)
    assert torch.equal(model.posterior(X, output_indices=[1]).mean, posterior.mean[:, 1:])
    summed = model.posterior(X, posterior_transform=ScalarizedPosteriorTransform(tensor([1, 1])))
    assert torch.allclose(summed.variance[:, 0], posterior.variance.sum(-1), atol=1e-10)
    assert IntegralVarianceReduction(model)(X[:, None]).shape == (3,)


@pytest.mark.parametrize("method", [SMOOTH, LOG], ids=["identity", "log"])
def test_the_model_of_a_logarithmic_run_predicts_logarithms(method):
    X = points(16, 1)
    model = from_logarithms(X, (3 * X).sin() - 1e4, 0, 1, method).model
    assert model.posterior(tensor([[0.5]])).mean.item() == near(math.sin(1.5) - 1e4, abs=1e-4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda m: m.posterior(tensor([[5.0]])), r"\[5.0\] lies outside"),
        (lambda m: m.posterior(tensor([[3.0, 3.0]])), r"\(..., q, 1\)"),
        (lambda m: m.condition_on_observations(tensor([[3.0]]), tensor([1.0])), r"\(..., 1, 1\)"),
        (lambda m: m.condition_on_observations(tensor([[3.0]]), tensor([[math.nan]])), "finite"),
        (lambda m: m.posterior(tensor([[3.0]]), observation_noise=tensor([[-1.0]])), "negative"),
    ],
)
def test_the_model_refuses_bad_arguments(split, call, words):
    with pytest.raises(ValueError, match=words):
        call(split.model)


def test_the_acquisitions_match_their_definitions_on_the_dense_posterior():
    X = points(6, 1)
    model = hbq.from_data(X, (7 * X).sin(), 0, 1, method=hbq.Method.bq()).model
    batch, nodes = tensor([[0.22], [0.5], [0.81]]), (torch.arange(600)[:, None] + 0.5) / 600
    _, covariance = joint(model, torch.cat([batch, nodes]))
    own, cross, total = covariance[:3, :3], covariance[:3, 3:].mean(1), covariance[3:, 3:].mean()
    left = total - cross @ own.inverse() @ cross
    largest = (7 * X).sin().abs().max()
    expected = 1 - left / total, (total / left).log() / 2, (own / largest**2).logdet() / 2
    for kind, value in zip(ACQUISITIONS, expected, strict=True):
        assert kind(model)(batch).item() == near(value, rel=1e-3)
        assert kind(model, X_pending=batch[1:])(batch[:1]).item() == near(value, rel=1e-3)
    told = model.condition_on_observations(batch[:1], tensor([[0.0]]))
    first = MutualInformation(model)(batch[:1])
    assert (first + MutualInformation(told)(batch[1:])).item() == near(expected[1], rel=1e-3)


def test_the_variance_reduction_weighs_leaves_as_the_posterior_does(split):
    nodes = 2 + 2 * (torch.arange(800)[:, None] + 0.5) / 800
    batch = tensor([[2.05], [2.75], [3.99]])
    _, covariance = joint(split.model, torch.cat([batch, nodes]))
    removed = covariance[:3, 3:].mean(1).square() / covariance.diagonal()[:3]
    found = IntegralVarianceReduction(split.model)(batch[:, None])
    assert torch.allclose(found, removed / covariance[3:, 3:].mean(), rtol=0.05, atol=0)


@pytest.mark.parametrize("sequential", [False, True])
@pytest.mark.parametrize("kind", ACQUISITIONS)
def test_the_optimiser_moves_when_the_variance_is_tiny(kind, sequential):
    X = tensor([[0.05], [0.15], [0.25], [0.75], [0.85], [0.95]])
    result = hbq.from_data(X, 1e-7 * (7 * X).sin(), 0, 1, method=PAPER)
    function = kind(result.model)
    assert result.std**2 < 1e-14
    batch, _ = optimize_acqf(function, UNIT, q=2, sequential=sequential, **SEARCH)
    # It beats a grid only by following the gradient.
    grid = torch.linspace(0, 1, 201, dtype=torch.float64)[:, None, None]
    rivals = torch.cat([batch[:1].expand_as(grid), grid], 1)
    assert function(batch) > function(rivals).max() - 1e-6


def test_an_acquisition_tells_how_to_use_a_plain_gp():
    with pytest.raises(TypeError, match="integrate_model"):
        MutualInformation(SingleTaskGP(points(4, 1), points(4, 1)))


def test_a_botorch_loop_beats_the_same_number_of_sobol_points():
    def f(X):
        return (5 * X).sin()

    method, X = hbq.Method.bq(), points(13, 1)
    run = hbq.Integrator(0, 1, method=method)
    run.tell(X[:4], f(X[:4]))
    for _ in range(3):
        batch, _ = optimize_acqf(IntegralVarianceReduction(run.result().model), UNIT, 3, **SEARCH)
        run.tell(batch, f(batch))
    result = run.result()
    assert result.std < hbq.from_data(X, f(X), 0, 1, method=method).std / 2
    assert abs(result.mean - (1 - math.cos(5)) / 5) < 3 * result.std


def test_stock_acquisitions_find_the_gap_and_the_maximum():
    X = tensor([[0.0], [0.1], [0.2], [0.3], [0.7], [0.8], [0.9], [1.0]])
    result = hbq.from_data(X, (-8 * (X - 0.45) ** 2).exp(), 0, 1, method=LOG)
    improvement = qLogExpectedImprovement(result.model, best_f=result.Y.max())
    assert optimize_acqf(improvement, UNIT, 1, **SEARCH)[0].item() == near(0.45, abs=0.01)
    result = hbq.from_data(X, 10 * (9 * X).sin(), 0, 1, method=PAPER)
    variance = qNegIntegratedPosteriorVariance(result.model, points(64, 1))
    batch, _ = optimize_acqf(variance, UNIT, 2, **SEARCH)
    assert batch.flatten().sort().values.tolist() == near([0.44, 0.56], abs=0.03)


def test_any_acquisition_drives_refinement_within_the_leaf():
    def improvement(model):
        return qLogExpectedImprovement(model, best_f=model.train_Y.max())

    refinement = AcquisitionRefinement(improvement, size=1)
    method = replace(SMOOTH, initial_design=SobolDesign(6), refinement=refinement, split_test=None)
    result = hbq.integrate(lambda X: -1e-9 * (X - 13).square(), 10, 20, budget=7, method=method)
    assert result.X[-1].item() == near(13, abs=0.05)


def test_refinement_sees_pending_points():
    refinement = AcquisitionRefinement(PosteriorStandardDeviation, size=1)
    run = hbq.Integrator(0, 1, method=replace(PAPER, refinement=refinement))
    X = run.ask()
    run.tell(X, (9 * X).sin())
    assert run.ask(3).flatten().sort().values.diff().min() > 0.03


def test_refinement_wants_a_maker_of_acquisitions(split):
    with pytest.raises(TypeError, match="from a model"):
        AcquisitionRefinement(MutualInformation(split.model))
    method = replace(PAPER, refinement=AcquisitionRefinement(lambda model: model))
    with pytest.raises(TypeError, match="AcquisitionFunction"):
        hbq.integrate(torch.exp, 0, 1, budget=8, method=method)


def test_a_leaf_gp_is_fitted_by_botorch_and_then_conditioned():
    X = points(14, 1)
    gp = LeafGP(X, (6 * X).sin(), Matern(2.5).with_lengthscale(tensor([0.02])))
    exact = (1 - math.cos(6)) / 6
    box = hbq.Box.unit(1, X.device)
    assert abs(gp.integral(box)[0] - exact) > 5e-3
    fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    assert abs(gp.integral(box)[0] - exact) < 1e-3
    new, value = tensor([[1.2]]), tensor([[math.sin(7.2)]])
    conditioned = gp.condition_on_observations(new, value)
    assert conditioned.posterior(new).mean.item() == near(value.item(), abs=1e-8)
    assert conditioned.posterior(new).variance < 1e-6 * gp.posterior(new).variance
    gp.set_train_data(targets=-gp.train_targets)
    assert torch.allclose(gp.posterior(X).mean, -(6 * X).sin(), atol=1e-6)


def test_fitting_a_results_leaf_leaves_the_result_alone(split):
    X = tensor([[3.5]])
    before = split.model.posterior(X).variance
    gp = split.model.leaf_gps()[-1]
    gp.covar_module.lengthscale = 0.01
    fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    assert gp.covar_module.lengthscale > 0.1
    assert split.model.posterior(X).variance == before


@pytest.mark.filterwarnings("error::botorch.exceptions.OptimizationWarning")
def test_a_smooth_leaf_is_fitted_down_to_round_off():
    X = points(60, 2)
    gp = LeafGP(X, (2 * X.sum(-1)).sin(), RBF().with_lengthscale(tensor([0.2, 0.2])))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    exact = (2 * math.sin(2) - math.sin(4)) / 4
    assert gp.integral(hbq.Box.unit(2, X.device))[0].item() == near(exact, abs=2e-6)


def test_refinement_by_acquisition_follows_the_device_of_the_limits():
    method = replace(PAPER, refinement=AcquisitionRefinement(size=2, max_iterations=2))
    with torch.device("meta"):
        result = hbq.integrate(torch.exp, *UNIT, budget=7, method=method)
    assert result.mean.item() == near(math.e - 1, rel=1e-2)
