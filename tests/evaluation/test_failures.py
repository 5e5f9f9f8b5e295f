"""Failures as data: what is recorded, what is learnt, and what it does to the estimate."""

import json
import math
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from scipy import stats

import torch_hbq as hbq
from tests.processes import lines

SQUARE = ([0, 0], [1, 1])
EXP_SUM = (math.e - 1) ** 2


def exp_sum(X):
    return X.sum(-1).exp()


def one_in_eight(X):
    return (1e3 * (1e6 * X.sum(-1)).sin()).remainder(1) < 1 / 8


class Solver:
    """Gives NaN where it ``fails``, or raises, and keeps the points of all calls."""

    def __init__(self, fails, f=exp_sum, raises=False):
        self.fails, self.f, self.raises, self.points = fails, f, raises, []

    def __call__(self, X):
        self.points += map(tuple, X.tolist())
        if self.raises and self.fails(X).any():
            raise ArithmeticError("diverged")
        return self.f(X).masked_fill(self.fails(X), math.nan)


@pytest.mark.parametrize("raises", [False, True])
def test_the_default_raises_and_names_the_other_policies(raises):
    with pytest.raises(hbq.IntegrandError, match=r'on_failure="missing".*on_failure="zero"'):
        hbq.integrate(Solver(lambda X: X[:, 0] > 0.5, raises=raises), *SQUARE)
    with pytest.raises(ValueError, match="on_failure must be"):
        hbq.integrate(pytest.fail, *SQUARE, on_failure="skip")


def test_scattered_failures_use_up_budget_and_little_accuracy():
    f = Solver(one_in_eight)
    result = hbq.integrate(f, *SQUARE, budget=48, on_failure="missing")
    assert len(f.points) == len(set(f.points)) == result.num_evaluations + len(result.failed) == 48
    assert result.failed.tolist() == [
        list(x) for x in f.points if one_in_eight(torch.tensor(x, dtype=torch.float64))
    ]
    assert set(result.failure_causes) == {"the integrand is nan"}
    assert abs(float(result.mean) - EXP_SUM) < 3.3 * float(result.std) < 1e-4
    assert result.failed_share == 0


def test_a_vectorised_call_that_raises_loses_none_of_its_good_points():
    f = Solver(one_in_eight, raises=True)
    result = hbq.integrate(f, *SQUARE, budget=40, batch_size=8, on_failure="missing")
    assert one_in_eight(result.failed).all()
    assert set(result.failure_causes) == {"ArithmeticError: diverged"}
    assert len(set(f.points)) == result.num_evaluations + len(result.failed) == 40
    assert len(f.points) <= 40 + 8


@pytest.mark.parametrize(
    ("dim", "fails", "share"),
    [
        (1, lambda X: X[:, 0] > 0.8, 0.2),
        (2, lambda X: (X - 0.5).norm(dim=1) < 0.3, 0.09 * math.pi),
        (2, lambda X: (X[:, 0] > 0.75) | one_in_eight(X), 0.25),
        (5, lambda X: X[:, 2] > 0.7, 0.3),
    ],
)
def test_a_failing_region_is_measured_and_avoided_and_widens_the_error_bar(dim, fails, share):
    result = hbq.integrate(Solver(fails), [0] * dim, 1, budget=96, on_failure="missing")
    assert result.failed_share == pytest.approx(share, abs=0.08)
    assert int((~one_in_eight(result.failed)).sum()) < 0.7 * share * 96
    assert "in a region of about" in result.advice
    # Where it fails, the integrand might as well have been a quarter of its mean lower.
    truth = (math.e - 1) ** dim
    assert (
        abs(float(result.mean) - truth * (1 - share / 4))
        < 3 * float(result.std)
        < 2 * truth * share * 2
    )


def test_a_failing_tail_widens_an_expectation_an_evidence_and_a_probability():
    def run(call, f, **options):
        solver = Solver(lambda X: X[:, 0] > 0.8, f)
        return call(solver, [stats.norm()] * 3, budget=72, on_failure="missing", **options)

    share = stats.norm.sf(0.8)
    mean = run(hbq.expectation, lambda X: X.sum(1))
    assert mean.failed_share == pytest.approx(share, abs=0.05)
    assert float(mean.std) > share
    assert float(run(hbq.probability, lambda X: X[:, 1], above=1).std) > share / 3
    # The posterior has a variance of 1/2, and so 13% of its mass in the region.
    evidence = run(hbq.log_evidence, lambda X: -X.square().sum(1) / 2)
    assert abs(float(evidence.mean) + 1.5 * math.log(2)) < float(evidence.std)
    assert 0.05 < float(evidence.std) < 0.3


def test_a_failing_value_of_a_discrete_input_is_a_region_of_its_own():
    law = stats.binom(10, 0.3)
    result = hbq.expectation(
        Solver(lambda X: X[:, 0] == 3, lambda X: X[:, 0]), law, on_failure="missing"
    )
    assert result.failed.tolist() == [[3]]
    assert result.failed_share == pytest.approx(law.pmf(3), abs=0.005)
    assert float(result.std) > law.pmf(3)


