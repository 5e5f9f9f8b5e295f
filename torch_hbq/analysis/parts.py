"""The pieces into which a tree's leaves cut a box."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.tree import Node, Tree

__all__ = ["Part", "parts_within"]


@dataclass(frozen=True, eq=False)
class Part:
    """What one leaf has in common with a box.

    Attributes:
        tree: The tree.
        node: The leaf's node.
        box: The overlap, in the unit cube of the whole domain. Its corners may have a graph.
    """

    tree: Tree
    node: Node
    box: Box

    @property
    def factor(self) -> float:
        """What turns the leaf's units into the tree's."""
        return self.tree.factor(self.node.leaf)

    @property
    def fraction(self) -> Tensor:
        """The overlap's share of the leaf."""
        return (self.box.width / self.node.box.width).prod()

    def shift(self, mean: Tensor) -> Tensor:
        """Its share of the leaf's shift, given the mean of its `moments`.

        Under a warp the errors go with the values, so a tail must not get its share of the volume.
        """
        leaf = self.node.leaf
        by_mass = leaf.errs_with_values and leaf.figures.mean != 0
        return self.node.shift * (mean / leaf.figures.mean if by_mass else self.fraction)

    def moments(self) -> Tensor:
        """The mean and variance of the integral, in the leaf's units, widened but without doubt.

        They are differentiable in the box.
        """
        mean, variance = self.node.leaf.integral_over(torch.stack([self.box.lower, self.box.upper]))
        return torch.stack([mean, self.node.widening * variance])


def parts_within(tree: Tree, box: Box) -> list[Part]:
    """The leaves' overlaps with ``box``. Each face of the box moves only the parts inside it."""
    nodes = tree.leaves()
    lowers = torch.stack([node.box.lower for node in nodes])
    uppers = torch.stack([node.box.upper for node in nodes])
    # A box without width still meets one leaf, which gives its derivative.
    flat = (box.width == 0) & ((box.lower == lowers) | ((box.upper == 1) & (uppers == 1)))
    meets = (((box.lower < uppers) & (box.upper > lowers)) | flat).all(-1)
    low_face, high_face = box.lower >= lowers, box.upper <= uppers
    lowers, uppers = box.lower.where(low_face, lowers), box.upper.where(high_face, uppers)
    touches = (low_face | high_face).any(-1).tolist()
    return [
        Part(tree, nodes[k], Box(lowers[k], uppers[k]) if touches[k] else nodes[k].box)
        for k in meets.nonzero().flatten().tolist()
    ]
