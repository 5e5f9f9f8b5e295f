"""Selection for models that choose their own points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_hbq.strategies.context import Context
from torch_hbq.strategies.refinement import Refinement
from torch_hbq.strategies.selection import LeafSelection
from torch_hbq.tree import Node, Tree

__all__ = ["OwnChoice"]

# A batch adds this share of the points so far.
GROWTH = 0.07
MOST_PER_LEAF = 256
# This share of the points is spread evenly over the leaves, since an error bar may be too narrow.
EVEN_SHARE = 0.3


@dataclass(frozen=True)
class OwnChoice(LeafSelection):
    """Shares a batch among the leaves by their error bars. Their models pick the points."""

    def select(
        self, tree: Tree[Any], refinement: Refinement, context: Context
    ) -> dict[Node[Any], Tensor]:
        nodes, usual = tree.leaves(), max(3, tree.root.box.dim // 2 + 1)
        size = context.batch_size(max(usual, round(GROWTH * len(tree.data))), context.remaining)
        stds = tree.leaf_estimates()[1].sqrt() + torch.finfo(torch.float64).tiny
        shares = torch.lerp(stds / stds.sum(), torch.full_like(stds, 1 / len(nodes)), EVEN_SHARE)
        # Systematic sampling rounds the shares without starving a small one.
        ends = (size * shares.cumsum(0) + context.sampler.uniform(1)).floor().clamp_max(size)
        counts = ends.diff(prepend=ends.new_zeros(1)).long().clamp_max(MOST_PER_LEAF).tolist()
        return {
            node: node.leaf.propose(count, context.sampler)
            for node, count in zip(nodes, counts, strict=True)
            if count
        }
