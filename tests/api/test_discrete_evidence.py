"""Evidences with discrete parameters, against exact sums."""

import math

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import special, stats
from torch import distributions as td

import torch_hbq as hbq
from tests.surrogate_cases import near, parameter, tensor
from torch_hbq import plots

COUNTS = np.array([5, 3, 6, 1, 0, 1])
PDF = stats.norm.pdf
# The datum 0.5, with noise 0.2, has the mean 0 in the first model and a standard normal one else.
SWITCH_MASSES = np.array([0.7 * PDF(0.5, 0, 0.2), 0.3 * PDF(0.5, 0, math.sqrt(1.04))])


@pytest.fixture(scope="module")
def switch():
    prior = {"noise": 0.2, "on": stats.bernoulli(0.3), "effect": stats.norm()}
    return hbq.log_evidence(
        lambda x: stats.norm.logpdf(0.5, x["on"] * x["effect"], x["noise"]), prior, budget=60
    )


def test_a_switch_between_models_one_of_which_has_no_parameter(switch):
    assert switch.status is not hbq.Status.UNRESOLVED
    assert float(switch.mean) == near(math.log(SWITCH_MASSES.sum()), abs=1e-3)
    share = SWITCH_MASSES[1] / SWITCH_MASSES.sum()
    assert switch.posterior.mean.tolist() == near([0.2, share, share * 0.5 / 1.04], abs=2e-3)
    assert switch.posterior.sample(100)[:, 1].unique().tolist() == [0, 1]
    second = switch.integral_over([0.2, 1, -math.inf], [0.2, 1, math.inf])
    assert float(second.mean) == near(math.log(SWITCH_MASSES[1]), abs=1e-3)
    heights = switch.posterior.log_prob([[0.2, 0, 1], [0.2, 0.5, 1]]).exp().tolist()
    assert heights == near([(1 - share) * PDF(1), 0], abs=1e-3)


def test_plots_leave_out_fixed_inputs_and_give_each_value_a_bar(switch):
    labels = {ax.get_xlabel() for ax in plots.corner(switch).axes}
    assert {"on", "effect"} <= labels
    assert "noise" not in labels
    assert plots.marginal(switch, "on", ax=Figure().add_subplot()).get_xlabel() == "on"
    ax = plots.partition(switch, dims=["effect"], ax=Figure().add_subplot())
    assert ax.get_title().startswith("slice at noise = 0.2, on = ")
    with pytest.raises(ValueError, match="noise is fixed"):
        plots.partition(switch, dims=["noise"])


def test_a_count_is_summed_exactly_with_its_gradients():
    # Seven are seen, each with probability p. The count that is seen has the rate 10 p.
    rate, p = parameter(10.0), parameter(0.5)

    def log_likelihood(X):
        n = X[:, 0]
        return td.Binomial(n.clamp_min(7), p).log_prob(tensor(7)).where(n >= 7, -math.inf)

    result = hbq.log_evidence(log_likelihood, td.Poisson(rate), rtol=1e-9)
    assert result.converged
    assert len(result.X.unique()) == len(result.X) < 60
    assert result.mean.item() == near(stats.poisson.logpmf(7, 5), abs=1e-9)
    assert torch.stack(torch.autograd.grad(result.mean, (rate, p))).tolist() == near([0.2, 4])
    assert result.posterior.mean.tolist() == near([12], abs=1e-2)
    assert result.model.posterior(tensor([[9]])).mean.item() == near(stats.binom.logpmf(7, 9, 0.5))


def test_a_changepoint_with_an_unknown_rate_before_it():
    def log_likelihood(X):
        rates = np.where(np.arange(6) < X[:, :1], X[:, 1:], 1.0)
        return stats.poisson.logpmf(COUNTS, rates).sum(1)

    prior = [stats.randint(1, 6), stats.gamma(2)]
    result = hbq.log_evidence(log_likelihood, prior, budget=130, numpy=True)
    times, sums = np.arange(1, 6), COUNTS.cumsum()[:-1]
    logs = special.gammaln(2 + sums) - (2 + sums) * np.log(1 + times) - (6 - times)
    exact = special.logsumexp(logs) - math.log(5) - special.gammaln(COUNTS + 1).sum()
    assert result.status is not hbq.Status.UNRESOLVED
    assert float(result.mean) == near(exact, abs=5e-3)
    assert float(result.posterior.mean[0]) == near(special.softmax(logs) @ times, abs=1e-2)


def test_mass_beyond_the_reach_of_a_count_is_unresolved():
    result = hbq.log_evidence(lambda X: -2 * (X - 40) ** 2, stats.poisson(4))
    assert result.status is hbq.Status.UNRESOLVED


def test_values_that_the_budget_did_not_reach_leave_it_unresolved():
    prior = [stats.randint(0, 3), stats.norm()]
    result = hbq.log_evidence(lambda X: -50 * (X[:, 1] - 3 * X[:, 0] + 3) ** 2, prior, budget=36)
    assert result.status is hbq.Status.UNRESOLVED
    assert "values of the discrete parameters" in result.advice


def test_a_prior_with_too_many_values_for_the_budget_is_refused():
    with pytest.raises(ValueError, match="has 100, which a budget of 256 cannot cover"):
        hbq.log_evidence(pytest.fail, [stats.randint(0, 100), stats.norm()])


def test_a_finite_support_is_handed_out_once_and_ends_the_run():
    run = hbq.DistributionIntegrator([stats.bernoulli(0.2), stats.binom(2, 0.5)], logarithmic=True)
    X = torch.cat([run.ask(4), run.ask(4)])
    assert len(X) == len(X.unique(dim=0)) == 6
    with pytest.raises(ValueError, match="outside the inputs' support"):
        run.tell([[1, 0.5]], [0.0])
    run.tell(X, X.sum(1))
    assert run.done
    assert float(run.result().mean) == near(math.log((0.8 + 0.2 * math.e) * (1 + math.e) ** 2 / 4))
