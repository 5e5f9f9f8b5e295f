"""What the uncertain place of a boundary adds to an integral's error, and where to look for it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist

from torch_hbq.models.cubature.lines import lines
from torch_hbq.models.cubature.roots import crossings_along
from torch_hbq.models.edges.boundary import Boundary, Edge
from torch_hbq.support.arrays import AnyArray
from torch_hbq.support.sampling import Sampler

__all__ = ["Placement", "placement"]

# From ``q x d`` points, the ``k x q`` means and variances of the sides.
Sides = Callable[[AnyArray], tuple[AnyArray, AnyArray]]

# An edge is examined where it meets this many lines along each axis, per axis beyond the first.
LINES = 32
# Beyond this uncertainty a surface is no longer straight enough to be described by a shift.
LARGEST_SHIFT = 0.15
# Below this one, no point is spent on it.
SMALLEST_SHIFT = 1e-9
# The share of the variance at its own place that a point on the boundary is taken to remove.
REMOVED = 0.8
# Probes go on until the doubt would have fallen to this share; then their values should be seen.
ENOUGH = 0.15
MOST_PROBES, POINTS_PER_PROBE = 64, 32
# Further probes are scattered more widely, and count for so little that only a caller who insists
# on a large batch gets them.
SPARE_WORTH = 1e-3
# A value shows its side only if the sides differ by this many standard deviations there.
DISTINCT = 4.0
MARGIN = 1e-6


class Placement(NamedTuple):
    """The variance of the error, ``q x d`` points that would lower it, and by how much each."""

    variance: float
    probes: AnyArray
    gains: AnyArray


class _Stations(NamedTuple):
    """``s`` points on one edge, with their normals, their shares of its area, and its shifts.

    The shifts are ``s x m`` factors, whose inner products are covariances.
    """

    points: AnyArray
    normals: AnyArray
    areas: AnyArray
    shifts: AnyArray


def placement(boundary: Boundary, sides: Sides, X: AnyArray) -> Placement:
    """The error is the volume that may lie on the wrong side, times the difference of the sides.

    Errors along an edge are added as if all had one sign, as they do at a kink.
    """
    sampler = Sampler(X.shape[1], len(X), torch.device("cpu"))
    found = [_examine(boundary, _stations(e, sampler), sides, X, sampler) for e in boundary.edges]
    variances, probes, gains = zip(*found, strict=True)
    return Placement(sum(variances), np.concatenate(probes), np.concatenate(gains))


def _stations(edge: Edge, sampler: Sampler) -> _Stations:
    best, dim = edge.best, sampler.dim
    feet = sampler.scrambled(LINES * (dim - 1)).numpy()
    # The ends of an edge say most about its slope, so the lines crowd towards the faces.
    feet, densities = (1 - np.cos(np.pi * feet)) / 2, np.pi / 2 * np.sin(np.pi * feet)
    starts, ends = map(np.concatenate, zip(*(lines(feet, j) for j in range(dim)), strict=True))
    shares, real = crossings_along(best, starts, ends)
    rows = np.nonzero(real)[0]
    points = starts[rows] + shares[real][:, None] * (ends - starts)[rows]
    gradients = best.gradient(points)
    normals = gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
    axes, own = rows // len(feet), rows % len(feet)
    weights = densities[own].prod(1) / densities[own, axes] / len(feet)
    areas = np.abs(normals[np.arange(len(rows)), axes]) * weights
    columns = []
    for surface, probability in zip(edge.surfaces, edge.probabilities, strict=True):
        slopes = np.linalg.norm(surface.gradient(points), axis=1, keepdims=True)
        shifts = np.column_stack([surface.spread(points), surface(points)]) / slopes
        sizes = np.linalg.norm(shifts, axis=1, keepdims=True)
        columns.append(shifts * np.sqrt(probability) * np.minimum(1, LARGEST_SHIFT / sizes))
    return _Stations(points, normals, areas, np.concatenate(columns, 1))


def _examine(
    boundary: Boundary, stations: _Stations, sides: Sides, X: AnyArray, sampler: Sampler
) -> Placement:
    points, normals, areas, shifts = stations
    if not len(points):
        return Placement(0.0, points, areas)
    stds, index = np.linalg.norm(shifts, axis=1), np.arange(len(points))
    steps = np.array([-1, 1])[:, None, None] * normals
    below, above = (boundary.regions(points + SMALLEST_SHIFT * step) for step in steps)
    # At a kink the sides agree on the edge itself, so they are compared beside it.
    beside = (points + stds[:, None] * steps).clip(0, 1).reshape(-1, points.shape[1])
    means, variances = (each.reshape(len(each), 2, -1) for each in sides(beside))
    squares = np.square(means[below, :, index] - means[above, :, index]).mean(1)
    noise = np.minimum(variances[below, :, index], variances[above, :, index]).mean(1)
    errors = areas * np.sqrt(squares)
    variance = float(errors @ stds) ** 2
    useful = (squares > DISTINCT**2 * noise) & (stds > SMALLEST_SHIFT)
    # The surface's degree is tested only where there are points, so gaps between them come first.
    gaps = cdist(points, X).min(1)
    picks, gains, needed = _picks(shifts, errors * useful, np.sqrt(squares * gaps) * useful, len(X))
    spare = np.arange(len(picks)) >= needed
    gains = np.where(spare, SPARE_WORTH, 1.0) * gains
    offsets = (sampler.uniform(len(picks)).numpy() - 0.5) * np.where(spare, 3, 1) * stds[picks]
    probes = (points[picks] + offsets[:, None] * normals[picks]).clip(MARGIN, 1 - MARGIN)
    return Placement(variance, probes, gains)


def _picks(
    shifts: AnyArray, errors: AnyArray, emphasis: AnyArray, size: int
) -> tuple[list[int], AnyArray, int]:
    """Stations in the order of their use, the variance that each removes, and how many suffice."""
    picks: list[int] = []
    stds, emphasis = np.linalg.norm(shifts, axis=1), emphasis.copy()
    left = [float(errors @ stds) ** 2]
    while len(picks) < MOST_PROBES and (scores := emphasis * stds).any():
        picks.append(pick := int(scores.argmax()))
        direction, emphasis[pick] = shifts[pick] / stds[pick], 0
        shifts = shifts - (1 - np.sqrt(1 - REMOVED)) * np.outer(shifts @ direction, direction)
        stds = np.linalg.norm(shifts, axis=1)
        left.append(float(errors @ stds) ** 2)
    # A large leaf is costly to refit, so it takes more points at a time.
    needed = max(sum(each > ENOUGH * left[0] for each in left), size // POINTS_PER_PROBE)
    gains = -np.diff(left)
    # The variance falls ever more slowly, however much each pick is taken to remove.
    gains[needed:] = left[min(needed, len(picks))] / np.arange(1, len(picks) + 1)[needed:] ** 2
    return picks, gains, needed
