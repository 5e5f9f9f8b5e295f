"""Growing a tree whose leaves belong to a model family."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.family import Cut, LeafModel, ModelFamily, Region, Setting
from torch_hbq.run.growth.grower import Grower
from torch_hbq.run.method import Method
from torch_hbq.strategies import Context, TrackRecord
from torch_hbq.strategies.own_checks import OwnChecks
from torch_hbq.strategies.own_choice import OwnChoice
from torch_hbq.tree import Node

__all__ = ["FamilyGrower"]

# A split or a merge that did not pay is tried again when the data have grown by this factor.
TRIAL_GROWTH = 1.4
# Below this relative error, what the models cannot foresee is the greater risk, so the coordinates
# are offered the evaluations.
AMPLE = 1e-3


class FamilyGrower(Grower):
    """Lets a family fit the leaves, and makes the cuts that it asks for."""

    def __init__(
        self, family: ModelFamily[Any], method: Method, setting: Setting, data: Observations
    ) -> None:
        super().__init__(method, family.coordinates(setting), (OwnChecks(), TrackRecord()), data)
        self.family, self.setting = family, setting

    @property
    def concern(self) -> str | None:
        barred = self.method.split_test is None
        if barred and self.family.needed_cut(self._region(self.tree.root)) is not None:
            return "one model cannot hold all of the mass; give the method a split_test"
        return super().concern

    def refit(self, data: Observations) -> list[Node[Any]]:
        for node in self.tree.root.walk():
            node.data = data.within(node.box)
        # The last fit of a run may take more care, so every leaf gets one.
        last, leaves = len(data) >= self.setting.budget, self.tree.leaves()
        stale = [n for n in leaves if last or n.model is None or len(n.model) < len(n.data)]
        self._fit(stale)
        return stale

    def restructure(self, changed: Sequence[Node[Any]]) -> None:
        if self.method.split_test is not None:
            self._revise(self.tree.root)

    def _revise(self, node: Node[Any]) -> None:
        """Make the cuts that a subtree needs, and try those that may pay, or no longer do."""
        family, size = self.family, len(node.data)
        due = size >= TRIAL_GROWTH * node.tested_at
        if not node.children:
            if size >= node.retry_at and (cut := family.needed_cut(self._region(node))):
                self._split(node, cut)
            elif due and (cut := family.promising_cut(self._region(node))):
                node.tested_at, whole = size, self._worth([node])
                self._split(node, cut)
                if node.children and self._worth(node.children) < whole:
                    node.branch(None, ())
        elif due and node.cut and family.may_join(self._region(node), node.cut, self._models(node)):
            node.tested_at, node.model = size, None
            self._fit([node])
            if self._worth([node]) > self._worth(node.leaves()):
                node.branch(None, ())
                node.retry_at = round(TRIAL_GROWTH * size)
        for child in node.children:
            self._revise(child)

    def _models(self, node: Node[Any]) -> list[LeafModel]:
        return [leaf.leaf for leaf in node.leaves()]

    def _worth(self, nodes: Sequence[Node[Any]]) -> float:
        """The family's score for some nodes' models, as a description of their joint box."""
        return self.family.score([node.leaf for node in nodes])

    def propose(self, context: Context, pending: Tensor) -> Tensor:
        mean, variance = map(float, self.tree.estimate())
        # With a tolerance the run ends instead, and product kernels explore by themselves.
        alone = not (self.setting.tolerance or self.family.rivalled(self.setting))
        if alone and variance < (AMPLE * mean) ** 2:
            self.tree.coordinates = coordinates = self.tree.coordinates.spared()
            points = coordinates.propose(context.sampler, context.wanted, context.fresh)
            if points is not None:
                return points
        batches = OwnChoice().select(self.tree.expecting(pending), self.method.refinement, context)
        return torch.cat([pending[:0], *batches.values()])

    def _region(self, node: Node[Any]) -> Region[LeafModel]:
        spent = len(self.tree.data) / self.setting.budget
        return Region(node.box, node.data, self.tree.coordinates, node.model, spent, self.setting)

    def _fit(self, nodes: Sequence[Node[Any]]) -> None:
        models = self.family.fit([self._region(node) for node in nodes])
        for node, model in zip(nodes, models, strict=True):
            node.model = model

    def _split(self, node: Node[Any], cut: Cut) -> None:
        """Cut a leaf and fit its parts, unless that leaves one without data."""
        boxes = node.box.split(cut.axis, cut.position)
        if not all(box.volume > 0 and len(node.data.within(box)) for box in boxes):
            return
        node.branch(cut, tuple(Node(box, node.data.within(box), node.model) for box in boxes))
        for child in node.children:
            child.tested_at = len(child.data)
        self._fit(node.children)
