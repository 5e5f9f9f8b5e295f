"""The figures of the benchmark of uncertainty studies, as rows of tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from benchmarks.moments.model import Answers, Array, Model
from benchmarks.scores import GROSS_MISS
from torch_hbq.strategies.stopping import HALF_WIDTH

__all__ = ["SHARES", "score_row"]

SHARES = ("coverage", "gross misses")


def score_row(
    model: Model,
    answer: str,
    own: Sequence[tuple[Answers, Answers]],
    peers: Mapping[str, Sequence[Answers]],
) -> dict[str, float]:
    """For one kind of answer: each method's median error over the seeds, and how our bars held.

    The error of a trial's indices is the largest over the inputs. Other errors are in standard
    deviations of the output. An interval allows for the error of the reference.
    """
    truth, truth_error = (getattr(each, answer) for each in model.reference)
    unit = 1.0 if np.ndim(truth) else model.spread

    def stacked(trials: Sequence[Answers]) -> Array:
        return np.array([getattr(trial, answer) for trial in trials]).reshape(len(trials), -1)

    def median_error(trials: Sequence[Answers]) -> float:
        return float(np.median(np.abs(stacked(trials) - truth).max(1))) / unit

    found, stds = zip(*own, strict=True)
    misses = np.abs(stacked(found) - truth) / (HALF_WIDTH * np.hypot(stacked(stds), truth_error))
    errors = {name: median_error(trials) for name, trials in peers.items()}
    return {
        "torch_hbq": median_error(found),
        **{name: error for name, error in errors.items() if not np.isnan(error)},
        "reference": float(np.max(truth_error)) / unit,
        "coverage": float(np.mean(misses <= 1)),
        "gross misses": float(np.mean(misses > GROSS_MISS)),
    }
