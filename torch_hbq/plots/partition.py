"""The partition and its points over the surrogate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.patches import Rectangle
from torch import Tensor

from torch_hbq.plots.canvas import (
    as_array,
    axes_or_new,
    axis_label,
    free_places,
    leaves_of,
    places_of,
)
from torch_hbq.plots.surface import Surface
from torch_hbq.run.result import Result
from torch_hbq.strategies.stopping import HALF_WIDTH

CURVE_POINTS = 1000
PIXELS = 128
LEAST_VISIBLE = 1e-3  # A smaller share of the peak is not worth widening a picture for.
LEAST_OPPOSITE = 0.1  # Colours diverge once values of the other sign reach this share of the peak.


def partition(
    result: Result,
    *,
    dims: Sequence[int | str] | None = None,
    at: Sequence[float] | Tensor | None = None,
    output: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The leaves and the evaluated points over the surrogate, or a slice through them.

    A slice shows the leaves that it passes through, and the projections of their points. With a
    distribution the integrand is multiplied by its density, and after `torch_hbq.log_evidence` the
    picture is of the posterior density. In two variables, an edge that a leaf has learnt is drawn
    as a red line.

    Args:
        result: A result.
        dims: The one or two variables to show, by name or by place. By default the first two that
            are not fixed.
        at: The ``d`` coordinates of a point that the slice passes through. By default the
            evaluated point with the largest magnitude.
        output: Which of several integrands.
        ax: Where to draw.
    """
    view = _Slice.of(result, dims, at, output)
    ax = axes_or_new(ax)
    (_draw_curve if len(view.dims) == 1 else _draw_map)(ax, view)
    ax.set(xlabel=axis_label(result, view.dims[0]), xlim=view.limits[:, view.dims[0]])
    if len(view.dims) > 1:
        ax.set_ylabel(axis_label(result, view.dims[1]))
    fixed = [
        f"{axis_label(result, k)} = {x:.3g}" for k, x in enumerate(view.at) if k not in view.dims
    ]
    if fixed:
        ax.set_title(f"slice at {', '.join(fixed[:3])}{', ...' * (len(fixed) > 3)}", size="medium")
    return ax


