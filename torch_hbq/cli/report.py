"""Printing a result, for people or for programs."""

from __future__ import annotations

import json
import math
from typing import TYPE_CHECKING, Any

from torch_hbq.support.digits import significant_digits

if TYPE_CHECKING:
    from torch_hbq.analysis import ParameterPosterior
    from torch_hbq.run.result import Result

LEVEL = 0.95


def as_json(result: Result, reference: float | None = None) -> str:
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
    return json.dumps(record)


def as_text(result: Result, reference: float | None = None) -> str:
    """An aligned table, with as many digits as the uncertainty warrants."""
    means, stds = (each.reshape(-1).tolist() for each in (result.mean, result.std))
    lows, highs = (end.reshape(-1).tolist() for end in result.interval(LEVEL))
    estimates, intervals = [], []
    for mean, std, low, high in zip(means, stds, lows, highs, strict=True):
        digits = significant_digits(mean, std)
        estimates.append(_with_std(mean, std))
        intervals.append(f"[{low:#.{digits}g}, {high:#.{digits}g}]")
    rows = {
        "log evidence" if result.logarithmic else "estimate": ", ".join(estimates),
        f"{LEVEL:.0%} interval": ", ".join(intervals),
        "evaluations": result.num_evaluations,
        "leaves": len(result.leaves),
        "status": f"{result.status.value}: {result.advice}",
    }
    if posterior := _posterior(result):
        spreads = posterior.covariance.diag().sqrt().tolist()
        rows["posterior"] = ", ".join(map(_with_std, posterior.mean.tolist(), spreads))
    if reference is not None:
        digits, error = significant_digits(means[0], stds[0]), abs(means[0] - reference)
        rows["reference"] = f"{reference:#.{digits}g} (error {error:.2g})"
    return "\n".join(f"{label:<14}{value}" for label, value in rows.items())


def _posterior(result: Result) -> ParameterPosterior | None:
    has_one = result.logarithmic and not result.mean.dim() and result.mean.isfinite()
    return result.posterior if has_one else None


def _finite(value: Any) -> Any:
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return value if math.isfinite(value) else None


def _with_std(mean: float, std: float) -> str:
    return f"{mean:#.{significant_digits(mean, std)}g} (std {std:.2g})"