def test_nan_where_a_model_is_undefined_may_count_as_zero_likelihood():
    def log_likelihood(x):
        return -((x.log() + 1) ** 2) / (2 * 0.1**2)

    result = hbq.log_evidence(log_likelihood, stats.uniform(-1, 2), budget=64, on_failure="zero")
    assert float(result.mean) == pytest.approx(-3.0718, abs=0.01)
    assert (result.failed < 0).all()


def test_zeros_wait_for_the_number_of_outputs():
    run = hbq.Integrator(0, 1, on_failure="zero")
    run.fail([0.9], "diverged")
    run.tell([0.1, 0.7], [[1.0, 2.0], [3.0, math.inf]])
    result = run.result()
    assert result.X[:, 0].tolist() == [0.1, 0.9, 0.7]
    assert result.Y.tolist() == [[1, 2], [0, 0], [0, 0]]
    with pytest.raises(ValueError, match="has failed"):
        run.tell([0.9], [[1.0, 2.0]])


def test_told_failures_use_up_budget_until_a_value_replaces_them():
    run = hbq.Integrator(0, 1, budget=14, on_failure="missing")
    X = run.ask(14)
    run.fail(X[:2], "no licence")
    run.tell(X[3:], X[3:].exp())
    run.abandon(X[2])
    assert (run.done, len(run.pending)) == (False, 0)
    run.fail(run.ask(5))
    assert (run.done, len(run.result().failed)) == (True, 3)
    run.tell(X[0], X[0].exp())
    run.fail(X[5])
    result = run.result()
    assert result.failure_causes == ("no licence", "the integrand gave no value")
    assert float(result.mean) == pytest.approx(math.e - 1, rel=1e-5)


def test_existing_data_and_batches_may_have_failures():
    x = torch.linspace(0.02, 0.98, 17, dtype=torch.float64)
    result = hbq.from_data(
        x, x.exp().index_fill(0, torch.tensor(7), math.nan), 0, 1, on_failure="missing"
    )
    assert (result.failed.tolist(), float(result.mean)) == ([[x[7]]], pytest.approx(math.e - 1))
    batch = hbq.integrate_batch(
        Solver(one_in_eight), 0, [[1], [2]], budget=24, on_failure="missing"
    )
    assert batch.mean.tolist() == pytest.approx([math.e - 1, math.e**2 - 1])
    assert sum(len(each.failed) for each in batch)


@pytest.mark.parametrize(("policy", "good"), [("missing", 0), ("zero", 0), ("missing", 20)])
def test_a_run_in_which_nearly_everything_fails_stops_early(policy, good):
    f = Solver(lambda X: torch.full((len(X),), len(f.points) > good), raises=True)
    result = hbq.integrate(f, *SQUARE, budget=1000, on_failure=policy)
    assert result.status is hbq.Status.FAILED
    assert len(f.points) < 100
    assert "nearly everything fails" in result.advice
    assert "diverged" in result.advice


@pytest.mark.parametrize("policy", ["missing", "zero"])
def test_failures_go_into_the_journal_and_are_not_repeated(tmp_path, policy):
    def run(f, name, **options):
        options |= {"budget": 36, "on_failure": policy, "checkpoint": tmp_path / name}
        return hbq.integrate(f, *SQUARE, **options)

    unbroken, f = run(Solver(one_in_eight), "a"), Solver(one_in_eight)
    run(f, "b", callback=lambda result: True)
    for result in (run(f, "b"), run(pytest.fail, "b"), hbq.load(tmp_path / "b")):
        assert torch.equal(result.failed, unbroken.failed)
        assert (result.mean, result.std) == (unbroken.mean, unbroken.std)
    assert len(f.points) == 36
    written = [r["x"] for r in map(json.loads, lines(tmp_path / "b")) if "failed" in r]
    assert written == unbroken.failed.tolist() != []


def test_a_mended_integrand_gets_the_failed_points_under_the_default_policy(tmp_path):
    options = {"budget": 16, "checkpoint": tmp_path / "j"}
    failed = hbq.integrate(Solver(one_in_eight), *SQUARE, on_failure="missing", **options).failed
    hbq.integrate(mended := Solver(lambda X: X[:, 0] < 0), *SQUARE, **options)
    assert list(map(list, mended.points)) == failed.tolist() != []
    assert not len(hbq.load(tmp_path / "j", on_failure="missing").failed)


def test_what_is_not_the_points_fault_ends_the_run_under_any_policy():
    with ThreadPoolExecutor(1) as closed:
        pass
    for f, options, message in [
        (hbq.Command(["./absent"]), {}, "cannot start"),
        (hbq.Command(["./absent", "{x3}"]), {}, "but the axes are"),
        (hbq.Command([sys.executable, "-Sc", "raise SystemExit(143)"]), {}, "SIGTERM"),
        (lambda X: X.T, {}, "returned shape"),
        (exp_sum, {"executor": closed}, "after shutdown"),
    ]:
        with pytest.raises(hbq.IntegrandError, match=message):
            hbq.integrate(f, *SQUARE, on_failure="zero", **options)
