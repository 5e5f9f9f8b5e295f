"""Statistics over the seeds of one method, problem and budget."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean, median
from types import MappingProxyType
from typing import Any

import numpy as np

from torch_hbq.experiments.trial import Record
from torch_hbq.support.status import Status

__all__ = ["DEFAULT_STATISTICS", "STATISTICS", "Cell", "cells", "check_statistics", "summarise"]

DEFAULT_STATISTICS = ("error", "relative_error", "coverage")


@dataclass(frozen=True)
class Cell:
    """The records of one method on one problem at one budget.

    Attributes:
        problem: The label of the problem.
        budget: The budget.
        method: The label of the method.
        records: One for each seed.
        baseline: The records of the method that ratios refer to, or none.
    """

    problem: str
    budget: int
    method: str
    records: Sequence[Record]
    baseline: Sequence[Record] = ()

    def __getitem__(self, statistic: str) -> float:
        """One of `STATISTICS`, or NaN if the method does not give what it takes."""
        check_statistics([statistic])
        return float(STATISTICS[statistic].compute(self))


@dataclass(frozen=True)
class Statistic:
    """A column of the summary.

    Attributes:
        label: What an axis calls it.
        format: The format specification of its values.
        compute: Its value for a cell.
        value: For a median, the value of one record. It gives a figure its quartiles.
        needs_baseline: Whether it compares with another method.
    """

    label: str
    format: str
    compute: Callable[[Cell], float]
    value: Callable[[Record], float] | None = None
    needs_baseline: bool = False


def _reduce(reduction: Callable[[list[Any]], float], values: Iterable[float | None]) -> float:
    known = [value for value in values if value is not None and not math.isnan(value)]
    return reduction(known) if known else math.nan


def _median(label: str, format: str, value: Callable[[Record], Any]) -> Statistic:
    return Statistic(label, format, lambda cell: _reduce(median, map(value, cell.records)), value)


def _share(label: str, holds: Callable[[Record], bool | None]) -> Statistic:
    """The share of trials for which something ``holds``. A failed trial counts against it."""

    def compute(cell: Cell) -> float:
        if all(holds(record) is None for record in cell.records):
            return math.nan
        return fmean(bool(holds(record)) for record in cell.records)

    return Statistic(label, ".1%", compute)


def _ratio(label: str, format: str, value: Callable[[Record], float]) -> Statistic:
    def compute(cell: Cell) -> float:
        theirs, ours = (_reduce(median, map(value, each)) for each in (cell.baseline, cell.records))
        with np.errstate(all="ignore"):
            return float(np.divide(theirs, ours))

    return Statistic(label, format, compute, needs_baseline=True)


def _log_error(record: Record) -> float:
    if record.reference <= 0 or record.reference == 1:
        return math.nan
    if not 0 < record.estimate < math.inf:
        return math.inf
    return abs(math.log(record.estimate) / math.log(record.reference) - 1)


def _surplus_has_sign(sign: int) -> Callable[[Record], bool | None]:
    def holds(record: Record) -> bool | None:
        if record.leaves is None or record.true_leaves is None:
            return None
        return bool(np.sign(record.leaves - record.true_leaves) == sign)

    return holds


def _z_spread(cell: Cell) -> float:
    scores = [record.z_score for record in cell.records if math.isfinite(record.z_score)]
    return float(np.std(scores, ddof=1)) if len(scores) > 1 else math.nan


STATISTICS: Mapping[str, Statistic] = MappingProxyType(
    {
        "error": _median("absolute error", ".2e", lambda r: r.error),
        "relative_error": _median("relative error", ".2e", lambda r: r.relative_error),
        "log_error": _median("relative error of log Z", ".2e", _log_error),
        "std": _median("standard deviation", ".2e", lambda r: r.std),
        "evaluations": _median("evaluations", "g", lambda r: r.evaluations),
        "leaves": _median("leaves", "g", lambda r: r.leaves),
        "seconds": _median("wall-clock seconds", ".3g", lambda r: r.seconds),
        "cpu_seconds": _median("processor seconds", ".3g", lambda r: r.cpu_seconds),
        "coverage": _share("coverage", lambda r: None if math.isnan(r.half_width) else r.covered),
        "converged": _share("converged", lambda r: r.status == Status.CONVERGED),
        "segments": _share("right number of segments", _surplus_has_sign(0)),
        "over_split": _share("too many segments", _surplus_has_sign(1)),
        "under_split": _share("too few segments", _surplus_has_sign(-1)),
        "orders": _share("right Matérn orders", lambda r: r.orders_right),
        "z_spread": Statistic("standard deviation of z-scores", ".2f", _z_spread),
        "gain": _ratio("baseline's error over own", ".4g", lambda r: r.error),
        "tightness": _ratio("baseline's standard deviation over own", ".4g", lambda r: r.std),
    }
)


def check_statistics(names: Iterable[str]) -> None:
    """Raise unless all ``names`` are in `STATISTICS`."""
    for name in names:
        if name not in STATISTICS:
            raise ValueError(f"unknown statistic {name!r}; choose from {', '.join(STATISTICS)}")


def cells(records: Iterable[Record], baseline: str | None = None) -> list[Cell]:
    """Group records by problem, budget and method, leaving out rules that did not apply."""
    groups: dict[tuple[str, int, str], list[Record]] = {}
    for record in records:
        if record.applicable:
            groups.setdefault((record.problem, record.budget, record.method), []).append(record)
    return [
        Cell(problem, budget, method, group, groups.get((problem, budget, baseline or ""), ()))
        for (problem, budget, method), group in groups.items()
    ]


def summarise(
    records: Iterable[Record],
    statistics: Sequence[str] = DEFAULT_STATISTICS,
    baseline: str | None = None,
) -> list[dict[str, Any]]:
    """One row for each problem, budget and method.

    Args:
        records: What `run` returned.
        statistics: The columns, out of `STATISTICS`.
        baseline: The label of the method that ``gain`` and ``tightness`` compare with.
    """
    return [
        {
            "problem": cell.problem,
            "budget": cell.budget,
            "method": cell.method,
            "trials": len(cell.records),
            **{name: cell[name] for name in statistics},
        }
        for cell in cells(records, baseline)
    ]
