"""The trace, the log and the callback say what a run did."""

import logging
import math
import pickle
from dataclasses import replace

import pytest
import torch
from scipy import stats

import torch_hbq as hbq
from tests.core_cases import default_without, step
from tests.surrogate_cases import near, points
from torch_hbq.strategies import Calibration, Doubt, Revision, SplitTest

DEFAULT = hbq.Method.default()


class Constant(SplitTest):
    def __init__(self, answer):
        self.answer = answer

    def margin(self, split):
        return self.answer

    def least_size(self, dim):
        return 8

    def allows(self, num_splits):
        return num_splits < 1


def of_kind(result, kind):
    return [event for event in result.trace if event.kind == kind]


def shifted_step(X):
    return step((X - 10) / 5)


@pytest.mark.parametrize("preset", ["paper", "default"])
def test_a_split_is_traced_in_the_users_units(preset):
    result = hbq.integrate(shifted_step, 10, 15, budget=64, method=preset)
    first = of_kind(result, "split")[0]
    assert [first.lower.item(), first.upper.item()] == [10, 15]
    assert first.numbers["position"] == near(12, abs=1)
    assert first.numbers["axis"] == 0 < first.numbers["margin"]
    assert "BIC" in first.reason
    sizes = [event.num_evaluations for event in result.trace]
    assert sizes == sorted(sizes)
    assert set(sizes) <= {each.num_evaluations for each in result.history}


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("seed", [0, 1])
def test_replaying_the_trace_gives_the_final_cuts(dim, seed):
    result = hbq.integrate(step, [0] * dim, 1, budget=64, seed=seed)
    positions = {e.numbers["position"] for e in result.trace if e.kind in ("split", "move")}
    faces = {x for leaf in result.leaves for x in leaf.lower.tolist()} - {0}
    assert faces
    assert faces <= positions


def test_a_refusal_names_the_test_and_its_margin():
    method = replace(DEFAULT, split_test=Constant(-3.0))
    result = hbq.integrate(step, 0, 1, budget=32, method=method)
    refusals = [event for event in of_kind(result, "refusal") if "Constant" in event.reason]
    assert {event.numbers["margin"] for event in refusals} == {-3.0}
    assert not of_kind(result, "split")


def test_a_split_that_the_revision_overrules_says_so():
    X = points(60, 2)
    Y = (X.sum(-1) - 1).abs()
    method = replace(default_without(hbq.models.Edges, hbq.models.Features), split_test=Constant(1))
    strict, free = (
        hbq.from_data(X, Y, 0, [1, 1], method=replace(method, revision=r))
        for r in (Revision(variance_ratio=1e-6), None)
    )
    (refusal,) = of_kind(strict, "refusal")
    assert "Constant accepts" in refusal.reason
    assert refusal.numbers["variance_ratio"] > 1e-6
    assert (len(strict.leaves), len(free.leaves), len(of_kind(free, "split"))) == (1, 2, 1)


def test_a_split_that_is_taken_back_is_a_merge():
    class WhileSmall(Constant):
        def margin(self, split):
            return 30.0 - split.parent.size

    method = replace(DEFAULT, split_test=WhileSmall(None), lattice=None)
    result = hbq.integrate(step, 0, 1, budget=80, method=method)
    (merge,) = [event for event in of_kind(result, "merge") if "WhileSmall" in event.reason]
    assert merge.numbers["margin"] == 30 - merge.num_evaluations
    assert len(result.leaves) == 1


def test_a_widening_gives_its_reason_and_its_factor():
    class Ninefold(Calibration):
        def review(self, tree, memo):
            return [Doubt(tree.root, 9.0, reason="to be safe")]

    X, method = points(12, 1), replace(hbq.Method.bq(), calibration=[Ninefold()])
    (event,) = of_kind(hbq.from_data(X, X.sin(), 0, 1, method=method), "widening")
    assert (event.reason, event.numbers) == ("Ninefold: to be safe", {"variance_factor": near(9)})


def test_the_last_change_of_model_names_the_leafs_kernel_for_each_output():
    X = points(40, 1)
    Y = torch.cat([X.sin(), (X - 0.4).abs().sqrt()], 1)
    result = hbq.from_data(X, Y, 0, 1, method=replace(DEFAULT, split_test=None))
    assert result.leaves[0].kernel != result.leaves[1].kernel
    for leaf in result.leaves:
        assert (
            leaf.kernel
            in [e for e in of_kind(result, "model") if e.output == leaf.output][-1].reason
        )


def test_the_log_gets_the_events_of_the_trace(caplog):
    with caplog.at_level(logging.INFO, logger="torch_hbq"):
        result = hbq.integrate(step, 0, 1, budget=32)
    assert [record.getMessage() for record in caplog.records] == list(map(str, result.trace)) != []
    assert [record.event.kind for record in caplog.records] == [e.kind for e in result.trace]
    assert list(map(str, pickle.loads(pickle.dumps(result)).trace)) == list(map(str, result.trace))


CALLS = {
    "integrate": lambda **options: hbq.integrate(step, 0, 1, **options),
    "expectation": lambda **options: hbq.expectation(step, stats.norm(), **options),
    "evidence": lambda **options: hbq.log_evidence(step, stats.uniform(), **options),
    "batch": lambda **options: hbq.integrate_batch(torch.abs, [[-1], [-2]], 1, **options),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_callback_sees_each_batch_and_changes_nothing(call):
    seen, options = [], {"budget": 30, "batch_size": 5}
    watched, plain = call(callback=seen.append, **options), call(**options)
    assert [result.num_evaluations for result in seen] == [5, 10, 15, 20, 25, 30]
    assert watched.mean == near(plain.mean, rel=1e-9)  # a batch pools its fits in another order
    assert torch.equal(seen[-1].std, watched.std)
    assert watched.status == plain.status


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_callback_that_returns_true_stops_the_run(call):
    result = call(budget=200, batch_size=6, callback=lambda result: result.num_evaluations > 15)
    assert result.num_evaluations == 18
    assert result.status in ("stopped", ("stopped", "stopped"))
    assert math.isfinite(result.mean.sum())


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_callback_that_cannot_be_called_is_refused(call):
    with pytest.raises(TypeError, match="callback must be a function"):
        call(callback="print")
