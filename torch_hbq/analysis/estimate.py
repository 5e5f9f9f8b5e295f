"""The integral of one tree over any box, in the user's units and with its gradients."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_hbq.analysis.parts import Part, parts_within
from torch_hbq.analysis.process import TreeProcess
from torch_hbq.analysis.weights import value_weights
from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.domain import Domain
from torch_hbq.models.linearisation import displacement, linearised
from torch_hbq.support.autodiff import is_tracked, is_transformed, untracked
from torch_hbq.support.status import Step
from torch_hbq.tree import Node, Tree

__all__ = ["Estimate"]


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fitted tree, tied to the graph of its values.

    Attributes:
        tree: The tree.
        domain: The map between its unit cube and the user's units.
        values: The ``n`` values of the tree's observations, with their graph.
        reported: What a run gave for the whole domain. None takes the tree's own estimate.
    """

    tree: Tree
    domain: Domain
    values: Tensor
    reported: Step | None = None

    def process(self) -> TreeProcess:
        """The posterior of the integrand."""
        return TreeProcess(self.tree, self.domain, self.reported)

    def whole(self) -> Tensor:
        """The mean and standard deviation of the integral over the domain."""
        lower, upper = self.domain.lower, self.domain.upper
        if self.reported is None:
            return self.over(lower, upper)
        reported = lower.new_tensor([self.reported.mean, self.reported.std])
        if not any(map(is_tracked, (self.values, lower, upper))):
            return reported
        return reported + displacement(self.over(lower, upper))

    def over(self, lower: Tensor, upper: Tensor) -> Tensor:
        """The mean and standard deviation of the integral between ``d`` limits in the domain.

        Both are differentiable in the values and the limits. The graph holds nothing of the GPs.
        """
        limits = torch.stack([lower, upper])
        if not is_transformed(limits):
            moments = self._within(limits)
        elif is_tracked(limits):  # the leaves' models know only backpropagation
            moments = linearised(self._within, limits)
        else:
            with untracked():
                moments = self._within(limits)
        if is_tracked(self.values):
            moments = moments + self._change_with_values(limits, moments.detach())
        return self._in_user_units(moments, (-1) ** int((lower > upper).sum()))

    def _parts(self, limits: Tensor) -> list[Part]:
        """The leaves' shares of what lies between ``2 x d`` limits."""
        limits = limits.where(limits.isfinite(), limits.detach())
        limits = limits.where(limits[0] <= limits[1], limits.flip(0))
        return parts_within(self.tree, Box(*self.domain.chart.preimage(limits).clamp(0, 1)))

    def _within(self, limits: Tensor) -> Tensor:
        return self._combine(self._parts(limits))

    def _change_with_values(self, limits: Tensor, total: Tensor) -> Tensor:
        """Two zeros whose derivatives are those of the mean and the variance."""
        data = self.tree.data
        with untracked():
            weight = self.domain.weight(self.domain.from_unit(data.X).double())
            weights = value_weights(self._parts(limits), total, bool((weight == weight[0]).all()))
        change = displacement(self.values)
        if data.logarithmic:
            return change.expm1() @ weights
        return (change / math.exp(self.tree.log_scale)) @ weights

    @cached_property
    def _leaves(self) -> tuple[Tensor, Tensor]:
        """The sums of the leaves' means and of their variances, as their parts have them."""
        means, _ = self.tree.leaf_estimates()
        return means.sum(), means.new_tensor(sum(map(self._variance, self.tree.leaves())))

    def _variance(self, node: Node) -> float:
        own = self.tree.factor(node.leaf) ** 2 * node.leaf.figures.variance
        return node.widening * own + node.doubt

    def _combine(self, parts: Sequence[Part]) -> Tensor:
        """The mean and variance of the integral over some parts, in the tree's units."""
        terms = []
        for part in parts:
            fraction = part.fraction
            mean, variance = part.moments()
            variance = part.factor**2 * variance + fraction * part.node.doubt
            mean = part.factor * mean + part.shift(mean)
            terms.append(torch.stack([mean, variance, fraction * self._variance(part.node)]))
        mean, variance, held = torch.stack(terms).sum(0)
        # The estimate for the whole domain is not quite the sum of the leaves. A box takes on the
        # difference in proportion to the variance that it holds, so that integrals add up.
        (summed_mean, summed_variance), (whole_mean, whole_variance) = self._leaves, self._anchor
        summed_variance = summed_variance.clamp_min(torch.finfo(torch.float64).tiny)
        share, excess = held / summed_variance, whole_variance - summed_variance
        if excess < 0:
            excess = excess * (variance / summed_variance)
        return torch.stack([mean + share * (whole_mean - summed_mean), variance + share * excess])

    @cached_property
    def _anchor(self) -> tuple[float, float]:
        """The mean and variance of the integral over the unit cube, in the tree's units."""
        step = self.reported
        if step is None or not math.isfinite(step.mean):
            mean, variance = map(float, self.tree.estimate())
            return mean, variance
        if self.tree.data.logarithmic:
            mean = math.exp(step.mean - self._log_unit)
            return mean, (step.std * mean) ** 2
        unit = math.exp(self.tree.log_scale) * self.domain.measure
        return step.mean / unit, (step.std / unit) ** 2

    @property
    def _log_unit(self) -> float:
        return self.tree.log_scale + math.log(abs(self.domain.measure))

    def _in_user_units(self, moments: Tensor, sign: int) -> Tensor:
        mean, variance = moments
        std = variance.sqrt() if variance > 0 else 0 * variance.abs()
        if not self.tree.data.logarithmic:
            unit = math.exp(self.tree.log_scale) * abs(self.domain.measure)
            return unit * torch.stack([sign * mean, std])
        if mean <= 0:
            return 0 * moments + moments.new_tensor([-math.inf, math.inf])
        return torch.stack([mean.log() + self._log_unit, std / mean])
