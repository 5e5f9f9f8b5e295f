"""The main calls on a simulated accelerator, under deterministic algorithms."""

import json
import math
import subprocess
import sys
from pathlib import Path

import pytest
from scipy import stats

E = math.e
EXPECTED = {
    "integrate": [(E**2 - 1) / 2, (E**2 + 1) / 4, E**2, E],
    "batch": [E - 1, E**2 - 1, E**2 - 1, E**2],
    "shared_batch": [E - 1, E**2 - 1, E**2 - 1, E**2],
    "shared_expectation": [1, -1, -4, stats.norm(1, 2).ppf(0.75)],
    "evidence": [-math.log(2) / 2, 0.5],
    "probability": [stats.norm.cdf(1)],
}


@pytest.fixture(scope="module")
def found():
    command = [sys.executable, "-m", "tests.device_calls"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def numbers(outcome):
    assert "error" not in outcome, outcome["error"]
    return outcome["numbers"]


def test_the_main_calls_stay_on_the_device(found):
    for name, expected in EXPECTED.items():
        assert numbers(found["cuda"][name]) == pytest.approx(expected, rel=0.02), name
        assert found["cuda"][name]["device"] == "second", name
    assert numbers(found["cuda"]["integrate_a_jump"]) == pytest.approx([0.5, 0.5], abs=0.03)


def test_without_float64_only_the_integrand_runs_on_the_device(found):
    for name, expected in EXPECTED.items():
        assert numbers(found["mps"][name]) == pytest.approx(expected, rel=0.02), name
        assert found["mps"][name]["device"] == "cpu", name


def test_the_device_refuses_tensors_of_the_host(found):
    assert "same device" in found["cuda"]["mixing"]["error"]


def test_a_factor_that_fails_only_by_nan_is_noticed(found):
    assert numbers(found["cuda"]["failed_factor"]) == [0, 2]


def test_a_thousand_times_the_batch_takes_no_more_operations_or_transfers(found):
    few, many = found["work"]
    for kind in ("operations", "reads", "uploads"):
        assert 0 < many[kind] < 1.5 * few[kind], kind  # the searches take their own paths
