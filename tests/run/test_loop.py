"""Looking at a run changes nothing, and neither does the order of its checks."""

import random
from dataclasses import replace

import pytest
import torch
from scipy import stats

import torch_hbq as hbq
from tests.core_cases import step
from tests.surrogate_cases import near, points
from torch_hbq.strategies import AcquisitionRefinement, Calibration, Doubt, LeaveOneOut

DEFAULT = hbq.Method.default()
RUNS = {
    "default": lambda: hbq.Integrator([0, 0], [1, 1], budget=44),
    "paper": lambda: hbq.Integrator(0, 1, budget=50, method="paper"),
    "tolerance": lambda: hbq.Integrator(0, 1, budget=40, rtol=1e-9),
    "evidence": lambda: hbq.DistributionIntegrator([stats.norm()] * 3, logarithmic=True, budget=40),
}


def outcome(result):
    return result.X.tolist(), result.history, list(map(str, result.trace))


@pytest.mark.parametrize("start", RUNS.values(), ids=RUNS)
def test_reading_between_tells_changes_nothing(start):
    def finished(look):
        run = start()
        while len(X := run.ask(8)):
            for part in X.split(3):
                run.tell(part, step(part.clamp(-1, 1)))
                look(run)
        return outcome(run.result())

    assert finished(lambda run: (run.status, run.result().leaves)) == finished(lambda run: None)


def test_a_result_stays_as_it_was_while_its_run_goes_on():
    run, results, tables = hbq.Integrator(0, 1, budget=45, method="paper"), [], []
    while len(X := run.ask()):
        run.tell(X, step(X))
        results.append(run.result())
        tables.append(results[-1].table())
    assert [result.table() for result in results] == tables
    assert len(set(tables)) > 2


@pytest.mark.parametrize("look", [True, False])
def test_values_that_nobody_asked_for_can_confirm_a_tolerance(look):
    run = hbq.Integrator(0, 1, rtol=1e-3)
    for x in points(30, 1):
        run.tell(x, x.exp())
        assert not look or run.status in ("running", "converged")
    assert run.status == "converged"


def test_values_told_one_by_one_give_what_they_give_together():
    X, run = points(30, 1).sort(0).values, hbq.Integrator(0, 1)
    for x in X:
        run.tell(x, step(x[None]))
        run.result()
    assert run.result().history == hbq.from_data(X, step(X), 0, 1).history


@pytest.mark.parametrize("dim", [1, 2])
def test_the_order_of_the_default_checks_and_families_means_nothing(dim):
    def run(calibration, families):
        method = replace(DEFAULT, calibration=calibration, families=families)
        return outcome(hbq.integrate(step, [0] * dim, 1, budget=48, method=method))

    shuffled = random.Random(dim).sample(DEFAULT.calibration, len(DEFAULT.calibration))
    expected = run(DEFAULT.calibration, DEFAULT.families)
    assert run(DEFAULT.calibration[::-1], DEFAULT.families[::-1]) == expected
    assert run(shuffled, DEFAULT.families) == expected


def test_the_default_checks_only_widen():
    X = points(60, 2)
    method = replace(DEFAULT, revision=None)  # which would weigh the splits by the checks
    checked, bare = (
        hbq.from_data(X, step(X), 0, [1, 1], method=replace(method, calibration=checks))
        for checks in (DEFAULT.calibration, ())
    )
    assert checked.mean == bare.mean
    assert checked.std > bare.std


@pytest.mark.parametrize("source", ["models", "corrections"])
def test_a_check_sees_the_others_corrections_only_if_it_reads_them(source):
    class Double(Calibration):
        reads = source

        def review(self, tree, memo):
            return [Doubt(tree.root, variance=float(tree.variance(tree.root)))]

    X = points(12, 1)
    bare, first, both = (
        hbq.from_data(X, X.sin(), 0, 1, method=replace(hbq.Method.bq(), calibration=checks)).std
        ** 2
        for checks in ([], [LeaveOneOut()], [LeaveOneOut(), Double()])
    )
    assert first > 1.5 * bare
    assert both.item() == near((first + (bare if source == "models" else first)).item())


def test_an_interrupted_update_loses_no_batch():
    class Interrupt(Calibration):
        armed = True

        def review(self, tree, memo):
            if self.armed and len(tree.data) > 20:
                self.armed = False
                raise KeyboardInterrupt
            return []

    run = hbq.Integrator(0, 1, method=replace(DEFAULT, calibration=[Interrupt()]))
    for X in points(32, 1).split(16):
        run.tell(X, step(X))
    with pytest.raises(KeyboardInterrupt):
        run.result()
    assert [each.num_evaluations for each in run.result().history] == [16, 32]
    assert torch.isfinite(run.result().std)


def test_an_acquisition_sees_pending_points():
    refinement = AcquisitionRefinement(size=2, raw_samples=8, max_iterations=3)
    run = hbq.Integrator(0, 1, method=replace(DEFAULT, refinement=refinement, lattice=None))
    X = run.ask()
    run.tell(X, (20 * X).sin())
    assert len(torch.cat([run.ask(2), run.ask(2)]).unique()) == 4
