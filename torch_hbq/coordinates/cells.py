"""The cells into which discrete axes cut the unit cube."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hbq.coordinates.charts.scores import REACH, probability_between

__all__ = ["Cells"]


class Cells:
    """All combinations of the values of the ``k`` discrete axes, given a chart's ``steps``.

    Attributes:
        axes: The ``k`` axes.
        edges: For each, the ends of its cells, from 0 to 1.
        count: The number of combinations.
        fill_cube: Whether no axis is continuous.
    """

    def __init__(self, steps: Sequence[Tensor | None]) -> None:
        self.axes = [axis for axis, own in enumerate(steps) if own is not None]
        self.edges = [
            torch.cat([own.new_zeros(1), own, own.new_ones(1)]) for own in steps if own is not None
        ]
        self.count = math.prod(len(edges) - 1 for edges in self.edges)
        self.fill_cube = len(self.axes) == len(steps)

    def likeliest(self, count: int) -> Tensor:
        """A point in each of the ``count`` most probable cells, or in all, as ``n x k``."""
        points, logs = self.edges[0].new_empty(1, 0), self.edges[0].new_zeros(1)
        for edges in self.edges:
            z = REACH * (2 * edges - 1)
            own, cells = probability_between(z[:-1], z[1:]).log().topk(min(count, len(z) - 1))
            logs, pairs = (logs.unsqueeze(1) + own).flatten().topk(min(count, len(logs) * len(own)))
            middles = (edges[:-1] + edges[1:])[cells[pairs % len(own)]] / 2
            points = torch.cat([points[pairs // len(own)], middles.unsqueeze(1)], 1)
        return points
