"""Probabilities of failure, against closed forms and one-dimensional quadrature."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import torch
from scipy import integrate, stats

import torch_hbq as hbq
from torch_hbq.kernels import RBF

NORMAL = stats.norm()
ROOT_2 = math.sqrt(2)


def first(x):
    return x[:, 0]


def never(x):
    raise AssertionError("nothing may be evaluated")


def assert_right(result, expected, share):
    low, high = result.interval(0.999)
    assert result.status is not hbq.Status.UNRESOLVED
    assert low <= expected <= high
    assert result.mean.item() == pytest.approx(expected, rel=share)


def from_table(X, Y, inputs, **keywords):
    run = hbq.DistributionIntegrator(inputs, budget=1, **keywords)
    run.tell(X, Y)
    return run.result()


def table(size, dim, width):
    return width * torch.tensor(NORMAL.ppf(stats.qmc.Sobol(dim, seed=0).random(size)))


@pytest.fixture(scope="module")
def plane():
    """The sum of two of seven normal inputs, which passes 3.5 of its deviations."""
    return hbq.probability(
        lambda x: (x[:, 0] + x[:, 1]) / ROOT_2, [NORMAL] * 7, above=3.5, budget=48
    )


def test_a_rare_event_among_idle_inputs_is_right(plane):
    assert_right(plane, NORMAL.sf(3.5), 0.03)


def test_points_gather_at_the_threshold_and_keep_within_the_usual_reach(plane):
    assert ((plane.Y - 3.5).abs() < 0.1).sum() >= 5
    assert plane.X.abs().max() < 5.2


def test_the_values_and_the_model_are_those_of_the_function(plane):
    X = table(8, 7, 1.0)
    assert torch.allclose(plane.Y, plane.X[:, :2].sum(1) / ROOT_2)
    assert torch.allclose(plane.model.posterior(X).mean[:, 0], X[:, :2].sum(1) / ROOT_2, atol=1e-4)


def test_integrals_of_the_function_are_refused(plane):
    with pytest.raises(ValueError, match="no integral of f"):
        plane.integral_over(0, 1)
    with pytest.raises(ValueError, match="no integral of f"):
        hbq.integrate_model(plane.model, 0, 1)
    with pytest.raises(ValueError, match="it is a probability"):
        hbq.quantile(plane, 0.5)


@pytest.mark.parametrize("seed", [0, 1])
def test_four_branches_among_idle_inputs_are_all_found(seed):
    def margin(x):
        along, across = (x[:, 0] + x[:, 1]) / ROOT_2, (x[:, 0] - x[:, 1]) / ROOT_2
        return torch.minimum(3.9 + 0.2 * across**2 - along.abs(), ROOT_2 * (4.1 - across.abs()))

    curved = integrate.quad(lambda v: NORMAL.pdf(v) * NORMAL.sf(3.9 + 0.2 * v**2), -4.1, 4.1)[0]
    result = hbq.probability(margin, [NORMAL] * 8, below=0, budget=200, seed=seed)
    assert_right(result, 2 * curved + 2 * NORMAL.sf(4.1), 0.03)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_tolerance_waits_for_a_branch_that_the_bulk_does_not_show(seed):
    def margin(x):
        return torch.minimum(3.9 - x[:, 0], 10 * (3.9 + (x[:, 0] + x[:, 1]) / ROOT_2))

    result = hbq.probability(margin, [NORMAL] * 4, below=0, rtol=0.2, seed=seed)
    assert result.converged
    assert_right(result, 2 * NORMAL.sf(3.9), 0.2)


def test_named_inputs_that_are_not_normal_meet_a_relative_tolerance():
    strength, load = stats.lognorm(0.1, scale=10), stats.gumbel_r(4, 0.55)
    expected = integrate.quad(lambda r: strength.pdf(r) * load.sf(r), 4, 20)[0]
    result = hbq.probability(
        lambda x: x["strength"] / x["load"] / x["factor"],
        {"strength": strength, "load": load, "factor": 2.0},
        below=0.5,
        rtol=0.05,
        numpy=True,
    )
    assert result.converged
    assert result.num_evaluations < 100
    assert_right(result, expected, 0.05)


def test_an_almost_certain_event_is_as_sharp_as_its_complement():
    result = hbq.probability(first, NORMAL, below=3.5, budget=20)
    assert 1 - result.mean.item() == pytest.approx(NORMAL.sf(3.5), rel=0.02)


def test_the_reach_grows_only_towards_an_event_that_lies_beyond_it():
    result = hbq.probability(first, [NORMAL] * 2, above=6.5, budget=40)
    assert_right(result, NORMAL.sf(6.5), 0.03)
    assert result.X[:, 0].min() > -5.2
    assert result.X[:, 1].abs().max() < 5.2


@pytest.mark.parametrize(("side", "count"), [("above", 7), ("below", 1)])
def test_a_count_that_equals_the_threshold_is_outside_the_event(side, count):
    law = stats.binom(10, 0.3)
    result = hbq.probability(first, law, **{side: count})
    assert result.num_evaluations <= 11
    assert_right(result, law.sf(7) if side == "above" else law.pmf(0), 1e-9)


@pytest.mark.parametrize("noise", [0.1, "fit"])
def test_with_noise_the_event_is_that_of_the_function_without_it(noise):
    X = table(128, 1, 2.0)
    Y = X[:, 0] + 0.1 * torch.randn(128, generator=torch.Generator().manual_seed(0))
    assert_right(from_table(X, Y, NORMAL, above=3, noise=noise), NORMAL.sf(3), 0.3)


def test_existing_runs_give_a_probability_for_each_output_under_a_copula():
    X = table(32, 2, 2.0)
    law = hbq.GaussianCopula([NORMAL] * 2, [[1, 0.6], [0.6, 1]])
    result = from_table(X, torch.stack([X.sum(1), X[:, 0]], 1), law, above=3)
    assert result.mean.tolist() == pytest.approx(NORMAL.sf([3 / math.sqrt(3.2), 3]), rel=0.02)


def test_an_extrapolated_probability_is_given_but_unresolved():
    X = table(32, 2, 1.0)
    result = from_table(X, X[:, 0], [NORMAL] * 2, above=4)
    assert result.status is hbq.Status.UNRESOLVED
    assert "extrapolation" in result.advice
    assert result.mean.item() == pytest.approx(NORMAL.sf(4), rel=0.03)


@pytest.mark.parametrize("f", [lambda x: 0 * x[:, 0] + 2, lambda x: 2 + x[:, 0]])
def test_an_event_that_is_neither_seen_nor_foreseen_is_unresolved(f):
    result = hbq.probability(f, stats.uniform(), below=0, budget=16, atol=0.5)
    assert result.status is hbq.Status.UNRESOLVED
    assert "foresees none" in result.advice
    assert result.mean == 0
    assert result.std > 0.05


def test_a_margin_that_is_clipped_at_the_threshold_is_unresolved():
    X = table(32, 1, 2.0)
    result = from_table(X, (X[:, 0] - 2).clamp_min(0), NORMAL, above=0)
    assert result.status is hbq.Status.UNRESOLVED
    assert "clipped" in result.advice


def test_a_gradient_is_refused_rather_than_left_out():
    X, factor = table(16, 1, 2.0), torch.tensor(1.0, requires_grad=True)
    result = from_table(X, factor * X[:, 0], NORMAL, above=1)
    with pytest.raises(RuntimeError, match="no gradient"):
        (result.mean + factor).backward()


def test_a_journal_passes_between_expectation_and_probability(tmp_path):
    calls, path = [], tmp_path / "run.journal"

    def f(x):
        calls.extend(x.tolist())
        return 1 + x[:, 0]

    hbq.expectation(f, [NORMAL] * 3, budget=20, checkpoint=path)
    with ThreadPoolExecutor(2) as pool:
        result = hbq.probability(
            f, [NORMAL] * 3, above=4, budget=32, checkpoint=path, executor=pool
        )
    again = hbq.expectation(f, [NORMAL] * 3, budget=32, checkpoint=path)
    assert len(calls) == 32
    assert_right(result, NORMAL.sf(3), 0.03)
    assert again.mean.item() == pytest.approx(1)


def test_points_that_are_asked_for_while_others_are_pending_are_new():
    run = hbq.DistributionIntegrator([NORMAL] * 2, below=-3, budget=40)
    X = run.ask()
    run.tell(X, X[:, 0])
    asked = torch.cat([X, run.ask(5), run.ask(5)])
    assert len(asked.unique(dim=0)) == len(X) + 10


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({}, ValueError, "give a threshold"),
        ({"below": 0, "above": 1}, ValueError, "only one of"),
        ({"below": math.nan}, ValueError, "below must be finite"),
        ({"above": [1, 2]}, TypeError, "above must be a number"),
        ({"below": 0, "method": "paper"}, ValueError, "cannot estimate a probability"),
        (
            {"below": 0, "method": replace(hbq.Method.default(), kernels=[RBF()])},
            ValueError,
            "cannot estimate a probability",
        ),
    ],
)
def test_bad_arguments_are_refused_before_any_evaluation(keywords, error, words):
    with pytest.raises(error, match=words):
        hbq.probability(never, NORMAL, **keywords)


def test_an_evidence_takes_no_threshold():
    with pytest.raises(ValueError, match="logarithmic=False"):
        hbq.DistributionIntegrator(NORMAL, logarithmic=True, below=0)


def test_values_whose_squares_leave_float64_are_refused():
    X = table(16, 1, 2.0)
    with pytest.raises(ValueError, match="rescale f"):
        from_table(X, 1e200 * X[:, 0], NORMAL, above=1e200)
