"""The speed benchmark does the work that it names. Nothing here is timed."""

import pytest

from benchmarks.speed import Timing, faster
from benchmarks.speed_trial import measure


@pytest.mark.parametrize(
    ("work", "integrand", "error"), [("loop", "kinked", 5e-2), ("batch", "smooth", 2e-3)]
)
def test_a_trial_spends_its_budget_and_finds_the_reference_value(work, integrand, error):
    timing = Timing(**measure(work, integrand, budget=32, problems=2, device="cpu"))
    assert timing.evaluations == 32
    assert timing.error < error


def test_a_target_is_met_only_by_its_full_ratio():
    ours, rival = Timing(1.0, 0.3, 0.0, 128), Timing(2.9, 0.2, 0.0, 128)
    assert [faster("", "", ours, rival, target)[-1] for target in (2, 3)] == [True, False]
