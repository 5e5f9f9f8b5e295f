"""The speed benchmark does the work that it names. Nothing here is timed."""

import numpy as np
import pytest

from benchmarks.speed import Timing, faster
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
