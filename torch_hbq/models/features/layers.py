"""What a few points beside a face leave open, where the values change sharply towards it.

A fitted shape can explain such values with next to no mass, where a thin slab would have much.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import torch
from torch import Tensor

from torch_hbq.models.gp_batch import GPBatch
from torch_hbq.models.modules import probe_points

__all__ = ["beside_faces"]

# Between these depths from a face, a step to this multiple of a point's depth is wide.
SHALLOWEST, DEEPEST, WIDE = 1e-7, 1e-2, 8.0
# A change counts from this share of the values' interquartile range.
SIZEABLE = 0.1
# Points within this depth lie on the face. No place on it should be farther from them than this, in
# the root mean square over its axes.
ON_FACE, FARTHEST = 1e-3, 0.25


def beside_faces(single: GPBatch) -> Iterator[tuple[Tensor, float]]:
    """Points that would show how deep and how wide such a layer is, each with its variance."""
    X, ranked = single.X[0], single.processes[0].targets.detach().sort().values
    least = SIZEABLE * float(ranked[-len(X) // 4] - ranked[len(X) // 4])
    for axis, side in product(range(X.shape[1]), (0, 1)):
        depths, rows = (X[:, axis] - side).abs().clamp_min(SHALLOWEST).sort()
        wide = (depths[1:] > WIDE * depths[:-1]) & (depths[:-1] < DEEPEST)
        for step in wide.nonzero().flatten().tolist():
            point, (near, far) = X[rows[step]], depths[step : step + 2].tolist()
            if (change := _change(single, point, axis, side, far)) > least:
                yield _at(point, axis, side, (near * far) ** 0.5), (change * far) ** 2 / 3
        if not len(known := X[rows[depths < ON_FACE]]):
            continue
        places = probe_points(X.shape[1], X.device).clone()
        places[:, axis] = known[0, axis]
        gap, row = torch.cdist(places, known).amin(1).max(0)
        empty = gap > FARTHEST * (X.shape[1] - 1) ** 0.5
        if empty and (change := _change(single, known[0], axis, side, DEEPEST)) > least:
            yield places[row], (change * DEEPEST) ** 2 / 3


def _at(point: Tensor, axis: int, side: int, depth: float) -> Tensor:
    moved = point.clone()
    moved[axis] = abs(side - min(depth, 1.0))
    return moved


def _change(single: GPBatch, point: Tensor, axis: int, side: int, depth: float) -> float:
    """How far the surrogate at a point is from the line through it at a depth and at twice that."""
    points = torch.stack([point, _at(point, axis, side, depth), _at(point, axis, side, 2 * depth)])
    outer, inner, beyond = single.mean_at(points[None])[0].tolist()
    return abs(outer - 2 * inner + beyond)
