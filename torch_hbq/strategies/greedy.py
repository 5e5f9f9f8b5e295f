"""Refinement by the reduction of the integral's variance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hbq.models.families.radial import RadialLeaf
from torch_hbq.models.gp_batch import GPBatch
from torch_hbq.models.grouping import MIDDLE, Footprint, in_groups, padded, real_rows, trimmed
from torch_hbq.models.leaf import Leaf
from torch_hbq.models.lookahead import Lookahead
from torch_hbq.strategies.context import Context
from torch_hbq.strategies.refinement import Refinement
from torch_hbq.support.devices import cumsum
from torch_hbq.support.pooling import pooled
from torch_hbq.support.validation import check_count, check_number

__all__ = ["GreedyRefinement", "greedy_order"]

MOST_CANDIDATES = 2048
# Points keep this distance from the faces, in widths of the leaf.
MARGIN = 1e-6
# Where a leaf predicts perfectly, its errors are still taken as this share of their mean square.
LEAST_ROUGHNESS = 0.05
# Above this log lengthscale a product kernel is nearly additive, and its errors have no place.
LOCAL_RANGE = 0.5
# With fewer points per axis, the errors say more about chance than about where a leaf is rough.
FOCUS_POINTS = 32


class _Request(NamedTuple):
    """A model that wants ``count`` points, with uniform draws for its three kinds of candidate."""

    model: Leaf
    count: int  # type: ignore[assignment]
    focus: float
    draws: Sequence[Tensor]


@dataclass(frozen=True)
class GreedyRefinement(Refinement):
    """Picks from random candidates, one by one, those that most lower the integral's variance.

    Attributes:
        candidates: Their number in an empty leaf. It grows with the leaf.
        focus: In a large, rough leaf, how strongly points are drawn to where it predicts
            its own data poorly: a power of the local squared error. 0 trusts the GP alone.
        radial: Whether a radial model chooses the points of a leaf that it has won. If not, the GP
            of the method's kernels does.
    """

    candidates: int = 96
    focus: float = 1.0
    radial: bool = True

    def __post_init__(self) -> None:
        check_count("candidates", self.candidates)
        check_number("focus", self.focus, least=0)

    def propose(self, leaf: Leaf, count: int, context: Context) -> Tensor:
        if isinstance(leaf, RadialLeaf) and not self.radial:
            leaf = leaf.replaced
        # An analytic kernel gains from a point in exactly the right place, and a rough one hardly.
        per_point = 2 if leaf.analytic else 1
        size = min(self.candidates + per_point * len(leaf.process.X), MOST_CANDIDATES) + 2 * count
        draws = context.sampler.shifted(size + size // 3).tensor_split([size * 2 // 3, size])
        rough = not leaf.analytic and leaf.fit.hypothesis.log_lengthscale.mean() < LOCAL_RANGE
        large = len(leaf) >= FOCUS_POINTS * leaf.box.dim
        focus = self.focus if isinstance(leaf, RadialLeaf) or (rough and large) else 0.0
        (local,) = _choices([_Request(leaf, count, focus, draws)])
        return context.fresh(leaf.box.from_unit(local))


def greedy_order(leaf: Leaf, local: Tensor, count: int) -> Tensor:
    """The rows of ``count`` of ``q x d`` points in a leaf's unit cube, the most useful first."""
    lookahead = Lookahead(leaf.single, [leaf.integral], local.unsqueeze(0))
    return lookahead.greedy_order(count, local.new_ones(1, len(local)))[0]


@pooled(patience=5)
def _choices(requests: Sequence[_Request]) -> list[Tensor]:
    return in_groups(_choose, requests, _footprint)


def _footprint(request: _Request) -> Footprint:
    X = request.model.single.processes[0].X
    neighbours = min(len(X), 2 + X.shape[1])
    return Footprint.of(
        X,
        request.model.process.kind,
        request.model.integral.functional.kind,
        request.focus,
        neighbours,
        (request.count // 16).bit_length(),
        queries=len(request.draws[0]),
    )


def _choose(requests: list[_Request]) -> list[Tensor]:
    models, counts, (focus, *_), draws = zip(*requests, strict=True)
    gps = GPBatch.joined([model.single for model in models])
    kinds = list(zip(*draws, strict=True))
    crowded, even, jitter = (padded(kind, MIDDLE) for kind in kinds)
    # Good nodes crowd towards the faces, as those of Gauss rules do.
    crowded = (1 - torch.cos(math.pi * crowded)) / 2
    near = _near_weighty_points(models, gps, jitter, [len(each) for each in kinds[2]])
    local = torch.cat([crowded, even, near], 1).clamp(MARGIN, 1 - MARGIN)
    emphasis = _roughness(models, gps, local) ** focus if focus else torch.ones_like(local[..., 0])
    if len(models) > 1:
        real = [real_rows([len(each) for each in kind], local.device) for kind in kinds]
        emphasis = emphasis.where(torch.cat(real, 1), -1.0)
    lookahead = Lookahead(gps, [model.integral for model in models], local)
    order = lookahead.greedy_order(max(counts), emphasis)
    return trimmed(local.take_along_dim(order.unsqueeze(-1), 1), counts)


def _near_weighty_points(
    models: Sequence[Leaf], gps: GPBatch, jitter: Tensor, counts: Sequence[int]
) -> Tensor:
    """``b x q x d`` points around those that carry the integrals, which may fill a mere speck."""
    X, shares = gps.X, cumsum(padded([model.integral.weights for model in models]).abs(), 1)
    steps = shares[:, -1:] / X.new_tensor(counts).unsqueeze(1)
    ranks = torch.arange(0.5, jitter.shape[1], dtype=X.dtype, device=X.device) * steps
    rows = torch.searchsorted(shares, ranks).clamp_max(X.shape[1] - 1)
    centres = X.take_along_dim(rows.unsqueeze(-1), 1)
    nearest = min(*gps.sizes, 2 + X.shape[2])
    radius = _distances(centres, gps, math.inf).topk(nearest, 2, largest=False).values[..., -1:]
    return 1 - (1 - (centres + radius * (2 * jitter - 1)).abs()).abs()  # reflected at the faces


def _roughness(models: Sequence[Leaf], gps: GPBatch, local: Tensor) -> Tensor:
    """The squared leave-one-out scores around ``b x q x d`` points, over those of whole leaves."""
    errors, variances = zip(*(model.leave_one_out for model in models), strict=True)
    scores = padded(errors).square() / padded(variances, 1.0)
    scores = scores * (scores.new_tensor(gps.sizes) / scores.sum(1)).unsqueeze(1)
    nearest = min(*gps.sizes, 1 + local.shape[2])
    rows = _distances(local, gps, 2).topk(nearest, largest=False, sorted=False).indices
    return scores.unsqueeze(1).take_along_dim(rows, 2).mean(2).nan_to_num(1.0) + LEAST_ROUGHNESS


def _distances(points: Tensor, gps: GPBatch, norm: float) -> Tensor:
    """``b x q x n`` distances from the batch's points. The padding is infinitely far."""
    distances = torch.cdist(points, gps.X, p=norm)
    return distances if gps.real is None else distances.where(gps.real[:, None], math.inf)