@dataclass(frozen=True)
class _Slice:
    """A line or a plane through a result, with the ``k x 2 x d`` boxes and the points on it."""

    surface: Surface
    dims: list[int]
    at: np.ndarray
    limits: np.ndarray
    boxes: np.ndarray
    X: np.ndarray
    Y: np.ndarray

    @classmethod
    def of(
        cls,
        result: Result,
        dims: Sequence[int | str] | None,
        at: Sequence[float] | Tensor | None,
        output: int,
    ) -> _Slice:
        leaves = leaves_of(result, output)
        boxes = np.array([[as_array(leaf.lower), as_array(leaf.upper)] for leaf in leaves])
        surface = Surface(result, output)
        X, Y, dim = surface.X, surface.Y, boxes.shape[-1]
        limits = np.array([boxes[:, 0].min(0), boxes[:, 1].max(0)])
        shown = _checked_dims(result, free_places(result)[:2] if dims is None else dims)
        point = X[np.abs(Y).argmax()] if at is None else as_array(at)
        if point.shape != (dim,) or not ((limits[0] <= point) & (point <= limits[1])).all():
            raise ValueError(f"at must be {dim} coordinates within the limits, got {point}")
        # A slice that lies in a cut belongs to the lower side, as in the model.
        discrete = as_array(result.model.processes[output].domain.discrete) > 0
        above = (boxes[:, 0] < point) | (boxes[:, 0] == np.where(discrete, point, limits[0]))
        boxes = boxes[np.delete(above & (point <= boxes[:, 1]), shown, 1).all(1)]
        held = ((boxes[:, :1] <= X) & (boxes[:, 1:] >= X)).all(2).any(0)
        window = np.where(np.isfinite(limits), limits, _reach(X, Y))
        if result.logarithmic:  # a posterior may fill a mere speck of its prior
            window = _reach(X, Y).clip(*limits)
        return cls(surface, shown, point, window, boxes.clip(*window), X[held], Y[held])

    def centres(self, dim: int, count: int) -> np.ndarray:
        """The centres of ``count`` equal cells along a variable."""
        low, high = self.limits[:, dim]
        return np.linspace(low, high, 2 * count + 1)[1::2]

    def points(self, coordinates: np.ndarray) -> np.ndarray:
        """The whole points for ``n`` rows of the shown variables."""
        points = np.tile(self.at, (len(coordinates), 1))
        points[:, self.dims] = coordinates
        return points

    def predict(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The surrogate's means and standard deviations at ``n`` rows of the shown variables."""
        return self.surface.predict(self.points(coordinates))


def _reach(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """The ``2 x d`` corners of a box around the points that matter, for unbounded variables."""
    visible = X[np.abs(Y) >= LEAST_VISIBLE * np.abs(Y).max()]
    spread = np.ptp(visible, axis=0)
    margin = np.where(spread > 0, spread, np.maximum(np.ptp(X, axis=0), 1)) / 4
    return np.array([visible.min(0) - margin, visible.max(0) + margin])


def _checked_dims(result: Result, dims: Sequence[int | str]) -> list[int]:
    places = (
        places_of(result, dims) if isinstance(dims, Sequence) and not isinstance(dims, str) else []
    )
    if len(places) not in (1, 2) or len(set(places)) < len(places):
        raise ValueError(f"dims must list one or two different variables, got {dims!r}")
    return places


def _draw_curve(ax: Axes, view: _Slice) -> None:
    (dim,) = view.dims
    centres = view.centres(dim, CURVE_POINTS)
    x = np.union1d(centres, view.X[:, dim].clip(centres[0], centres[-1]))
    mean, std = view.predict(x[:, None])
    ax.plot(x, mean, color="C0", linewidth=1.2, label="surrogate")
    band = mean - HALF_WIDTH * std, mean + HALF_WIDTH * std
    ax.fill_between(x, *band, color="C0", alpha=0.25, linewidth=0, label="95% band")
    if len(view.at) == 1:
        ax.plot(view.X[:, dim], view.Y, "k.", markersize=3, label="evaluations")
    else:  # Their values belong to other slices, so only their positions are marked.
        foot = np.full(len(view.X), 0.02)
        ax.plot(view.X[:, dim], foot, "k|", transform=ax.get_xaxis_transform(), label="evaluations")
    for count, cut in enumerate(np.unique(view.boxes[:, 0, dim])[1:]):
        ax.axvline(cut, color="C3", lw=0.7, alpha=0.7, zorder=0, label=None if count else "cuts")
    ax.set_ylabel(view.surface.label)
    ax.legend(fontsize="small")


def _draw_map(ax: Axes, view: _Slice) -> None:
    grid = np.stack(np.meshgrid(*(view.centres(dim, PIXELS) for dim in view.dims)), -1)
    mean = view.predict(grid.reshape(-1, 2))[0].reshape(PIXELS, PIXELS)
    opposite = min(view.Y.max(initial=0), -view.Y.min(initial=0))
    signed = opposite > LEAST_OPPOSITE * np.abs(view.Y).max(initial=0)
    (left, bottom), (right, top) = view.limits[:, view.dims]
    image = ax.imshow(
        mean,
        origin="lower",
        extent=(left, right, bottom, top),
        aspect="auto",
        interpolation="bilinear",
        cmap="RdBu_r" if signed else "YlGnBu",
        norm=CenteredNorm() if signed else None,
    )
    ax.figure.colorbar(image, ax=ax, label=view.surface.label)
    for lower, upper in view.boxes[:, :, view.dims]:
        width, height = upper - lower
        ax.add_patch(Rectangle(lower, width, height, fill=False, edgecolor="0.15", linewidth=0.9))
    _draw_edges(ax, view, grid)
    size = float(np.clip(2500 / max(len(view.X), 1), 4, 14))
    across, up = view.X[:, view.dims].T
    ax.scatter(across, up, s=size, c="black", edgecolors="white", linewidths=0.35)
    ax.set_ylim(bottom, top)


def _draw_edges(ax: Axes, view: _Slice, grid: np.ndarray) -> None:
    for level in view.surface.edges(view.points(grid.reshape(-1, 2))):
        heights = np.ma.masked_invalid(level.reshape(grid.shape[:2]))
        if heights.count() and heights.min() < 0 < heights.max():
            lines = ax.contour(*np.moveaxis(grid, -1, 0), heights, [0], colors="C3", linewidths=1.4)
            lines.set_label("edge")
