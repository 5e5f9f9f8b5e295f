"""Refinement by the reduction of the integral's variance."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hbq.models.leaf import Leaf
from torch_hbq.strategies.context import Context
from torch_hbq.strategies.refinement import Refinement
from torch_hbq.validation import check_count, check_number

__all__ = ["GreedyRefinement", "greedy_order"]

MOST_CANDIDATES = 2048
# Points keep this distance from the faces, in widths of the leaf.
MARGIN = 1e-6
# Where a leaf predicts perfectly, its errors are still taken as this share of their mean square.
LEAST_ROUGHNESS = 0.05
# Above this log lengthscale a product kernel is nearly additive, and its errors have no place.
LOCAL_RANGE = 0.5


@dataclass(frozen=True)
class GreedyRefinement(Refinement):
    """Picks from random candidates, one by one, those that most lower the integral's variance.

    Attributes:
        candidates: Their number in an empty leaf. It grows with the leaf.
        focus: In a leaf that is rough, how strongly points are drawn to where it predicts
            its own data poorly: a power of the local squared error. 0 trusts the GP alone.
    """

    candidates: int = 96
    focus: float = 1.0

    def __post_init__(self) -> None:
        check_count("candidates", self.candidates)
        check_number("focus", self.focus, least=0)

    def propose(self, leaf: Leaf, count: int, context: Context) -> Tensor:
        local = self._candidates(leaf, count, context)
        rough = not leaf.analytic and leaf.fit.hypothesis.log_lengthscale.mean() < LOCAL_RANGE
        emphasis = _roughness(leaf, local) ** self.focus if self.focus and rough else None
        return context.fresh(leaf.box.from_unit(local[greedy_order(leaf, local, count, emphasis)]))

    def _candidates(self, leaf: Leaf, count: int, context: Context) -> Tensor:
        (X,) = leaf.gp.train_inputs
        size = min(self.candidates + 2 * len(X), MOST_CANDIDATES) + 2 * count
        crowded, even, jitter = context.sampler.shifted(size + size // 3).tensor_split(
            [size * 2 // 3, size]
        )
        # Good nodes crowd towards the faces, as those of Gauss rules do.
        crowded = (1 - torch.cos(math.pi * crowded)) / 2
        # Others lie around the points that carry the integral, which may fill a speck of the box.
        shares = leaf.weights.abs().cumsum(0)
        ranks = torch.arange(0.5, len(jitter), dtype=X.dtype, device=X.device) / len(jitter)
        centres = X[torch.searchsorted(shares, ranks * shares[-1]).clamp_max(len(X) - 1)]
        distances = torch.cdist(centres, X, p=math.inf)
        radius = distances.kthvalue(min(len(X), 2 + leaf.box.dim), 1, keepdim=True).values
        near = 1 - (1 - (centres + radius * (2 * jitter - 1)).abs()).abs()  # reflected at the faces
        return torch.cat([crowded, even, near]).clamp(MARGIN, 1 - MARGIN)


def _roughness(leaf: Leaf, local: Tensor) -> Tensor:
    """The squared leave-one-out scores around ``q x d`` points, over those of the whole leaf."""
    (X,), (errors, variances) = leaf.gp.train_inputs, leaf.leave_one_out
    scores = errors.square() / variances
    near = torch.cdist(local, X).topk(min(len(X), leaf.box.dim + 1), largest=False).indices
    return (scores[near].mean(1) / scores.mean()).nan_to_num(1.0) + LEAST_ROUGHNESS


def greedy_order(
    leaf: Leaf, local: Tensor, count: int, emphasis: Tensor | None = None
) -> list[int]:
    """The rows of ``count`` points, each of which lowers the variance most after those before.

    Args:
        leaf: The leaf.
        local: ``q x d`` candidates in its unit cube.
        count: How many to pick.
        emphasis: ``q`` factors on their reductions.
    """
    gp = leaf.gp
    whitened = gp.whiten(local)
    covariance = gp.covariance_with(leaf.integral.projection, local, whitened)
    nugget = gp.nugget + float(gp.noise / gp.outputscale)
    variance = gp.unexplained(local, whitened) - gp.nugget
    weights = torch.ones_like(variance) if emphasis is None else emphasis.clone()
    correlation = gp.covar_module.rows(local)
    known = whitened.shape[1]
    basis = torch.cat([whitened.T, whitened.new_zeros(count, len(local))])
    picks = []
    for row in range(known, known + count):
        total = variance.clamp_min(0).add_(nugget)
        pick = int((covariance.square().mul_(weights).div_(total) + weights.clamp_max(0)).argmax())
        picks.append(pick)
        weights[pick] = -1.0
        scale = float(total[pick]) ** -0.5
        column = torch.addmv(
            correlation(pick) + gp.offset, basis[:row].T, basis[:row, pick], alpha=-1
        )
        basis[row] = column.mul_(scale)
        covariance = covariance.sub(column, alpha=scale * float(covariance[pick]))
        variance.addcmul_(column, column, value=-1)
    return picks
