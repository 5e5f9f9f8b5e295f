"""An experiment's figure: one panel for each problem, one line for each method."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, PercentFormatter

from torch_hbq import plots
from torch_hbq.experiments.summary import STATISTICS, Cell, check_statistics
from torch_hbq.plots.canvas import plain_log_ticks

__all__ = ["draw_figure"]

MAX_COLUMNS = 3
MARKERS = "os^Dv<>PX*"


def draw_figure(cells: Sequence[Cell], x: str, y: str) -> Figure:
    """Plot the statistic ``y`` against ``x``. See `write_report` for their values."""
    check_statistics(name for name, special in ((x, "budget"), (y, "qq")) if name != special)
    problems = list(dict.fromkeys(cell.problem for cell in cells))
    methods = list(dict.fromkeys(cell.method for cell in cells))
    columns = min(max(len(problems), 1), MAX_COLUMNS)
    rows = max(math.ceil(len(problems) / columns), 1)
    figure = Figure(figsize=(4.2 * columns + 1.6, 3.5 * rows), layout="constrained")
    legend: dict[str, Artist] = {}
    for panel, problem in enumerate(problems, 1):
        ax = figure.add_subplot(rows, columns, panel)
        for index, method in enumerate(methods):
            line = [cell for cell in cells if (cell.problem, cell.method) == (problem, method)]
            line.sort(key=lambda cell: cell.budget)
            if line and y == "qq":
                scores = [record.z_score for record in line[-1].records]
                if not np.isnan(scores).all():
                    plots.qq(scores, ax=ax, label=method, color=f"C{index}")
            elif line:
                _draw_line(ax, line, x, y, index)
        if y != "qq":
            _label_axes(ax, sorted({cell.budget for cell in cells}), x, y)
        ax.set_title(problem)
        handles, labels = ax.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    if legend:
        figure.legend(legend.values(), list(legend), loc="outside right upper", frameon=False)
    return figure


def _draw_line(ax: Axes, line: Sequence[Cell], x: str, y: str, index: int) -> None:
    across = [cell.budget if x == "budget" else cell[x] for cell in line]
    heights, value = np.array([cell[y] for cell in line]), STATISTICS[y].value
    if not np.isfinite(heights).any():
        return
    color, marker = f"C{index}", MARKERS[index % len(MARKERS)]
    ax.plot(across, heights, marker=marker, mfc="none", color=color, label=line[0].method)
    if value is not None:
        samples = [np.array([value(r) for r in cell.records], dtype=float) for cell in line]
        low, high = np.transpose([np.quantile(s, [0.25, 0.75], method="nearest") for s in samples])
        ax.fill_between(across, low, high, color=color, alpha=0.13, linewidth=0)
        if (heights > 0).any():
            ax.set_yscale("log")


def _label_axes(ax: Axes, budgets: Sequence[int], x: str, y: str) -> None:
    statistic = STATISTICS[y]
    if ax.lines:
        ax.set_xscale("log")
    if x == "budget":
        ax.set_xticks(budgets, map(str, budgets))
        ax.xaxis.set_minor_locator(NullLocator())
    elif ax.lines:
        plain_log_ticks(ax)
    if statistic.format.endswith("%"):
        ax.set_ylim(-0.03, 1.03)
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set_xlabel("budget" if x == "budget" else STATISTICS[x].label)
    ax.set_ylabel(statistic.label + (" (median, quartiles)" if statistic.value else ""))
    ax.grid(alpha=0.25)
