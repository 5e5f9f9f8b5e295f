"""A rule for a cube that is cut by surfaces, and has too many axes for cells."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from torch_hbq.models.cubature.cells import Nodes, divided
from torch_hbq.models.cubature.roots import Level, crossings_along
from torch_hbq.support.arrays import AnyArray
from torch_hbq.support.sampling import Sampler

__all__ = ["REPLICATES", "line_rule", "lines"]

REPLICATES, ORDER = 4, 6


def lines(feet: AnyArray, axis: int) -> tuple[AnyArray, AnyArray]:
    """The ends of the lines across the unit cube that go through ``n x d`` points along an axis."""
    starts, ends = feet.copy(), feet.copy()
    starts[:, axis], ends[:, axis] = 0, 1
    return starts, ends


def line_rule(levels: Sequence[Level], lower: AnyArray, upper: AnyArray, count: int) -> Nodes:
    """Gauss nodes on ``count`` Sobol lines in each replicate, which stands in the place of a cell.

    The lines follow the axis along which they meet the surfaces most often, and so most squarely.
    """
    dim, width = len(lower), upper - lower
    sampler = Sampler(dim, 0, torch.device("cpu"))
    feet = np.concatenate([sampler.scrambled(count).numpy() for _ in range(REPLICATES)])

    def zeros(feet: AnyArray, axis: int) -> tuple[AnyArray, AnyArray]:
        starts, ends = (lower + width * each for each in lines(feet, axis))
        found = zip(*(crossings_along(level, starts, ends) for level in levels), strict=True)
        shares, real = (np.concatenate(each, 1) for each in found)
        return shares, real

    axis = max(range(dim), key=lambda axis: zeros(feet[:128], axis)[1].sum())
    rows, places, weights = divided(zeros(feet, axis)[0], ORDER)
    points = feet[rows]
    points[:, axis] = places
    return Nodes(lower + width * points, width.prod() / len(feet) * weights, rows // count)
