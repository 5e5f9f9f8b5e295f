"""Printing a result, for people or for programs."""

from __future__ import annotations

import json
import math
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_hbq.result import Result

LEVEL = 0.95


def as_json(result: Result, reference: float | None = None) -> str:
    """One JSON object on one line. A number that is not finite becomes ``null``."""
    record: dict[str, Any] = {
        "estimate": _finite(float(result.mean)),
        "std": _finite(float(result.std)),
        "level": LEVEL,
        "interval": [_finite(float(end)) for end in result.interval(LEVEL)],
        "evaluations": result.num_evaluations,
        "leaves": len(result.leaves),
        "status": result.status.value,
        "advice": result.status.advice,
        "converged": result.converged,
        "reference": reference,
    }
    return json.dumps(record)


def as_text(result: Result, reference: float | None = None) -> str:
    """An aligned table, with as many digits as the uncertainty warrants."""
    mean, std = float(result.mean), float(result.std)
    low, high = map(float, result.interval(LEVEL))
    digits = _significant_digits(mean, std)
    rows = {
        "estimate": f"{mean:#.{digits}g} (std {std:.2g})",
        f"{LEVEL:.0%} interval": f"[{low:#.{digits}g}, {high:#.{digits}g}]",
        "evaluations": result.num_evaluations,
        "leaves": len(result.leaves),
        "status": f"{result.status.value}: {result.status.advice}",
    }
    if reference is not None:
        rows["reference"] = f"{reference:#.{digits}g} (error {abs(mean - reference):.2g})"
    return "\n".join(f"{label:<14}{value}" for label, value in rows.items())


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _significant_digits(mean: float, std: float) -> int:
    """Enough to reach the second digit of ``std``."""
    if not (0 < abs(mean) < math.inf and 0 < std < math.inf):
        return 6
    return min(max(math.floor(math.log10(abs(mean))) - math.floor(math.log10(std)) + 2, 3), 16)
