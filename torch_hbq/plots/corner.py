"""The corner plot: each parameter's posterior, and that of each pair."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from torch_hbq.plots.canvas import as_array, axis_label, bins_of, free_places, places_of
from torch_hbq.plots.errors import convergence
from torch_hbq.plots.posterior import posterior_of
from torch_hbq.run.result import Result

DRAWS, BINS = 30_000, 48
# Each axis shows the range between these quantiles, and a margin.
RANGE, MARGIN = (0.002, 0.998), 0.06
# The shares of the mass within the contours, from the outside in, and their colours.
LEVELS, COLOURS = (0.95, 0.68), ("#b9d4e8", "#3f88bd")
PANEL_INCHES, LEAST_INCHES, MOST_INCHES = 1.9, 4.2, 20.0


def corner(
    result: Result,
    reference: float | None = None,
    *,
    dims: Sequence[int | str] | None = None,
    figure: Figure | None = None,
) -> Figure:
    """The posterior of each parameter and of each pair, beside the convergence of log Z.

    The diagonal marks the medians and the central 95%. The contours hold 68% and 95% of the mass.

    Args:
        result: A result of `torch_hbq.log_evidence`.
        reference: The true log Z, if it is known.
        dims: The parameters to show, by name or by place. By default all that are not fixed.
        figure: Where to draw. By default a new figure that pyplot does not know, for ``savefig``.
    """
    posterior = posterior_of(result, "corner")
    shown = _places(result, dims)
    draws, count = as_array(posterior.sample(DRAWS))[:, shown], len(shown)
    # With few parameters, the empty half of the grid has no room for the convergence.
    columns = count if count > 3 else 2 * count + (count == 2)
    height = float(np.clip(PANEL_INCHES * count, LEAST_INCHES, MOST_INCHES))
    figure = figure or Figure(figsize=(height * columns / count + 1, height))
    inches = figure.get_size_inches()
    (left, bottom), (right, top) = np.array([0.95, 0.85]) / inches, 1 - 0.25 / inches
    grid = GridSpec(count, columns, figure, left, bottom, right, top, wspace=0.07, hspace=0.07)

    ends = np.quantile(draws, RANGE, axis=0)
    limits = (ends + MARGIN * np.outer([-1, 1], ends[1] - ends[0])).T
    bins = [bins_of(result, place, own, BINS) for place, own in zip(shown, draws.T, strict=True)]
    # In a pair's panel, the draws of a discrete parameter are spread across their bars.
    spread = draws.copy()
    for place, edges in enumerate(bins):
        if edges is not None:
            spread[:, place] += (edges[1] - edges[0]) * np.random.default_rng(place).uniform(
                -0.5, 0.5, DRAWS
            )
            limits[place] = edges[[0, -1]] + (edges[1] - edges[0]) * np.array([-0.25, 0.25])
    for row, column in np.transpose(np.tril_indices(count)).tolist():
        ax = figure.add_subplot(grid[row, column])
        if row == column:
            _draw_marginal(ax, draws[:, row], limits[row], bins[row])
        else:
            _draw_pair(ax, spread[:, [column, row]], limits[[column, row]])
        across, up = (axis_label(result, shown[each]) for each in (column, row))
        _label(ax, across if row == count - 1 else None, up if row and not column else None)

    half = count // 2
    cell = grid[:half, count - half :] if count > 3 else grid[:, count:]
    box = cell.get_position(figure)
    # Its labels must clear the panels to its left and below.
    left, bottom = 0.95 / inches[0], (0.6 if count > 3 else 0.0) / inches[1]
    side = figure.add_axes((box.x0 + left, box.y0 + bottom, box.width - left, box.height - bottom))
    convergence(result, reference, ax=side)
    figure.align_labels([ax for ax in figure.axes if ax is not side])
    return figure


def _places(result: Result, dims: Sequence[int | str] | None) -> list[int]:
    if dims is None:
        return free_places(result)
    if isinstance(dims, str) or not isinstance(dims, Sequence) or not dims:
        raise ValueError(f"dims must be a list of parameters, by name or by place, got {dims!r}")
    return places_of(result, dims)


def _draw_marginal(
    ax: Axes, draws: np.ndarray, limits: np.ndarray, edges: np.ndarray | None
) -> None:
    # A bin that straddled a bound of the prior would show a dip there.
    span = max(limits[0], draws.min()), min(limits[1], draws.max())
    bins = BINS if edges is None else edges.tolist()
    ax.hist(
        draws, bins, range=span, density=True, histtype="stepfilled", fc=COLOURS[0], ec=COLOURS[1]
    )
    for position, style in zip(np.quantile(draws, [0.025, 0.5, 0.975]), ":-:", strict=True):
        ax.axvline(position, color="0.25", linewidth=0.8, linestyle=style)
    ax.set(xlim=tuple(limits), yticks=[])


def _draw_pair(ax: Axes, draws: np.ndarray, limits: np.ndarray) -> None:
    counts, across, up = np.histogram2d(draws[:, 0], draws[:, 1], BINS, limits)
    heights = gaussian_filter(counts, 0.9)
    ranked = np.sort(heights, axis=None)[::-1]
    places = np.searchsorted(ranked.cumsum(), np.array(LEVELS) * len(draws))
    levels = ranked[places.clip(max=len(ranked) - 1)] + [0, 1e-9]
    centres = [(edges[1:] + edges[:-1]) / 2 for edges in (across, up)]
    ax.contourf(*centres, heights.T, [*levels, np.inf], colors=COLOURS)
    ax.set(xlim=tuple(limits[0]), ylim=tuple(limits[1]))
    ax.yaxis.set_major_locator(MaxNLocator(4, prune="both"))


def _label(ax: Axes, across: str | None, up: str | None) -> None:
    """Name the axes on the grid's outer edges, and leave the others bare."""
    ax.xaxis.set_major_locator(MaxNLocator(4, prune="both"))
    ax.tick_params(labelsize="small", labelbottom=across is not None, labelleft=up is not None)
    ax.tick_params("x", labelrotation=40)
    ax.set(xlabel=across, ylabel=up)
    for axis in (ax.xaxis, ax.yaxis):  # an offset would be drawn into the next panel
        axis.set_major_formatter("{x:.7g}")
