"""Refinement: which points a leaf would take next."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hbq.models.leaf import Leaf
from torch_hbq.strategies.context import Context
from torch_hbq.support.validation import check_count, check_number

__all__ = ["GridMidpoints", "Refinement", "SobolRefinement"]

# A leaf too small to get its points from this many of the run's sequence gets a scaled copy.
LONGEST_SEQUENCE = 2**16
MAX_GRID_POINTS = 2**16


class Refinement(ABC):
    """Proposes new points for a leaf."""

    @abstractmethod
    def propose(self, leaf: Leaf, count: int, context: Context) -> Tensor:
        """``q x d`` new points in ``leaf.box``, the most useful first.

        ``count`` is as many as can be used. Fewer are fine, and none if the leaf is exhausted.
        """


@dataclass(frozen=True)
class SobolRefinement(Refinement):
    """The next points of the run's Sobol sequence that fall into the leaf.

    They interleave evenly with those that the leaf inherited.

    Attributes:
        size: The number of points per step.
        growth: The least number of points per step, as a share of the leaf's own.
    """

    size: int = 20
    growth: float = 0.0

    def __post_init__(self) -> None:
        check_count("size", self.size)
        check_number("growth", self.growth, least=0)

    def propose(self, leaf: Leaf, count: int, context: Context) -> Tensor:
        count = min(count, max(self.size, round(self.growth * len(leaf))))
        needed = len(leaf.process.X) + count
        length = math.ceil(2 * needed / leaf.volume)
        if length <= LONGEST_SEQUENCE:
            points = context.sampler.sobol(length)
            points = points[leaf.box.contains(points)]
        else:
            points = leaf.box.from_unit(context.sampler.sobol(2 * needed))
        return context.fresh(points)[:count]


@dataclass(frozen=True)
class GridMidpoints(Refinement):
    """Halves the spacing of the grid that the leaf's coordinates and faces span."""

    def propose(self, leaf: Leaf, count: int, context: Context) -> Tensor:
        X, box = leaf.process.X, leaf.box
        faces = X.new_tensor([0.0, 1.0])
        # Rounding merges coordinates that differ only by the trip through the user's units.
        knots = [torch.cat([column, faces]).round(decimals=12).unique() for column in X.T]
        axes = [torch.cat([(k[1:] + k[:-1]) / 2, k]) for k in knots]
        if math.prod(map(len, axes)) > MAX_GRID_POINTS:
            return X[:0]
        local = torch.cartesian_prod(*axes).reshape(-1, box.dim)
        distance = torch.cdist(local, X, p=math.inf).amin(1)
        points = box.from_unit(local)
        new = (distance > 1e-9) & ((points > 0) & (points < 1)).all(1)
        # If the budget cuts the batch short, the points farthest from the data are the ones kept.
        order = distance[new].argsort(descending=True, stable=True)
        return context.fresh(points[new][order])[:count]
