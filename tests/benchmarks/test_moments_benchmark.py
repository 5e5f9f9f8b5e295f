from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks.moments.__main__ import MODELS, table
from benchmarks.moments.methods import sobol
from benchmarks.moments.model import Answers, Model, gumbel, lognormal
from benchmarks.moments.scores import score_row
from benchmarks.moments.structures import stepped_beam

SUM = Model(lambda a, b: 3 * a + 4 * b, {"a": stats.norm(1), "b": stats.norm()}, 2**14)


def test_a_reference_matches_the_closed_forms():
    expected = [3, 3 + 5 * stats.norm.ppf(0.99), [0.36, 0.64], [0.36, 0.64]]
    for found, value in zip(SUM.reference[0], expected, strict=True):
        assert found == pytest.approx(value, rel=0.01)


@pytest.mark.parametrize("law", [gumbel, lognormal])
def test_a_law_has_the_moments_that_it_was_given(law):
    assert (law(5, 2).mean(), law(5, 2).std()) == pytest.approx((5, 2))


@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_finite_and_varies(name):
    assert 0 < replace(MODELS[name], reference_size=2**10).spread < np.inf


def test_a_beam_of_equal_segments_sags_as_in_the_textbook():
    sag = stepped_beam(*np.repeat([[2e11], [0.1], [0.4]], 10, 0))
    assert sag == pytest.approx(5e4 * 5**3 / (3 * 2e11 * 0.1 * 0.4**3 / 12))


def test_a_row_counts_errors_in_deviations_and_intervals_that_miss():
    truth, stds = SUM.reference[0], Answers(*np.full(4, 0.1))
    own = [(truth._replace(mean=truth.mean + error), stds) for error in (0.1, 0.5, 5)]
    row = score_row(SUM, "mean", own, {"Sobol points": [sobol(SUM, 64, 0)]})
    figures = row["torch_hbq"], row["coverage"], row["gross misses"]
    assert figures == pytest.approx((0.1, 1 / 3, 1 / 3), rel=0.02)
    assert "33%" in table({"piston": row})
