"""The points beside the finite limits, where a jump or a pole leaves no trace farther in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hbq.run.state import Job
from torch_hbq.support.sampling import Sampler

__all__ = ["Faces", "faces_of"]

# However tight the tolerance, a formula may lose its digits closer to a limit than this.
LEAST_DEPTH = 1e-6
# The faces get a point each if the budget has this many for each, or the fewer with a tolerance.
POINTS_PER_FACE, BEFORE_CONVERGING = 12, 4
# Rounding in the user's units may change a point's depth by this share.
ROUNDING = 0.2


class Faces(NamedTuple):
    """The axes whose two faces get a point, and its distance from the face in the unit cube."""

    axes: Sequence[int]
    depth: float

    def missing(self, X: Tensor, sampler: Sampler) -> Tensor:
        """The points of those faces to which none of ``n x d`` points is about as close."""
        nearest = torch.stack([X.amin(0), 1 - X.amax(0)], 1).tolist()
        faces = [(axis, side) for axis in self.axes for side in (0, 1)]
        # Each keeps away from the other faces, so that a surprise can be laid to its own.
        points = 0.1 + 0.8 * sampler.sobol(len(faces))
        for point, (axis, side) in zip(points, faces, strict=True):
            point[axis] = 1 - self.depth if side else self.depth
        return points[
            [k for k, (axis, side) in enumerate(faces) if nearest[axis][side] > 2 * self.depth]
        ]

    def holds(self, X: Tensor) -> Tensor:
        """Which of ``n x d`` points lie at that depth."""
        depths = X.minimum(1 - X)[:, list(self.axes)]
        return ((depths / self.depth - 1).abs() < ROUNDING).any(1)


def faces_of(job: Job) -> Faces | None:
    """The faces that a run looks at, if any."""
    (method, goal, setting, _), chart = job, job.setting.chart
    dim, finite = len(chart.steps), chart.box.width.isfinite().tolist()
    needed = 2 * dim * (BEFORE_CONVERGING if setting.tolerance else POINTS_PER_FACE)
    if (
        method.face_depth is None
        or setting.logarithmic
        or len(finite) != dim
        or goal.budget < needed
    ):
        return None
    axes = [axis for axis in range(dim) if finite[axis] and not chart.truncated[axis]]
    depth = min(method.face_depth, max(goal.rtol or 1.0, LEAST_DEPTH))
    return Faces(axes, depth) if axes else None
