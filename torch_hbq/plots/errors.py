"""Plots of the error bar: how it shrank, where it comes from, and whether it holds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from scipy.special import ndtri
from torch import Tensor

from torch_hbq.plots.canvas import as_array, axes_or_new, leaves_of, plain_log_ticks
from torch_hbq.run.result import LeafSummary, Result
from torch_hbq.strategies.stopping import HALF_WIDTH
from torch_hbq.support.validation import check_count, check_number

QQ_LIMIT = 4.0
LATE = 0.5  # The steps from this share of the evaluations on set the range of a log evidence.
MAX_LABELLED_DIM = 2  # The limits of more axes do not fit beside a bar.


def convergence(
    result: Result, reference: float | None = None, *, log: bool = False, ax: Axes | None = None
) -> Axes:
    """The estimate and its 95% band against the evaluations; of the first of several integrands.

    Args:
        result: A result.
        reference: The true value, if it is known.
        log: Draw the band's half-width and the error on logarithmic axes instead, which shows the
            late steps too.
        ax: Where to draw.
    """
    leaves_of(result, 0)  # It raises if there is nothing to plot.
    if reference is not None:
        reference = check_number("reference", complex(reference).real)
    ax = axes_or_new(ax)
    counts, means, stds = np.array([(s.num_evaluations, s.mean, s.std) for s in result.history]).T
    half = HALF_WIDTH * stds
    if log:
        ax.loglog(counts, half, ".-", color="C0", label="95% half-width")
        if reference is not None:
            ax.loglog(counts, np.abs(means - reference), ".-", color="C3", label="error")
        floor = ax.get_ylim()[0]
        ax.fill_between(counts, floor, half, color="C0", alpha=0.12, linewidth=0)
        ax.set(ylabel="absolute error", ylim=(floor, None))
        plain_log_ticks(ax)
    else:
        resolved = np.array([step.resolved for step in result.history])
        if result.logarithmic and resolved.sum() > 1:  # before that, the run was still searching
            means, half = (np.where(resolved, each, np.nan) for each in (means, half))
        ax.plot(counts, means, ".-", color="C0", label="estimate")
        ax.fill_between(counts, means - half, means + half, alpha=0.2, lw=0, label="95% interval")
        if reference is not None:
            ax.axhline(reference, color="C3", linestyle="--", linewidth=1, label="true value")
        ax.set_ylabel("log evidence" if result.logarithmic else "estimate")
        if result.logarithmic and np.isfinite(means[-1] + half[-1]):
            # Early estimates may lie so low that they would hide the rest.
            late = (counts >= LATE * counts[-1]) & np.isfinite(means + half)
            sizes = (np.abs(means - means[-1]) + half)[late]
            reach = 1.2 * max(
                np.median(sizes), 2 * half[-1], abs((reference or means[-1]) - means[-1])
            )
            ax.set_ylim(means[-1] - 2 * reach, means[-1] + 2 * reach)
            ax.set_xlim(0, 1.03 * counts[-1])
            ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_xlabel("evaluations")
    ax.legend(frameon=False)
    return ax


def variance_shares(
    result: Result, *, top: int = 10, output: int = 0, ax: Axes | None = None
) -> Axes:
    """Each leaf's share of the variance, the largest first.

    Args:
        result: A result.
        top: How many leaves get a bar. The rest share one.
        output: Which of several integrands.
        ax: Where to draw.
    """
    check_count("top", top)
    ranked = sorted(enumerate(leaves_of(result, output)), key=lambda e: -e[1].variance_share)
    labels = [_describe(index, leaf) for index, leaf in ranked[:top]]
    shares = [leaf.variance_share for _, leaf in ranked[:top]]
    colors = ["C0"] * len(shares)
    if rest := ranked[top:]:
        labels.append(f"{len(rest)} more")
        shares.append(sum(leaf.variance_share for _, leaf in rest))
        colors.append("0.7")
    ax = axes_or_new(ax)
    bars = ax.barh(range(len(shares)), shares, color=colors)
    ax.bar_label(bars, [f"{share:.0%}" for share in shares], padding=3, fontsize="small")
    ax.set_yticks(range(len(shares)), labels, fontsize="small")
    ax.set(xlabel="leaf's share of the variance", ylim=(max(len(shares), 4) - 0.4, -0.6))
    ax.spines[["top", "right"]].set_visible(False)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return ax


def _describe(index: int, leaf: LeafSummary) -> str:
    if len(leaf.lower) > MAX_LABELLED_DIM:
        return f"leaf {index} ({leaf.num_points} points)"
    sides = zip(leaf.lower.tolist(), leaf.upper.tolist(), strict=True)
    return " x ".join(_side(low, high) for low, high in sides)


def _side(low: float, high: float) -> str:
    digits = next((n for n in range(3, 17) if f"{low:.{n}g}" != f"{high:.{n}g}"), 17)
    return f"[{low:.{digits}g}, {high:.{digits}g}]"


def qq(
    z_scores: Sequence[float] | np.ndarray | Tensor,
    *,
    label: str | None = None,
    color: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Sorted z-scores against normal quantiles. Calibrated error bars follow the diagonal.

    Args:
        z_scores: ``(truth - mean) / std`` of many runs. NaN is left out, and scores beyond 4 are
            drawn as triangles at the edge.
        label: The entry in a legend.
        color: By default the next of the axes' cycle.
        ax: Where to draw.
    """
    scores = np.sort(as_array(z_scores), axis=None)
    scores = scores[~np.isnan(scores)]
    if not len(scores):
        raise ValueError("z_scores holds no numbers")
    ax = axes_or_new(ax)
    quantiles = ndtri((np.arange(len(scores)) + 0.5) / len(scores))
    inside = np.abs(scores) <= QQ_LIMIT
    (dots,) = ax.plot(quantiles[inside], scores[inside], "o", ms=3, color=color, label=label)
    for sign, marker in ((1, "^"), (-1, "v")):
        beyond = quantiles[sign * scores > QQ_LIMIT]
        ax.plot(beyond, np.full_like(beyond, sign * QQ_LIMIT), marker, color=dots.get_color())
    ax.axline((0, 0), slope=1, color="0.5", linewidth=1, zorder=0)
    edge = QQ_LIMIT + 0.3
    ax.set(xlabel="normal quantile", ylabel="z-score", xlim=(-edge, edge), ylim=(-edge, edge))
    return ax
