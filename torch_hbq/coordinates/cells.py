"""The cells into which discrete axes cut the unit cube."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts.scores import REACH, log_bell, probability_between

__all__ = ["Cells"]


class Cells:
    """All combinations of the values of the ``k`` discrete axes, given a chart's ``steps``.

    A cell is known by its index: the place of its value on each of those axes.

    Attributes:
        axes: The ``k`` axes.
        others: The ``c`` continuous ones.
        edges: For each discrete axis, the ends of its cells, from 0 to 1.
        count: The number of combinations.
        fill_cube: Whether no axis is continuous.
    """

    def __init__(self, steps: Sequence[Tensor | None]) -> None:
        self.axes = [axis for axis, own in enumerate(steps) if own is not None]
        self.others = [axis for axis, own in enumerate(steps) if own is None]
        self.edges = [
            torch.cat([own.new_zeros(1), own, own.new_ones(1)]) for own in steps if own is not None
        ]
        self.count = math.prod(len(edges) - 1 for edges in self.edges)
        self.fill_cube = not self.others

    def locate(self, X: Tensor) -> Tensor:
        """The ``n x k`` indices of the cells that hold ``n`` points of the cube."""
        pairs = zip(X.detach()[:, self.axes].T.contiguous(), self.edges, strict=True)
        return torch.stack([torch.bucketize(x, edges[1:-1]) for x, edges in pairs], 1)

    def boxes(self, indices: Tensor) -> Box:
        """The ``... x k`` corners of some cells, on the discrete axes."""
        pairs = list(zip(indices.unbind(-1), self.edges, strict=True))
        return Box(*(torch.stack([e[i + side] for i, e in pairs], -1) for side in (0, 1)))

    def log_masses(self, indices: Tensor) -> Tensor:
        """The ``...`` log probabilities of some cells."""
        boxes = self.boxes(indices)
        return _log_masses(boxes.lower, boxes.upper).sum(-1)

    def log_weight(self, X: Tensor) -> Tensor:
        """What the discrete axes add to a chart's ``n`` log weights."""
        return (log_bell(REACH * (2 * X[:, self.axes] - 1)) + math.log(2 * REACH)).sum(-1)

    def points(self, indices: Tensor, others: Tensor | None = None) -> Tensor:
        """``n`` points of the cube, in one cell or in ``n``, with ``n x c`` other coordinates."""
        boxes = self.boxes(indices)
        middles = (boxes.lower + boxes.upper) / 2
        if others is None:
            return middles
        X = others.new_empty(len(others), len(self.axes) + len(self.others))
        X[:, self.axes], X[:, self.others] = middles, others
        return X

    def ranked(self, count: int) -> Tensor:
        """The ``n x k`` indices of the ``count`` most probable cells in order, or of all."""
        logs = self.edges[0].new_zeros(1)
        indices = logs.new_empty(1, 0, dtype=torch.long)
        for edges in self.edges:
            own, places = _log_masses(edges[:-1], edges[1:]).topk(min(count, len(edges) - 1))
            # The i-th best so far can make the list only with one of the best count / i values.
            ranks = torch.arange(1, len(logs) + 1, device=logs.device)
            sizes = (count // ranks).clamp_max(len(own))
            old = torch.repeat_interleave(sizes)
            new = torch.arange(len(old), device=logs.device) - (sizes.cumsum(0) - sizes)[old]
            logs, best = (logs[old] + own[new]).topk(min(count, len(old)))
            indices = torch.cat([indices[old[best]], places[new[best]].unsqueeze(1)], 1)
        return indices

    def likeliest(self, count: int) -> Tensor:
        """If the cells fill the cube, a point in each of those that `ranked` gives."""
        return self.points(self.ranked(count))


def _log_masses(lower: Tensor, upper: Tensor) -> Tensor:
    return probability_between(REACH * (2 * lower - 1), REACH * (2 * upper - 1)).log()
