"""Finding a kernel's periods and frequencies, in which the likelihood has many narrow peaks.

On exact values, a period that is slightly wrong explains nothing. With a large nugget the peaks are
wide enough for a scan to find, and the best one is followed as the nugget shrinks.
"""

from __future__ import annotations

from collections.abc import Iterable
from operator import attrgetter

import numpy as np

from torch_hbq.models.exact_search import ExactSearch
from torch_hbq.models.likelihood import Entry, Trial
from torch_hbq.models.template import Parameters

__all__ = ["scan_waves"]

NUGGETS = (1e-1, 1e-4)
# In cycles per box width. A peak is about this wide.
FREQUENCY_STEP = 0.25
# The frequencies tried for all of a kernel's waves together, and the fewest for each.
MOST_TRIALS, LEAST_TRIALS = 128, 8


def scan_waves(search: ExactSearch, start: Trial) -> Entry:
    """The best entry from trying each wave of a trial's template, in turn, at all frequencies."""
    sample, kernels, template = start.sample, start.kernels, start.kernels[0]
    variables = template.variables(sample.dim)
    highest = max(len(sample) ** (1 / sample.dim) / 2, 1)  # that the points can resolve
    count = max(
        min(round(highest / FREQUENCY_STEP), MOST_TRIALS // len(variables.waves)), LEAST_TRIALS
    )
    log_frequencies = np.log(np.linspace(highest / count, highest, count))
    blurred = [ExactSearch(search.problem, nugget) for nugget in NUGGETS]

    vector = variables.given
    for row, power in variables.waves:
        vectors = np.tile(vector, (count, 1))
        vectors[:, row] = -power * log_frequencies
        splits = (Parameters.split(template, each, sample.dim) for each in vectors)
        trials = [Trial(sample, kernels, tuple(s), start.log_noise_ratio, p) for p, s in splits]
        best = _best(entry for trial in trials for entry in blurred[0].entries(trial))
        assert best.trial.parameters is not None
        vector = best.trial.parameters.vector(np.array(best.trial.log_lengthscale))
    for stage in (*blurred, search):
        best = stage.polish(_best(stage.entries(best.trial)), searching=stage is search)
    return best


def _best(entries: Iterable[Entry]) -> Entry:
    return max(entries, key=attrgetter("score"))
