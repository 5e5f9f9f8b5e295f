"""Nodes on a cross-section of a box."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts.scores import REACH, log_bell
from torch_hbq.coordinates.marginals import AxisLaws, score_of
from torch_hbq.models.kernel_means import box_rule, sobol_rule

__all__ = ["face_rule"]


def face_rule(
    box: Box, axis: int, position: float, size: int, laws: AxisLaws | None
) -> tuple[Tensor, Tensor]:
    """About ``size x d`` nodes on the plane ``x[axis] == position``, and their weights.

    The weights hold the density of ``laws``, or of a uniform cube.
    """
    unit, weights = box.lower.new_empty(1, 0), box.lower.new_ones(1)
    scored = laws is not None and bool(laws.scored.any())
    if box.dim > 1:
        cube = Box.unit(box.dim - 1, box.lower.device)
        unit, weights = (sobol_rule if scored else box_rule)(cube, size)
    unit = torch.cat([unit[:, :axis], unit.new_full((len(unit), 1), 0.5), unit[:, axis:]], 1)
    # The same box, but for spanning the whole of this axis, over which each density adds up to 1.
    slab = Box(box.lower.clone(), box.upper.clone())
    slab.lower[axis], slab.upper[axis] = 0.0, 1.0
    nodes = slab.from_unit(unit) if laws is None else laws.draw(slab, unit)
    nodes[:, axis] = position
    if laws is None:
        return nodes, weights * slab.volume
    density = 2 * REACH * log_bell(score_of(nodes[0, axis])).exp()
    return nodes, weights * laws.mass(slab) * density.where(laws.scored[axis], 1.0)
