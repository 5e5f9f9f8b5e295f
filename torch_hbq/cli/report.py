"""Printing a result, for people or for programs."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from torch_hbq.cli.errors import ExitCode, fail
from torch_hbq.support.digits import significant_digits
from torch_hbq.support.names import default_axes
from torch_hbq.support.status import Status

if TYPE_CHECKING:
    from torch_hbq.analysis import ParameterPosterior
    from torch_hbq.analysis.study import Sensitivity
    from torch_hbq.cli.questions import Answers
    from torch_hbq.run.result import Result

LEVEL = 0.95
LABEL_WIDTH = 13
SHOWN_FAILURES, SHOWN_CHARACTERS = 5, 120

# The cause of each failure, by its point.
Failures = Mapping[tuple[float, ...], str]


class Progress(NamedTuple):
    """What a journal holds, and the budget of its run if that is known."""

    values: int
    failures: Failures
    pending: int
    budget: int | None


def exit_if_failed(result: Result) -> None:
    """End the command if the run was given up, after its result has been printed."""
    if result.status is Status.FAILED:
        fail(result.advice, ExitCode.INTEGRAND_FAILED)


def as_json(
    result: Result,
    reference: float | None = None,
    answers: Answers | None = None,
    progress: Progress | None = None,
) -> str:
    """One JSON object on one line. A number that is not finite becomes ``null``."""
    is_complex, result = result.mean.is_complex(), result._as_real()
    record: dict[str, Any] = {
        "estimate": _finite(result.mean.tolist()),
        "std": _finite(result.std.tolist()),
        "level": LEVEL,
        "interval": [_finite(end.tolist()) for end in result.interval(LEVEL)],
        "evaluations": result.num_evaluations,
        "leaves": len(result.leaves),
        "status": result.status.value,
        "advice": result.advice,
        "converged": result.converged,
        "reference": reference,
        "logarithmic": result.logarithmic,
    }
    if is_complex:
        record["complex"] = True
    if (failures := _failures(result, progress)) or progress:
        record["failed"] = [{"x": x, "cause": cause} for x, cause in failures.items()]
        record["failed_share"] = result.failed_share
    if progress is not None:
        spent = progress.values + len(progress.failures)
        record |= {"spent": spent, "pending": progress.pending, "budget": progress.budget}
    if posterior := _posterior(result):
        moments = {"mean": posterior.mean, "covariance": posterior.covariance}
        record["posterior"] = {name: _finite(value.tolist()) for name, value in moments.items()}
    if answers is not None and answers.event:
        record["event"] = answers.event
    if answers is not None and answers.quantiles:
        record["quantiles"] = [_quantile_record(*each) for each in answers.quantiles]
    if answers is not None and answers.studies:
        studies = [_study_record(study) for study in answers.studies]
        record["sensitivity"] = studies if result.mean.dim() else studies[0]
    return json.dumps(record)


def as_text(
    result: Result,
    reference: float | None = None,
    answers: Answers | None = None,
    progress: Progress | None = None,
) -> str:
    """An aligned table, with as many digits as the uncertainty warrants."""
    is_complex, result = result.mean.is_complex(), result._as_real()
    failures = _failures(result, progress)
    means, stds = (each.reshape(-1).tolist() for each in (result.mean, result.std))
    lows, highs = (end.reshape(-1).tolist() for end in result.interval(LEVEL))
    estimates, intervals = [], []
    for mean, std, low, high in zip(means, stds, lows, highs, strict=True):
        digits = significant_digits(mean, std)
        estimates.append(_with_std(mean, std))
        intervals.append(f"[{low:#.{digits}g}, {high:#.{digits}g}]")
    event = {} if answers is None else answers.event
    label = "log evidence" if result.logarithmic else "probability" if event else "estimate"
    rows = {
        label: ", ".join(estimates),
        f"{LEVEL:.0%} interval": ", ".join(intervals),
        "evaluations": result.num_evaluations,
        **({"failed": len(failures)} if failures else {}),
        "leaves": len(result.leaves),
        "status": f"{result.status.value}: {result.advice}",
    }
    if is_complex:
        rows = {"complex": "the real parts, then the imaginary parts", **rows}
    if progress is not None:
        rows = {"progress": _progress_text(progress), **rows}
    for side, threshold in event.items():
        rows = {"event": f"a value {side} {threshold:.15g}", **rows}
    if posterior := _posterior(result):
        spreads = posterior.covariance.diag().sqrt().tolist()
        rows["posterior"] = ", ".join(map(_with_std, posterior.mean.tolist(), spreads))
    if reference is not None:
        digits, error = significant_digits(means[0], stds[0]), abs(means[0] - reference)
        rows["reference"] = f"{reference:#.{digits}g} (error {error:.2g})"
    for level, quantile in () if answers is None else answers.quantiles:
        pairs = (each.reshape(-1).tolist() for each in (quantile.mean, quantile.std))
        rows[f"{100 * level:.12g}% quantile"] = ", ".join(map(_with_std, *pairs))
    width = max(LABEL_WIDTH, *map(len, rows))
    blocks = ["\n".join(f"{label:<{width}} {value}" for label, value in rows.items())]
    for place, study in enumerate(() if answers is None else answers.studies, start=1):
        blocks.append(f"output {place}\n{study}" if result.mean.dim() else str(study))
    if failures:
        blocks.append(_failures_text(failures, result._domain.names))
    return "\n\n".join(blocks)


def _failures(result: Result, progress: Progress | None) -> Failures:
    # A journal keeps its failures even for a run with on_failure="raise", which would retry them.
    if progress is not None:
        return progress.failures
    return dict(zip(map(tuple, result.failed.tolist()), result.failure_causes, strict=True))


def _progress_text(progress: Progress) -> str:
    spent = progress.values + len(progress.failures)
    budget = "" if progress.budget is None else f" of {progress.budget}"
    return f"{spent}{budget} evaluations made, {progress.pending} pending"


def _failures_text(failures: Failures, names: Sequence[str]) -> str:
    shown = list(failures.items())[-SHOWN_FAILURES:]
    lines = ["failures" if len(shown) == len(failures) else f"the last {len(shown)} failures"]
    for x, cause in shown:
        pairs = zip(names or default_axes(len(x)), x, strict=True)
        point = ", ".join(f"{name} = {value:.6g}" for name, value in pairs)
        # A program's last words say the most.
        words = " ".join("".join(c if c.isprintable() else " " for c in cause).split())
        if len(words) > SHOWN_CHARACTERS:
            words = "... " + words[-SHOWN_CHARACTERS:].split(" ", 1)[-1]
        lines.append(f"  {point}: {words}")
    return "\n".join(lines)


def _quantile_record(level: float, quantile: Result) -> dict[str, Any]:
    return {
        "q": level,
        "estimate": _finite(quantile.mean.tolist()),
        "std": _finite(quantile.std.tolist()),
        "interval": [_finite(end.tolist()) for end in quantile.interval(LEVEL)],
    }


def _study_record(study: Sensitivity) -> dict[str, Any]:
    keys = (key + end for key in ("first_order", "total", "variance") for end in ("", "_std"))
    return {"names": study.names, **{key: _finite(getattr(study, key).tolist()) for key in keys}}


def _posterior(result: Result) -> ParameterPosterior | None:
    has_one = result.logarithmic and not result.mean.dim() and result.mean.isfinite()
    return result.posterior if has_one else None


def _finite(value: Any) -> Any:
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return value if math.isfinite(value) else None


def _with_std(mean: float, std: float) -> str:
    return f"{mean:#.{significant_digits(mean, std)}g} (std {std:.2g})"
