"""The integrals of all members over one tree, each with its own scale and error bar."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_hbq.analysis.shared.seams import seam_variances
from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.marginals import score_of
from torch_hbq.coordinates.observations import Observations
from torch_hbq.coordinates.reach import LEAST_HITS, LIVELY, SHELL, USUAL_REACH, Reach
from torch_hbq.models.leaf import ATTAINABLE
from torch_hbq.models.leaf_model import LeafModel, Setting
from torch_hbq.models.shared.leaf import DENSITY_ROUND_OFF, SharedLeaf, varying
from torch_hbq.tree import Tree

__all__ = ["Fits", "SharedEstimate", "magnitudes"]

Fits = Mapping[Box, Sequence[LeafModel]]

TINY = torch.finfo(torch.float64).tiny
# A member is spiky if, in effect, fewer points than this set it off from a constant.
LEAST_CARRIERS = 3.0
# A spike counts as resolved if a model knows its mass to this share. If not, its points may lie on
# the flank of a peak, and the standard deviation is at least this multiple of the mass.
RESOLVED_SHARE, FLANK = 0.1, 3.0
# The step of central differences of a surrogate, in the unit cube.
STEP = 1e-5
# A logarithm is taken only of values this far above underflow.
UNDERFLOW_MARGIN = 1e8
# If the outermost point has this share of a member's peak, a percent or more may lie beyond it.
ESCAPING = 0.05
# A value within this many round-offs of the median counts as equal to it.
EQUAL_SHARE = 1e3


def magnitudes(values: Tensor) -> Tensor:
    """The ``m`` largest magnitudes of ``n x m`` values, or 1 for a column of zeros."""
    largest = values.abs().amax(0)
    return largest.where(largest > 0, 1.0)


class SharedEstimate:
    """``m`` integrals over the unit cube. All figures are in units of each member's `scale`.

    Args:
        tree: The guide's tree.
        data: Its observations, but with the members' ``n x m`` values.
        factors: ``m`` random factors for mixing the members.
        setting: The run.
        logarithms: Whether the method allows a log warp.
        earlier: Fits whose hyperparameters are to be kept.

    Attributes:
        scale: The ``m`` largest magnitudes.
        leaves: The models. Their last member is the guide itself.
        rows: For each leaf, the places of its points among all.
        mean: The estimates.
        variance: Their variances.
        floor: The parts of those that are round-off.
        size: Rough integrals of the magnitudes.
        varies: Whether a member has unequal values.
        resolved: Whether a member's values show its shape.
        in_tails: Whether it is still lively where a distribution's far tails begin.
        guided: The variances that the guide's own GPs would leave.
    """

    def __init__(
        self,
        tree: Tree[Any],
        data: Observations,
        factors: Tensor,
        setting: Setting,
        logarithms: bool,
        earlier: Fits,
    ) -> None:
        self.tree, self.data, self.scale = tree, data, magnitudes(data.Y)
        guide = tree.data.Y / math.exp(tree.log_scale)
        scaled = replace(data, Y=torch.cat([data.Y / self.scale, guide[:, None]], 1))
        factors, nodes = torch.cat([factors, 0 * factors[:1]]), tree.leaves()
        # Near underflow a value has lost digits, and its reciprocal, which its weight under a
        # logarithm holds, could overflow in the values' own dtype.
        tiny = TINY if data.precision < 1e-10 else torch.finfo(torch.float32).tiny
        least = (
            torch.cat([tiny / self.scale, self.scale.new_zeros(1)]).clamp_min(TINY)
            * UNDERFLOW_MARGIN
        )
        self.rows = [node.box.contains(data.X).nonzero()[:, 0] for node in nodes]
        self.leaves = [
            SharedLeaf(
                node.leaf,
                scaled.select(rows),
                factors,
                setting,
                least if logarithms else None,
                earlier.get(node.box, ()),
            )
            for node, rows in zip(nodes, self.rows, strict=True)
        ]
        totals = sum(
            torch.stack([*leaf.integrals, leaf.guided, leaf.suspected]) for leaf in self.leaves
        )
        assert isinstance(totals, Tensor)
        totals[1] += seam_variances(tree, dict(zip(nodes, self.leaves, strict=True)))
        self.mean, variance, floor, self.guided, suspected = totals[:, :-1]

        density = self.leaves[0].rule.density(data.X)[:, None]
        values = scaled.Y[:, :-1] / density
        deviations = (values - values.sort(0).values[len(values) // 2]).abs()
        self.size, spread = self._rough_integrals(values.abs()), self._rough_integrals(deviations)
        rounded = ((data.precision + DENSITY_ROUND_OFF) * self.size).square()
        if isinstance(reach := tree.coordinates, Reach):
            rounded = rounded + (reach.beyond(tree.root.box) * spread).square()
        self.floor = floor.minimum(((ATTAINABLE + data.precision) * self.size).square()) + rounded
        variance = variance.maximum(self._noise_variance()) + rounded
        variance = variance + suspected.minimum(FLANK * self.size).square()

        heights = deviations * density / magnitudes(deviations * density)
        spiky = heights.sum(0).square() < LEAST_CARRIERS * heights.square().sum(0)
        spiky &= variance > (RESOLVED_SHARE * spread).square()
        rim = _rim_heights(heights, data.X, setting.chart.truncated)
        self.in_tails, escapes = rim > LIVELY, rim > ESCAPING
        variance = variance.maximum((spiky * FLANK * spread + escapes * rim * self.size).square())
        # Equal values at n points say only that no more than about 1/n of the domain differs.
        self.varies = varying(values, data.precision)
        flat = ~self.varies & (data.noise is None)
        unseen = (self.mean.abs().where(self.size > 0, 1.0) / len(data)).square()
        self.variance = unseen.where(flat, variance)
        self.resolved = ~(flat | spiky | escapes) & (variance < self.size.square())
        if isinstance(reach, Reach) and reach.laws.scored.any():  # as for a rare event
            hits = (deviations > EQUAL_SHARE * data.precision * values.abs()).sum(0)
            self.resolved &= hits >= min(LEAST_HITS, len(data) / 4)

    @property
    def fits(self) -> Fits:
        """The leaves' own fits, by their boxes."""
        return {
            node.box: leaf.fits for node, leaf in zip(self.tree.leaves(), self.leaves, strict=True)
        }

    def _rough_integrals(self, values: Tensor) -> Tensor:
        """``m`` integrals of ``n x m`` values that are not negative, by a rule that cannot be."""
        weights = values.new_zeros(len(values))
        for leaf, rows in zip(self.leaves, self.rows, strict=True):
            own = leaf.rule.weights.abs() + TINY
            weights[rows] += leaf.rule.mass * own / own.sum()
        return weights @ values

    def _noise_variance(self) -> Tensor:
        """What noise of a stated size does to the estimates."""
        noise = self.data.noise
        if noise is None or self.data.fit_noise:
            return torch.zeros_like(self.scale)
        return (self.slopes()[0] * noise / self.scale).square().sum(0)

    def slopes(self) -> Tensor:
        """``2 x n x m`` derivatives in the values: of the means, and of the standard deviations.

        The second are relative to the standard deviations, which follow the leaves' own.
        """
        slopes = self.scale.new_zeros(2, len(self.data), len(self.scale) + 1)
        for leaf, rows in zip(self.leaves, self.rows, strict=True):
            slopes[:, rows] += torch.stack(leaf.slopes())
        variance = torch.stack([leaf.integrals.variance for leaf in self.leaves]).sum(0)
        slopes[1] = (slopes[1] / (2 * variance)).nan_to_num(0.0, 0.0, 0.0)
        return slopes[..., :-1]

    def correlation(self) -> Tensor:
        """The ``m x m`` correlations of the errors, from those of predicting left-out points."""
        errors = torch.cat([leaf.errors()[:, :-1] for leaf in self.leaves])
        errors = errors / magnitudes(errors)
        errors = errors / errors.norm(dim=0).clamp_min(TINY)
        return (errors.T @ errors).fill_diagonal_(1.0)

    def gradients(self, X: Tensor) -> Tensor:
        """The ``d x q x m`` derivatives of `predict`, which autograd would take one by one."""
        moves = STEP * torch.eye(X.shape[1], dtype=X.dtype, device=X.device)[:, None]
        ends = [((X + move).clamp_max(1), (X - move).clamp_min(0)) for move in moves]
        rises = (self.predict(high, X) - self.predict(low, X) for high, low in ends)
        runs = ((high - low).sum(1, keepdim=True) for high, low in ends)
        return torch.stack([rise / run for rise, run in zip(rises, runs, strict=True)])

    def predict(self, X: Tensor, near: Tensor | None = None) -> Tensor:
        """The ``q x m`` means at ``q x d`` points of the cube, as the tree's values have them.

        They come from the leaves that hold the points, or else ``q x d`` others ``near`` them.
        """
        means = X.new_empty(len(X), len(self.scale))
        leaves = dict(zip(self.tree.leaves(), self.leaves, strict=True))
        for node, rows in self.tree.root.route(X if near is None else near):
            leaf = leaves[node]
            means[rows] = leaf.predict(X[rows])[0][:, :-1] * leaf.rule.density(X[rows])[:, None]
        return means


def _rim_heights(heights: Tensor, X: Tensor, truncated: list[bool]) -> Tensor:
    """The largest of ``n x m`` heights at the outermost points, where those lie in far tails."""
    scores = score_of(X) * X.new_tensor(truncated)
    farthest, rows = torch.cat([scores, -scores], 1).max(0)
    return (heights[rows] * (farthest > USUAL_REACH - 2 * SHELL)[:, None]).amax(0)
