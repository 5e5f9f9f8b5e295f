"""Recognising an integral that does not exist, from how the values grow towards the largest one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torch_hbq.coordinates.charts import Chart
from torch_hbq.coordinates.charts.nested import Nested
from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.priors import Array

__all__ = ["divergence"]

# A power of the distance counts as divergent from this share of the critical one. So close to it,
# most of the mass lies nearer than any point can get.
NEARLY = 0.93
# The power is fitted over distances that span at least, and if possible at most, these factors.
LEAST_SPAN, MOST_SPAN, LEAST_POINTS = 100.0, 1e4, 4
LEAST_SPREAD = 0.1
# The logarithms of the values may scatter about the power by this share of their range.
SCATTER = 0.1
# The largest value may fall short of the power by this factor. A narrow peak levels off more.
SHORTFALL = 3.0
# Distances from an inner pole are measured from the largest value. They are accurate from this
# multiple of the distance to its nearest neighbour.
ACCURATE = 5.0
# Values that still grow this close to an inner pole end the run, before it evaluates the pole
# itself. A limit is never evaluated, and a power law may yet level off beside it.
CERTAIN = 1e-13


class Divergence(NamedTuple):
    """Advice that names the place, and whether more points could still change the verdict."""

    advice: str
    certain: bool


def divergence(data: Observations, chart: Chart) -> Divergence | None:
    """The place where the integrand grows too fast, if there is one."""
    sizes = data.values.linear.abs()
    if data.logarithmic or not sizes.max() > LEAST_SPAN * sizes.median():
        return None
    X, heights = data.X.cpu().numpy(), sizes.log().cpu().numpy()
    top, dim = heights.argmax(), X.shape[1]
    sides = X[top].round()
    depths = np.abs(X - sides)
    for axis in range(dim):
        # Points that close in on a corner close in on its faces too, but do not spread along them.
        closest = X[depths[:, axis].argsort()[: LEAST_POINTS * dim]]
        spread = (np.delete(np.ptp(closest, axis=0), axis) > LEAST_SPREAD).all()
        if spread and _is_pole(depths[:, axis], heights, 1, depths[top, axis]):
            return _found(_face(chart, axis, int(sides[axis])))
    corner, apart = np.linalg.norm(depths, axis=1), np.linalg.norm(X - X[top], axis=1)
    if dim > 1 and _is_pole(corner, heights, dim, corner[top]):
        faces = (_face(chart, axis, int(sides[axis])) for axis in range(dim))
        return _found(" and ".join(faces))
    nearest = apart[apart > 0].min(initial=1.0)
    if _is_pole(np.where(apart > ACCURATE * nearest, apart, np.inf), heights, dim, nearest):
        point = chart.from_unit(data.X[top, None])[0].tolist()
        return _found(f"the point ({', '.join(f'{x:.6g}' for x in point)})", nearest < CERTAIN)
    return None


def _is_pole(distances: Array, heights: Array, codimension: int, of_top: float) -> bool:
    """Whether the log values grow like a power of the distance whose integral is infinite."""
    usable = np.isfinite(heights) & np.isfinite(distances) & (distances > 0)
    if usable.sum() < LEAST_POINTS or not of_top > 0:
        return False
    ranked = np.sort(distances[usable])
    near = usable & (distances <= max(MOST_SPAN * ranked[0], ranked[LEAST_POINTS - 1]))
    x, y = np.log(distances[near]), heights[near]
    if np.ptp(x) < np.log(LEAST_SPAN):
        return False
    slope, intercept = np.polyfit(x, y, 1)
    fits = np.std(y - slope * x) < SCATTER * np.ptp(y)
    rises = slope * min(np.log(of_top), x.min()) + intercept < heights.max() + np.log(SHORTFALL)
    return bool(fits and rises and -slope > NEARLY * codimension)


def _face(chart: Chart, axis: int, side: int) -> str:
    limit = float((chart.box.lower, chart.box.upper)[side][axis])
    name = f"the {('lower', 'upper')[side]} limit of x{axis + 1}"
    return name if isinstance(chart, Nested) else f"{name} ({limit:g})"


def _found(place: str, certain: bool = False) -> Divergence:
    advice = (
        f"the integral seems to diverge at {place}; check the limits, and whether the formula "
        "loses its digits there; if it only just converges, change variables to weaken the pole"
    )
    return Divergence(advice, bool(certain))
