"""The speed benchmark does the work that it names. Nothing here is timed."""

import numpy as np
import pytest

from benchmarks import shared_trial
from benchmarks.speed import Timing, cheaper, faster
from benchmarks.speed_trial import INTEGRANDS, measure


@pytest.mark.parametrize("name", INTEGRANDS)
def test_the_reference_values_match_the_midpoint_rule(name):
    f, integral = INTEGRANDS[name]
    axis = (np.arange(500) + 0.5) / 500
    grid = np.stack(np.meshgrid(axis, axis), -1)
    assert integral(0.6) == pytest.approx(f(grid, 0.6).mean(), rel=1e-4)


@pytest.mark.parametrize("work", ["loop", "batch"])
def test_a_trial_spends_its_budget_and_finds_the_reference_values(work):
    timing = Timing(**measure(work, "smooth", budget=32, problems=2, device="cpu"))
    assert timing.evaluations == 32
    assert timing.error < 1e-2


def test_a_target_is_met_only_by_its_full_ratio():
    ours, rival = Timing(1.0, 0.3, 0.0, 128), Timing(2.9, 0.2, 0.0, 128)
    assert [faster("", "", ours, rival, target)[-1] for target in (2, 3)] == [True, False]


@pytest.mark.parametrize("family", shared_trial.FAMILIES)
def test_a_fine_gauss_rule_finds_the_shared_families_reference_values(family):
    timing = Timing(**shared_trial.measure("Gauss-Legendre", family, 400**2, 3, "cpu"))
    assert timing.worst < 3e-3


def test_a_shared_batch_must_be_right_as_well_as_cheap():
    timing = Timing(**shared_trial.measure("shared", "smooth", 20, 5, "cpu"))
    assert (timing.evaluations, timing.coverage) == (20, 1)
    slow, right = Timing(1e9, 0.1, 0.0, 64), Timing(1.0, 0.1, 0.0, 64, 1e-5, 0.95)
    assert [cheaper(each, slow)[-1] for each in (timing, right)] == [False, True]
