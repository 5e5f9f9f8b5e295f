"""Printing a result, for people or for programs."""

from __future__ import annotations

import json
import math
from typing import TYPE_CHECKING, Any

from torch_hbq.support.digits import significant_digits

if TYPE_CHECKING:
    from torch_hbq.analysis import ParameterPosterior
    from torch_hbq.analysis.study import Sensitivity
    from torch_hbq.cli.questions import Answers
    from torch_hbq.run.result import Result

LEVEL = 0.95
LABEL_WIDTH = 13


def as_json(result: Result, reference: float | None = None, answers: Answers | None = None) -> str:
    """One JSON object on one line. A number that is not finite becomes ``null``."""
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


def as_text(result: Result, reference: float | None = None, answers: Answers | None = None) -> str:
    """An aligned table, with as many digits as the uncertainty warrants."""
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
        "leaves": len(result.leaves),
        "status": f"{result.status.value}: {result.advice}",
    }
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
    return "\n\n".join(blocks)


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
