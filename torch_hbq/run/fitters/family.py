"""Fitting the leaves of a family's own tree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch_hbq.models.families import Region, TreeFamily
from torch_hbq.models.leaf_model import LeafModel, Setting
from torch_hbq.run.state import Fitter, Growth
from torch_hbq.run.trace import Decision
from torch_hbq.tree import Node, Tree

__all__ = ["FamilyFitter"]


@dataclass(frozen=True)
class FamilyFitter(Fitter):
    """Lets one family fit every leaf."""

    family: TreeFamily[Any]
    setting: Setting

    def refit(self, growth: Growth) -> None:
        # The last fit of a run may take more care, so every leaf gets one.
        last = len(growth.tree.data) >= self.setting.budget
        nodes = [node for node in growth.tree.leaves() if last or node.stale]
        before = [node.names for node in nodes]
        self.fit(growth.tree, nodes)
        for node, names in zip(nodes, before, strict=True):
            if node.names != names:
                reason = f"{type(self.family).__name__} takes {node.names}"
                growth.decisions.append(Decision.at(node, "model", reason))

    def fit(self, tree: Tree[Any], nodes: Sequence[Node[Any]]) -> None:
        """Give some of a tree's nodes new models."""
        models = self.family.fit_regions([self.region(tree, node) for node in nodes])
        for node, model in zip(nodes, models, strict=True):
            node.model = model

    def region(self, tree: Tree[Any], node: Node[Any]) -> Region[LeafModel]:
        """A node, as the family sees it."""
        spent = len(tree.data) / self.setting.budget
        return Region(node.box, node.data, tree.coordinates, node.model, spent, self.setting)
