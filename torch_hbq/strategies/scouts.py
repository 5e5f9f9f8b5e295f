"""Points that look for what no model can foresee."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hbq.strategies.context import Context

__all__ = ["beside_faces", "emptiest"]

# Candidates for the emptiest places: this many, and some more for each that is wanted.
SCOUT_CANDIDATES, CANDIDATES_PER_SCOUT = 128, 4


def emptiest(X: Tensor, count: int, context: Context) -> Tensor:
    """``count x d`` points, each as far as possible from ``X`` and from those before it."""
    candidates = context.sampler.shifted(SCOUT_CANDIDATES + CANDIDATES_PER_SCOUT * count)
    distances = torch.cat([torch.cdist(part, X).amin(1) for part in candidates.split(256)])
    # Half of the ball around a point on the boundary lies outside.
    distances = distances.minimum(2 * candidates.minimum(1 - candidates).amin(1) + distances / 2)
    picks = []
    for _ in range(count):
        picks.append(candidates[distances.argmax()])
        distances = distances.minimum((candidates - picks[-1]).norm(dim=1))
    return torch.stack(picks)


def beside_faces(X: Tensor, axes: Sequence[int], depth: float, context: Context) -> Tensor:
    """A point at ``depth`` from each face across some axes, unless ``X`` has one about as close."""
    nearest = torch.stack([X.amin(0), 1 - X.amax(0)], 1).tolist()
    faces = [(axis, side) for axis in axes for side in (0, 1) if nearest[axis][side] > 2 * depth]
    # Each keeps away from the other faces, so that a surprise can be laid to its own.
    points = 0.1 + 0.8 * context.sampler.sobol(len(faces))
    for point, (axis, side) in zip(points, faces, strict=True):
        point[axis] = 1 - depth if side else depth
    return points
