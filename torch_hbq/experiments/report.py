"""Writing an experiment's tables and its figure."""

from __future__ import annotations

import csv
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch_hbq.experiments.figure import draw_figure
from torch_hbq.experiments.summary import DEFAULT_STATISTICS, STATISTICS, cells, summarise
from torch_hbq.experiments.trial import Record

__all__ = ["markdown_table", "summary_table", "write_report", "write_trials"]


def markdown_table(rows: Sequence[Mapping[str, Any]], formats: Mapping[str, str]) -> str:
    """Rows with the same keys as an aligned table. NaN is left blank.

    Args:
        rows: The rows. Their keys are the headings.
        formats: The format specification of each column that needs one.
    """
    if not rows:
        return ""
    lines = [list(rows[0])]
    for row in rows:
        lines.append([_text(row[key], formats.get(key, "")) for key in lines[0]])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _text(value: Any, specification: str) -> str:
    missing = isinstance(value, float) and math.isnan(value)
    return "" if missing else format(value, specification).replace("|", r"\|")


def summary_table(rows: Sequence[Mapping[str, Any]]) -> str:
    """The rows of `summarise` in Markdown."""
    return markdown_table(rows, {name: each.format for name, each in STATISTICS.items()})


def write_report(
    records: Sequence[Record],
    folder: str | os.PathLike[str],
    *,
    statistics: Sequence[str] = DEFAULT_STATISTICS,
    baseline: str | None = None,
    x: str = "budget",
    y: str = "error",
) -> str:
    """Write ``trials.csv``, ``summary.csv``, ``summary.md`` and ``figure.png`` into ``folder``.

    Args:
        records: What `run` returned.
        folder: It is made if it is missing.
        statistics: The columns of the summary.
        baseline: The label of the method that ``gain`` and ``tightness`` compare with.
        x: ``"budget"`` or a statistic, for the figure.
        y: A statistic, or ``"qq"`` for a QQ plot of the z-scores at the largest budget.

    Returns:
        The summary in Markdown.
    """
    folder = Path(folder)
    rows = summarise(records, statistics, baseline)
    table = summary_table(rows)
    folder.mkdir(parents=True, exist_ok=True)
    write_trials(records, folder / "trials.csv")
    _write_csv(folder / "summary.csv", rows)
    (folder / "summary.md").write_text(table + "\n", encoding="utf-8")
    draw_figure(cells(records, baseline), x, y).savefig(folder / "figure.png", dpi=150)
    return table


def write_trials(records: Sequence[Record], path: Path) -> None:
    """Write a CSV file with one line for each record."""
    _write_csv(path, [{**asdict(record), "error": record.error} for record in records])


def _write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    lines: list[Iterable[Any]] = [*rows[:1], *(row.values() for row in rows)]
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(lines)
