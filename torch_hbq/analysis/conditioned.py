"""The integral of a tree's process that was conditioned on further values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_hbq.analysis.estimate import Estimate
from torch_hbq.analysis.parts import Part
from torch_hbq.analysis.process import TINY, Sites, TreeProcess

__all__ = ["ConditionedEstimate"]


@dataclass(frozen=True, eq=False)
class ConditionedEstimate(Estimate):
    """An estimate after a Gaussian update by the values that a process was told since the fit.

    The variance that error checks added stays, as the GPs cannot say which values would remove it.

    Attributes:
        conditioned: The process, which is not a batch.
    """

    conditioned: TreeProcess = field(kw_only=True)

    def process(self) -> TreeProcess:
        return self.conditioned

    def whole(self) -> Tensor:
        return self.over(self.domain.lower, self.domain.upper)

    def _combine(self, parts: Sequence[Part]) -> Tensor:
        mean, variance = super()._combine(parts)
        change, explained = self.conditioned.update(
            lambda sites: torch.stack([self._covariances(part, sites) for part in parts]).sum(0)
        )
        if self._anchor[1] < self._leaves[1]:
            # Recombination has shrunk the leaves' variances, and with them what can be explained.
            summed = sum(p.factor**2 * p.moments()[1] + p.fraction * p.node.doubt for p in parts)
            explained = explained * variance / (summed + TINY)
        floor = sum((p.factor * p.fraction) ** 2 * p.node.leaf.round_off for p in parts)
        left = (variance - explained).maximum(variance.clamp_max(floor))
        return torch.stack([mean + change, left])

    def _covariances(self, part: Part, sites: Sites) -> Tensor:
        """The covariances of ``z`` at ``p`` sites with a part's integral, in the tree's units."""
        leaf, inside = part.node.leaf, sites.leaf == self.conditioned.nodes.index(part.node)
        covariances = sites.mean.new_zeros(inside.shape)
        if not inside.any():
            return covariances
        own = leaf.covariance_with_part(part.box, sites.local[inside], sites.whitened[inside])
        return covariances.masked_scatter(inside, part.factor * math.sqrt(part.node.widening) * own)
