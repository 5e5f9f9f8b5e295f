"""Plots of an uncertainty study: which inputs matter, and how the output is distributed."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from torch_hbq.analysis.study import Sensitivity, output_sample
from torch_hbq.plots.canvas import as_array, axes_or_new
from torch_hbq.run.result import Result
from torch_hbq.run.surrogates import check_has_output, surrogate_of
from torch_hbq.strategies.stopping import HALF_WIDTH
from torch_hbq.support.validation import check_count

BAR_HEIGHT = 0.38
HIDDEN_TAIL = 0.002  # The share of the output beyond each end of a histogram.


def sensitivity(study: Sensitivity, *, top: int = 20, ax: Axes | None = None) -> Axes:
    """Each input's first-order and total Sobol index with its 95% interval, the largest first.

    Args:
        study: What `torch_hbq.sensitivity` returned.
        top: The most inputs to show.
        ax: Where to draw.
    """
    if not isinstance(study, Sensitivity):
        raise TypeError(f"study must come from torch_hbq.sensitivity(result), got {study!r:.80}")
    shown = np.argsort(-as_array(study.total), kind="stable")[: check_count("top", top)]
    ax, rows = axes_or_new(ax), np.arange(len(shown))
    for label, side, colour, indices, stds in (
        ("first order", -1, "C0", study.first_order, study.first_order_std),
        ("total", 1, "C1", study.total, study.total_std),
    ):
        widths, half = as_array(indices)[shown], HALF_WIDTH * as_array(stds)[shown]
        errors = np.minimum(half, [widths, 1 - widths])
        places, style = rows + side * BAR_HEIGHT / 2, {"elinewidth": 1, "capsize": 2}
        ax.barh(places, widths, BAR_HEIGHT, xerr=errors, color=colour, label=label, error_kw=style)
    ax.set_yticks(rows, [study.names[k].replace("$", r"\$") for k in shown])
    part = f" (the largest {top} of {len(study.names)})" if top < len(study.names) else ""
    ax.set(xlabel=f"Sobol index{part}", xlim=(0, None), ylim=(len(rows) - 0.4, -0.6))
    ax.legend(frameon=False, fontsize="small", loc="best" if len(rows) < 3 else "lower right")
    return ax


def distribution(
    result: Result,
    *,
    output: int | None = None,
    samples: int = 32768,
    bins: int = 40,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The density of a function's output under its inputs, with a band for its error.

    Args:
        result: A result, as `torch_hbq.quantile` takes it.
        output: Which of several outputs.
        samples: How many points on the surrogate make the histogram.
        bins: The number of its bins.
        seed: The seed of the points.
        ax: Where to draw.
    """
    check_has_output(result, "a distribution")
    check_count("bins", bins)
    samples, seed = check_count("samples", samples), check_count("seed", seed, least=0)
    surrogate = surrogate_of(result, output)
    paths = as_array(output_sample(surrogate, samples, seed)).T
    first, low, high, last = np.quantile(paths[0], [HIDDEN_TAIL, 0.05, 0.95, 1 - HIDDEN_TAIL])
    # The margin keeps a value that has a probability of its own off the ends, and gives a constant
    # output some width.
    margin = max((last - first) / bins / 2, 1e-9 * surrogate.unit)
    edges = np.linspace(first - margin, last + margin, bins + 1)
    densities = (
        np.array([np.histogram(path, edges)[0] for path in paths]) / np.diff(edges) / samples
    )
    density = densities[1:].mean(0)
    sampling = np.sqrt(density / np.diff(edges) / samples)
    half = HALF_WIDTH * np.hypot(surrogate.widening * densities[1:].std(0), sampling)
    ax = axes_or_new(ax)
    fill = to_rgba("C0", 0.3)
    ax.stairs(density, edges, fill=True, fc=fill, ec="C0", linewidth=1, label="density")
    floor, colour = (density - half).clip(0), to_rgba("C0", 0.35)
    ax.stairs(density + half, edges, baseline=floor, fill=True, fc=colour, label="its 95% band")
    ax.axvline(paths[0].mean(), color="C3", linewidth=1.2, label=f"mean {paths[0].mean():.4g}")
    ax.axvspan(low, high, color="0.92", zorder=0, label=f"central 90%: {low:.4g} to {high:.4g}")
    ax.set(xlabel="output", ylabel="density", ylim=(0, 1.3 * (density + half).max()))
    ax.legend(frameon=False, fontsize="small")
    return ax
