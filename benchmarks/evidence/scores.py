"""The evidence benchmark's figures, as rows of tables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from statistics import fmean, median

from benchmarks.evidence.trial import Trial
from benchmarks.scores import GROSS_MISS

__all__ = ["FORMATS", "peer_row", "summary_row"]

# An error of 0.1 in log Z is 10% in a Bayes factor, which changes no conclusion.
CLOSE = 0.1

FORMATS = {
    "error": ".2g",
    "worst": ".2g",
    f"within {CLOSE}": ".0%",
    "coverage": ".0%",
    "width": ".2g",
    "confident misses": ".0%",
    "unresolved": ".0%",
    "KL": ".2g",
    "evaluations": "g",
    "CPU s": ".2f",
    "time ratio": ".3g",
}


def summary_row(trials: Sequence[Trial]) -> dict[str, float]:
    """Shares of the trials, and otherwise medians. ``width`` is the half-width over the error."""
    finished = [trial for trial in trials if not trial.failure]
    return {
        "error": median(trial.error for trial in trials),
        "worst": max(trial.error for trial in trials),
        f"within {CLOSE}": fmean(trial.error <= CLOSE for trial in trials),
        "coverage": fmean(trial.covered for trial in trials),
        "width": _median(t.half_width / max(t.error, t.reference_error) for t in finished),
        "confident misses": fmean(map(_is_confident_miss, trials)),
        "unresolved": fmean(trial.unresolved for trial in trials),
        "KL": median(trial.divergence for trial in trials),
        "evaluations": _median(trial.evaluations for trial in finished),
        "CPU s": _median(trial.seconds for trial in finished),
    }


def peer_row(peer: Sequence[Trial], own: Sequence[Trial]) -> dict[str, float]:
    """The peer's figures, and the median of its CPU time over ours on the same data."""
    ratios = (theirs.seconds / ours.seconds for theirs, ours in zip(peer, own, strict=True))
    return {**summary_row(peer), "time ratio": _median(ratios)}


def _is_confident_miss(trial: Trial) -> bool:
    allowed = GROSS_MISS * (trial.half_width + 2 * trial.reference_error)
    return not (trial.unresolved or (math.isfinite(trial.error) and trial.error <= allowed))


def _median(values: Iterable[float]) -> float:
    known = [value for value in values if not math.isnan(value)]
    return median(known) if known else math.nan
