"""All that works on other results works on an evidence with several parameters."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats
from torch import distributions as td

import torch_hbq as hbq
from tests.evidence_cases import Conjugate, assert_right, bell, cube
from tests.surrogate_cases import near, parameter, tensor
from torch_hbq import acquisition, plots
from torch_hbq.kernels import RBF
from torch_hbq.models import LeafGP

MODEL = Conjugate(3)
NAMED = {"rate": stats.gamma(2), "offsets": td.Normal(torch.zeros(2), 5)}


def named_log_likelihood(x):
    offsets = td.Normal(tensor([1, -2]), 0.1).log_prob(x["offsets"]).sum(-1)
    return td.Poisson(x["rate"]).log_prob(tensor(7)) + offsets


@pytest.fixture(scope="module")
def result():
    return MODEL.run()


@pytest.fixture(scope="module")
def named():
    return hbq.log_evidence(named_log_likelihood, NAMED)


def test_the_posterior_has_the_conjugate_moments(result):
    exact, whiten = MODEL.posterior, np.linalg.inv(np.linalg.cholesky(MODEL.posterior.cov))
    assert whiten @ (result.posterior.mean.numpy() - exact.mean) == near(np.zeros(3), abs=0.01)
    assert whiten @ result.posterior.covariance.numpy() @ whiten.T == near(np.eye(3), abs=0.01)


def test_log_prob_is_the_conjugate_density_in_any_batch_shape(result):
    X = MODEL.posterior.rvs((2, 5), random_state=0)
    assert result.posterior.log_prob(X).numpy() == near(MODEL.posterior.logpdf(X), abs=0.01)
    assert result.posterior.log_prob(X[0, 0]).shape == ()
    with pytest.raises(ValueError, match=r"shape \(..., 3\)"):
        result.posterior.log_prob([1.0, 2.0])


def test_log_prob_is_in_the_users_units_and_zero_outside_the_support(named):
    spread = (1 / 25 + 100) ** -0.5
    exact = stats.gamma(9, scale=0.5).logpdf(4) + 2 * stats.norm(0, spread).logpdf(0)
    offsets = np.array([1, -2]) * 100 * spread**2
    found = named.posterior.log_prob({"rate": [4, -1], "offsets": offsets})
    assert found.tolist() == near([exact, -math.inf], abs=0.01)


def test_the_summary_gives_each_names_moments_and_quantiles(named):
    header, rate, *offsets = (line.split() for line in str(named.posterior).splitlines())
    exact = stats.gamma(9, scale=0.5)
    levels = [float(each.rstrip("%")) / 100 for each in header[3:]]
    assert [row[0] for row in (rate, *offsets)] == ["rate", "offsets[0]", "offsets[1]"]
    assert list(map(float, rate[1:])) == near([4.5, 1.5, *exact.ppf(levels)], abs=0.03)


def test_a_named_likelihood_may_take_one_point_as_numpy():
    seen = []
    options = {"numpy": True, "vectorized": False, "budget": 3}
    start = {"rate": 2, "offsets": [0.5, 1]}
    hbq.log_evidence(lambda x: seen.append(x) or 0.0, NAMED, start=start, **options)
    assert seen[0]["rate"].shape == ()
    assert [seen[0]["rate"], *seen[0]["offsets"]] == near([2, 0.5, 1])


@pytest.mark.parametrize("deviations", [-4.5, -1.0, 0.5])
def test_a_half_space_holds_its_normal_probability(result, deviations):
    limit = MODEL.posterior.mean[0] + deviations * MODEL.posterior.cov[0, 0] ** 0.5
    part = result.integral_over(-math.inf, [limit, math.inf, math.inf])
    error = float(part.mean - result.mean) - stats.norm.logcdf(deviations)
    assert abs(error) < min(0.02 * max(1, deviations**2 / 2), 10 * float(part.std))


def test_parts_add_up_and_have_the_marginal_density_as_their_gradient(result):
    limit, far = parameter(MODEL.posterior.mean[1]), tensor(math.inf)
    below = result.integral_over(-math.inf, [far, limit, far]).mean
    above = result.integral_over([-far, limit, -far], math.inf).mean
    assert below.logaddexp(above).item() == near(result.mean.item(), abs=1e-9)
    (slope,) = torch.autograd.grad(below, limit)
    assert slope.item() == near(2 * stats.norm.pdf(0) / MODEL.posterior.cov[1, 1] ** 0.5, rel=0.02)


def test_gradients_reach_the_likelihood_and_the_prior():
    datum, std, spread = parameter([1.5, -3.0, 0.5]), parameter(0.2), parameter(4.0)
    found = hbq.log_evidence(
        lambda X: td.Normal(datum, std).log_prob(X).sum(1), td.Normal(torch.zeros(3), spread)
    )
    exact = td.Normal(0, (std**2 + spread**2).sqrt()).log_prob(datum).sum()
    gradients = (torch.autograd.grad(each, (datum, std, spread)) for each in (found.mean, exact))
    found, exact = (torch.cat([part.reshape(-1) for part in each]).tolist() for each in gradients)
    assert found == near(exact, abs=0.02)


def test_the_gradient_in_a_uniform_priors_bound_counts_the_mass_there():
    low = parameter([0.0, -4.0, -4.0])
    found = hbq.log_evidence(lambda X: bell(X, (0, 1, 1), 0.2), td.Uniform(low, 4.0))
    at_the_bound = 2 * stats.norm.pdf(0) / 0.2
    (slopes,) = torch.autograd.grad(found.mean, low)
    assert slopes.tolist() == near([1 / 4 - at_the_bound, 1 / 8, 1 / 8], rel=0.03)


def test_the_model_predicts_the_log_likelihood_and_serves_an_acquisition(result):
    X = tensor(MODEL.posterior.rvs(6, random_state=1)).requires_grad_()
    mean = result.model.posterior(X).mean[:, 0]
    assert mean.tolist() == near(MODEL.log_likelihood(X).tolist(), abs=0.01)
    found, exact = (torch.autograd.grad(y.sum(), X)[0] for y in (mean, MODEL.log_likelihood(X)))
    assert found.numpy() == near(exact.numpy(), abs=0.5)
    shares = acquisition.IntegralVarianceReduction(result.model)(X.unsqueeze(1))
    assert ((shares >= 0) & (shares <= 1)).all()


def test_leaves_cover_the_prior_and_hold_all_points(result):
    (leaf,), (gp,) = result.leaves, result.model.leaf_gps()
    assert (leaf.lower.tolist(), leaf.upper.tolist()) == ([-math.inf] * 3, [math.inf] * 3)
    assert leaf.num_points == result.num_evaluations
    assert leaf.kernel in result.table()
    assert isinstance(gp, LeafGP)
    assert gp.posterior(gp.train_inputs[0][-2:]).variance.isfinite().all()


def test_a_result_survives_pickling(result):
    copy = pickle.loads(pickle.dumps(result))
    assert torch.equal(copy.posterior.sample(3), result.posterior.sample(3))


def test_a_tolerance_ends_the_run_early_and_is_met():
    result = MODEL.run(budget=5000, rtol=0.01)
    assert result.converged
    assert result.num_evaluations < 250
    assert_right(result, MODEL.log_z, 0.01)


@pytest.mark.parametrize("size", [8, 24])
def test_an_executor_gets_full_batches(size):
    with ThreadPoolExecutor(2) as pool:
        result = MODEL.run(executor=pool, batch_size=size, budget=360)
    assert all(step.num_evaluations % size == 0 for step in result.history)
    assert_right(result, MODEL.log_z, 0.01)


def test_points_may_be_asked_for_one_by_one_while_others_are_pending():
    run = hbq.DistributionIntegrator(MODEL.prior, logarithmic=True, budget=130)
    waiting = [run.ask(1) for _ in range(3)]
    while len(X := waiting.pop(0)):
        run.tell(X, MODEL.log_likelihood(X))
        waiting.append(run.ask(1))
    assert_right(run.result(), MODEL.log_z, 0.02)


def test_evaluations_from_elsewhere_are_enough_without_a_climb():
    X = tensor(stats.multivariate_normal(MODEL.posterior.mean, 2 * MODEL.posterior.cov).rvs(150, 0))
    run = hbq.DistributionIntegrator(MODEL.prior, logarithmic=True, budget=150)
    run.tell(X, MODEL.log_likelihood(X))
    assert_right(run.result(), MODEL.log_z, 0.01)


def test_an_interrupted_run_resumes_from_its_journal_as_if_unbroken(tmp_path):
    seen = []

    def failing(X):
        seen.extend(X.tolist())
        return MODEL.log_likelihood(X) * (math.nan if 70 < len(seen) < 80 else 1)

    options = {"budget": 120, "checkpoint": tmp_path / "journal"}
    with pytest.raises(hbq.IntegrandError):
        hbq.log_evidence(failing, MODEL.prior, **options)
    resumed, unbroken = MODEL.run(**options), MODEL.run(budget=120)
    assert torch.equal(resumed.X, unbroken.X)
    assert resumed.mean == unbroken.mean


def test_a_run_and_its_posterior_work_in_inference_mode_and_in_float32():
    with torch.inference_mode():
        result = MODEL.run(budget=150, dtype=torch.float32)
        assert result.posterior.log_prob(result.posterior.sample(2)).isfinite().all()
    assert float(result.mean) == near(MODEL.log_z, abs=0.01)


def test_two_likelihoods_each_find_their_own_posterior():
    prior, log_density = cube(3, 5)
    result = hbq.log_evidence(
        lambda X: torch.stack([bell(X, (1, 2, 3), 0.1), bell(X, (-2, 0, 1), 0.2)], 1),
        prior,
        budget=400,
    )
    exact = [log_density + 3 * math.log(width * math.sqrt(2 * math.pi)) for width in (0.1, 0.2)]
    assert result.mean.tolist() == near(exact, abs=0.02)


def test_the_family_steps_aside_for_the_users_kernels_and_says_so():
    method = replace(hbq.Method.default(), kernels=[RBF()])
    with pytest.warns(UserWarning, match="replaces kernels"):
        result = MODEL.run(budget=30, method=method)
    assert {leaf.kernel for leaf in result.leaves} == {"RBF"}


def test_the_corner_plot_is_named_zoomed_and_beside_the_convergence(named):
    *panels, side = plots.overview(named).axes
    assert len(panels) == 6
    assert [ax.get_xlabel() for ax in panels[-3:]] == ["rate", "offsets[0]", "offsets[1]"]
    assert panels[-1].get_xlim() == near((-2.32, -1.68), abs=0.05)
    low, high = side.get_ylim()
    assert named.mean - 1 < low < named.mean < high < named.mean + 1


def test_the_corner_plot_shows_chosen_parameters(named):
    panel, _ = plots.corner(named, dims=["offsets[1]"]).axes
    assert panel.get_xlabel() == "offsets[1]"
    with pytest.raises(ValueError, match="no parameter 'speed'"):
        plots.corner(named, dims=["speed"])


def test_the_partition_is_zoomed_to_the_posterior_density(result):
    ax = plots.partition(result, dims=[0], at=MODEL.posterior.mean, ax=Figure().add_subplot())
    x, y = ax.lines[0].get_data()
    points = np.c_[x, np.tile(MODEL.posterior.mean[1:], (len(x), 1))]
    assert np.ptp(x) < 3
    assert y == near(MODEL.posterior.pdf(points), abs=0.01 * y.max())
