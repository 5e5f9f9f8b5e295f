"""The stated limits hold up to their value, and are refused beyond it before any evaluation."""

import pytest
import torch
from torch import distributions as td

import torch_hbq as hbq


def test_twenty_dimensions_work():
    plain = hbq.integrate(lambda X: X.sum(-1), [0] * 20, [1] * 20, budget=48)
    weighted = hbq.expectation(lambda X: X.sum(-1), [td.Uniform(0, 2)] * 20, budget=48)
    assert [float(plain.mean), float(weighted.mean)] == pytest.approx([10, 20], rel=0.02)


@pytest.mark.parametrize(
    "call",
    [
        lambda: hbq.integrate(pytest.fail, [0] * 101, [1] * 101),
        lambda: hbq.Integrator(0, torch.ones(101)),
        lambda: hbq.from_data(torch.zeros(3, 101), torch.zeros(3), [0] * 101, [1] * 101),
        lambda: hbq.expectation(pytest.fail, [td.Normal(0, 1)] * 101),
        # Its covariance matrix would take terabytes.
        lambda: hbq.log_evidence(pytest.fail, td.Normal(torch.zeros(10**6), 1)),
    ],
)
def test_more_dimensions_are_refused(call):
    with pytest.raises(ValueError, match="1 to 100 dimensions"):
        call()


def test_an_evidence_takes_twenty_parameters_that_are_not_fixed():
    hbq.DistributionIntegrator([td.Normal(0, 1)] * 20 + [1.0], logarithmic=True)
    with pytest.raises(ValueError, match="evidence must have 1 to 20 dimensions, got 21"):
        hbq.log_evidence(pytest.fail, [td.Normal(0, 1)] * 21)


@pytest.mark.parametrize("method", ["default", "paper", "bq"])
def test_a_first_design_in_a_hundred_dimensions_keeps_to_the_budget(method):
    box = hbq.Integrator(0, torch.ones(100), budget=500, method=method)
    law = hbq.DistributionIntegrator([td.Gamma(2, 1)] * 100, budget=500, method=method)
    for X in (box.ask(), law.ask()):
        assert 0 < len(X) <= 500
        assert X.shape[1] == 100


def test_a_budget_of_a_hundred_thousand_is_accepted():
    assert hbq.integrate(torch.exp, 0, 1, budget=100_000, rtol=1e-3).converged


@pytest.mark.parametrize("count", [100_001, 10**12])
@pytest.mark.parametrize(
    "call",
    [
        lambda n: hbq.integrate(pytest.fail, 0, 1, budget=n),
        lambda n: hbq.expectation(pytest.fail, td.Normal(0, 1), budget=n),
        lambda n: hbq.log_evidence(pytest.fail, td.Normal(0, 1), budget=n),
        # These views take no memory until something is computed from them.
        lambda n: hbq.from_data(torch.zeros(1, 1).expand(n, 1), torch.zeros(1).expand(n), 0, 1),
        lambda n: hbq.Integrator(0, 1).tell(torch.zeros(1).expand(n), torch.zeros(1).expand(n)),
    ],
)
def test_more_evaluations_are_refused_before_allocating(call, count):
    with pytest.raises(ValueError, match="at most 100,000"):
        call(count)
