"""`expectation`: accuracy, heavy tails, gradients, and the keywords that it shares."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import torch_hbq as hbq
from tests.surrogate_cases import near, parameter, tensor

NORMAL = td.Normal(0, 1)
PLANE = td.Normal(torch.zeros(2), 1)
CORRELATED = td.MultivariateNormal(tensor([1, 0]), tensor([[1, 0.5], [0.5, 2]]))
SMOOTH = {
    "exponential": (lambda x, y: (x + y / 2).exp(), math.exp(5 / 8)),
    "polynomial": (lambda x, y: x**2 * y**2 + x**3 - 2 * y + y**4, 4),
    "wave": (lambda x, y: (x + y / 2).cos(), math.exp(-5 / 8)),
    "signed_exponential": (lambda x, y: x * (x / 2 - y / 2).exp(), math.exp(1 / 4) / 2),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_unbounded_tails_do_not_ruin_the_accuracy(name):
    f, expected = SMOOTH[name]
    result = hbq.expectation(lambda X: f(*X.T), PLANE, budget=200)
    assert float(result.mean) == near(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("f", "distribution", "expected"),
    [
        (lambda X: X.prod(-1), CORRELATED, 0.5),
        (lambda X: X.prod(-1), [td.Uniform(1, 3), stats.gamma(3)], 6),
        (torch.sqrt, td.LogNormal(0, 2), math.exp(0.5)),
        (torch.log, stats.expon(), -np.euler_gamma),
        (torch.square, td.StudentT(5), 5 / 3),
        (lambda x: 1 / (1 + x**2), td.Cauchy(0, 1), 0.5),
        (lambda x: x, td.Kumaraswamy(1, 3), 0.25),
    ],
)
def test_expectations_match_their_closed_forms(f, distribution, expected):
    result = hbq.expectation(f, distribution, budget=128, rtol=1e-5)
    assert float(result.mean) == near(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("f", "distribution", "expected"),
    [
        (torch.square, td.StudentT(2.5), 5),
        (lambda x: x, stats.pareto(1.1), 11),
        (lambda x: x**3, td.LogNormal(0, 2), math.exp(18)),
        (lambda x: (0.45 * x**2).exp(), NORMAL, math.sqrt(10)),
        (lambda X: (7 * X[:, 1]).exp(), PLANE, math.exp(24.5)),
    ],
)
def test_the_interval_allows_for_a_heavy_tail(f, distribution, expected):
    result = hbq.expectation(f, distribution, budget=64, rtol=1e-4)
    low, high = result.interval()
    assert low < expected < high
    assert not result.converged


@pytest.mark.parametrize(
    ("f", "distribution"),
    [(lambda x: x, td.Cauchy(0, 1)), (torch.square, stats.t(2)), (torch.reciprocal, stats.expon())],
)
def test_an_expectation_that_does_not_exist_is_unresolved(f, distribution):
    result = hbq.expectation(f, distribution, budget=64, atol=1.0)
    assert result.status is hbq.Status.UNRESOLVED


def test_a_gradient_reaches_what_the_function_closes_over():
    p = parameter(0.7)
    hbq.expectation(lambda x: (p * x).cos(), NORMAL, budget=48).mean.backward()
    assert float(p.grad) == near(-0.7 * math.exp(-0.245), rel=1e-4)


@pytest.mark.parametrize(
    ("family", "exact"),
    [
        (td.Normal, lambda a, b: a**2 + b**2),
        (td.Uniform, lambda a, b: (a**2 + a * b + b**2) / 3),
        (td.Gamma, lambda a, b: a * (a + 1) / b**2),
        (lambda a, b: td.LogNormal(a, 1 / b), lambda a, b: (2 * a + 2 / b**2).exp()),
        (lambda a, b: [td.Uniform(0, a), td.Exponential(b)], lambda a, b: 2 * a**2 / (3 * b**2)),
        (
            lambda a, b: td.MultivariateNormal(tensor([0, 0]), b * torch.eye(2) + a),
            lambda a, b: (a + b) ** 2 + 2 * a**2,
        ),
    ],
)
def test_gradients_reach_a_distribution_even_through_a_numpy_function(family, exact):
    leaves = parameter(1.5), parameter(2.5)
    result = hbq.expectation(lambda X: X.prod(-1) ** 2, family(*leaves), budget=100, numpy=True)
    found, expected = (torch.autograd.grad(z, leaves) for z in (result.mean, exact(*leaves)))
    assert torch.stack(found).tolist() == near(expected, rel=2e-3)


def test_a_gradient_that_cannot_be_had_is_no_obstacle_where_none_is_wanted():
    with torch.no_grad():
        result = hbq.expectation(lambda x: x, td.Pareto(parameter(2.0), 5.0), budget=32)
    assert float(result.mean) == near(2.5, rel=1e-3)


def test_a_box_and_the_model_speak_of_the_function_without_its_density():
    result = hbq.expectation(torch.exp, td.Normal(1, 2), budget=32)
    part = math.exp(3) * stats.norm(5, 2).sf(4)
    assert float(result.integral_over(4, math.inf).mean) == near(part, rel=1e-4)
    assert result.model.posterior(tensor([[2.0]])).mean.item() == near(math.exp(2), rel=1e-3)
    assert torch.equal(result.Y, result.X[:, 0].exp())


def test_correlated_axes_refuse_a_box_but_their_leaves_hold_their_points():
    result = hbq.expectation(lambda X: (X[:, 0] > 1.5) + 1.0, CORRELATED, budget=80)
    assert len(result.leaves) > 1
    for leaf in result.leaves:
        inside = ((leaf.lower - 1e-9 <= result.X) & (leaf.upper + 1e-9 >= result.X)).all(-1)
        assert inside.sum() >= leaf.num_points
    with pytest.raises(ValueError, match="correlated"):
        result.integral_over(0, 1)


@pytest.mark.parametrize("call", [hbq.expectation, hbq.log_evidence])
def test_a_parallel_run_resumes_from_its_journal_under_the_same_distribution(call, tmp_path):
    options = {"budget": 16, "batch_size": 4, "checkpoint": tmp_path / "journal"}
    with ThreadPoolExecutor(2) as pool:
        first = call(lambda x: math.sin(x[0]), NORMAL, executor=pool, vectorized=False, **options)
    assert call(pytest.fail, td.Normal(0, 1), **options).mean == first.mean
    with pytest.raises(hbq.JournalError, match="Normal"):
        call(pytest.fail, td.Normal(0, 1.001), **options)


def test_points_are_float64_unless_asked_otherwise():
    assert hbq.expectation(torch.exp, NORMAL, budget=4).X.dtype == torch.float64
    single = hbq.expectation(torch.exp, NORMAL, budget=32, dtype=torch.float32)
    assert single.X.dtype == torch.float32
    assert float(single.mean) == near(math.exp(0.5), rel=1e-4)


def test_ask_and_tell_repeat_the_one_call():
    run = hbq.DistributionIntegrator(stats.gamma(2), budget=24)
    while not run.done:
        X = run.ask()
        run.tell(X, X.sqrt())
    assert run.result().mean == hbq.expectation(torch.sqrt, stats.gamma(2), budget=24).mean


def test_existing_data_may_have_infinite_limits():
    X = torch.logspace(-2, 2, 60, dtype=torch.float64)
    assert float(hbq.from_data(X, 1 / (1 + X**2), 0, math.inf).mean) == near(math.pi / 2, rel=1e-4)
