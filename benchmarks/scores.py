"""The benchmark's figures, as rows of tables."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from statistics import fmean, median
from typing import Any

from torch_hbq import Status
from torch_hbq.experiments import Record
from torch_hbq.experiments.summary import cells

__all__ = ["FORMATS", "cell_rows", "summary_row", "tolerance_row"]

ERROR_FLOOR = 1e-8  # Relative errors below this count as equal.
GROSS_MISS = 5  # half-widths

FORMATS = {
    "error": ".1e",
    "peer's error": ".1e",
    "gain": ".3g",
    "median cell": ".3g",
    "worst cell": ".2g",
    "coverage": ".0%",
    "worst family": ".0%",
    "gross misses": ".1%",
    "width": ".1f",
    "CPU s": ".1f",
    "rtol": ".0e",
    "converged": ".0%",
    "within tolerance": ".1%",
    "evaluations": "g",
}


def cell_rows(
    records: Iterable[Record], method: str, peers: Collection[str]
) -> list[dict[str, Any]]:
    """For each family and budget, ``method`` against the peer with the lowest median error."""
    everything, rows = cells(records), []
    for own in everything:
        if own.method != method:
            continue
        rivals = {
            cell.method: cell["relative_error"]
            for cell in everything
            if cell.method in peers and (cell.problem, cell.budget) == (own.problem, own.budget)
        }
        best, error = min(rivals, key=rivals.__getitem__), own["relative_error"]
        rows.append(
            {
                "family": own.problem,
                "budget": own.budget,
                "error": error,
                "best peer": best,
                "peer's error": rivals[best],
                "gain": max(rivals[best], ERROR_FLOOR) / max(error, ERROR_FLOOR),
                "coverage": _coverage(own.records),
                "CPU s": own["cpu_seconds"],
            }
        )
    return rows


def summary_row(records: Sequence[Record], method: str, peers: Collection[str]) -> dict[str, Any]:
    """The figures of ``method`` over all cells. A failed trial is a gross miss."""
    gains = [row["gain"] for row in cell_rows(records, method, peers)]
    own = [record for record in records if record.method == method]
    families = {record.problem for record in own}
    widths = [
        r.half_width / max(r.error, ERROR_FLOOR * abs(r.reference)) for r in own if not r.failed
    ]
    return {
        "method": method,
        "cells": len(gains),
        "gain": math.exp(fmean(map(math.log, gains))) if min(gains) > 0 else 0.0,
        "median cell": median(gains),
        "worst cell": min(gains),
        "coverage": _coverage(own),
        "worst family": min(_coverage([r for r in own if r.problem == name]) for name in families),
        "gross misses": fmean(not r.error <= GROSS_MISS * r.half_width for r in own),
        "width": median(widths) if widths else math.nan,
    }


def tolerance_row(records: Sequence[Record], rtol: float) -> dict[str, Any]:
    """How often runs at ``rtol`` report convergence, and of those: how often rightly, how soon."""
    converged = [record for record in records if record.status == Status.CONVERGED]
    within = [record.relative_error <= rtol for record in converged]
    return {
        "rtol": rtol,
        "runs": len(records),
        "converged": len(converged) / len(records),
        "within tolerance": fmean(within) if converged else math.nan,
        "evaluations": median(r.evaluations for r in converged) if converged else math.nan,
    }


def _coverage(records: Sequence[Record]) -> float:
    return fmean(record.covered for record in records)
