"""Leaf selection: where the next evaluations go."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hbq.strategies.context import Context
from torch_hbq.strategies.refinement import Refinement
from torch_hbq.tree import Node, Tree

__all__ = ["BestLeaf", "LeafSelection"]


class LeafSelection(ABC):
    """Shares out the next batch."""

    @abstractmethod
    def select(self, tree: Tree, refinement: Refinement, context: Context) -> dict[Node, Tensor]:
        """The leaves to refine, each with its ``q x d`` new points."""


@dataclass(frozen=True)
class BestLeaf(LeafSelection):
    """The one leaf whose batch most lowers the variance of the whole integral, per evaluation."""

    def select(self, tree: Tree, refinement: Refinement, context: Context) -> dict[Node, Tensor]:
        nodes = tree.leaves()
        count = context.wanted or context.remaining
        batches = [refinement.propose(node.leaf, count, context) for node in nodes]
        sizes = [len(batch) for batch in batches]
        if len(nodes) == 1 or not any(sizes):
            return {nodes[0]: batches[0]}
        means, variances = tree.leaf_estimates()
        reductions = torch.stack(
            [
                tree.factor(node.leaf) ** 2 * node.leaf.variance_reductions(batch).sum()
                for node, batch in zip(nodes, batches, strict=True)
            ]
        )
        # Row k is the tree with leaf k refined; all rows go through the recombination at once.
        _, after = tree.recombine(means, (variances - reductions.diag()).clamp_min(0))
        _, now = tree.recombine(means, variances)
        scores = ((now - after) / now.new_tensor(sizes)).tolist()
        best = max((k for k, size in enumerate(sizes) if size), key=scores.__getitem__)
        return {nodes[best]: batches[best]}
