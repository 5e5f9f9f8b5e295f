import numpy as np
import pytest
from matplotlib.container import BarContainer
from matplotlib.figure import Figure
from scipy import stats

import torch_hbq as hbq
from torch_hbq import plots


@pytest.fixture(scope="module")
def result():
    inputs = {"small": stats.norm(0, 3), "idle": stats.norm(), "large": stats.norm(10, 4)}
    return hbq.expectation(lambda x: x["small"] + x["large"], inputs, budget=24)


def test_the_bars_are_the_largest_indices_with_their_names(result):
    ax = plots.sensitivity(hbq.sensitivity(result), top=2, ax=Figure().add_subplot())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["large", "small"]
    first, total = (each for each in ax.containers if isinstance(each, BarContainer))
    assert [*first.datavalues, *total.datavalues] == pytest.approx([0.64, 0.36] * 2, abs=0.01)
    assert total.errorbar is not None


def test_the_histogram_is_the_density_of_the_output(result):
    ax = plots.distribution(result, samples=8192, ax=Figure().add_subplot())
    density, edges, _ = ax.patches[0].get_data()
    assert density == pytest.approx(
        np.diff(stats.norm(10, 5).cdf(edges)) / np.diff(edges), abs=0.01
    )


def test_a_result_in_place_of_a_study_is_refused(result):
    with pytest.raises(TypeError, match=r"torch_hbq\.sensitivity\(result\)"):
        plots.sensitivity(result)
