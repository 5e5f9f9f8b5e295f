"""The calibrations that look at a run's past, and at where its surrogate peaks."""

import math
from dataclasses import replace

import pytest
import torch

import torch_hbq as hbq
from torch_hbq.kernels import Chebyshev, Matern
from torch_hbq.strategies import SobolDesign, TrackRecord, UnseenPeak
from torch_hbq.warps import Log, SoftLog

PLAIN = replace(hbq.Method.bq(), kernels=[Matern(0.5)], initial_design=SobolDesign(4))


def two_steps(method, second):
    run = hbq.Integrator(0, 1, method=method)
    X = torch.linspace(0.01, 0.99, 24, dtype=torch.float64)
    run.tell(X[::2], 1 + X[::2])
    first = run.result()
    run.tell(X[1::2], second(X[1::2]))
    return first, run.result()


@pytest.mark.parametrize("bump", [0.0, 0.3, 30.0])
def test_the_error_bar_widens_by_the_earlier_estimates_score(bump):
    def second(x):
        return 1 + x + bump

    first, plain = two_steps(PLAIN, second)
    _, judged = two_steps(replace(PLAIN, calibration=[TrackRecord()]), second)
    score = float((plain.mean - first.mean).abs() / first.std)
    assert (score > 1) == (bump > 0)
    assert float(judged.std / plain.std) == pytest.approx(min(max(score, 1), 10))


def test_a_peak_that_no_value_has_shown_is_doubted_and_then_evaluated():
    def bell(X):
        return (-(((X - 0.5) / 0.04) ** 2)).exp().squeeze(-1)

    method = replace(hbq.Method.default(), kernels=[Chebyshev(3)], warps=[Log()], split_test=None)
    X = torch.tensor(
        [0.02, 0.06, 0.1, 0.15, 0.2, 0.3, 0.35, 0.65, 0.7, 0.8, 0.85, 0.9, 0.98]
    ).double()
    trusting = hbq.from_data(X, bell(X), 0, 1, method=replace(method, calibration=[]))
    assert trusting.std < 0.1 * trusting.mean
    run = hbq.Integrator(0, 1, method=replace(method, calibration=[UnseenPeak()]))
    run.tell(X, bell(X))
    assert run.result().std >= run.result().mean
    points = run.ask()
    run.tell(points, bell(points))
    assert (points - 0.5).abs().min() < 0.02
    assert run.result().std < 0.1 * run.result().mean


def test_the_soft_log_integrates_plunging_tails():
    X = torch.linspace(0.005, 0.995, 60, dtype=torch.float64)
    method = replace(hbq.Method.default(), warps=[SoftLog()], split_test=None)
    result = hbq.from_data(X, (-(((X - 0.5) / 0.05) ** 2)).exp(), 0, 1, method=method)
    assert result.leaves[0].warp == "SoftLog"
    assert float(result.mean) == pytest.approx(0.05 * math.sqrt(math.pi), rel=1e-4)
