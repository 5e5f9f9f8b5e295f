"""The partition of a family's own tree, which has the cuts that the family asks for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch_hbq.coordinates.observations import Observations
from torch_hbq.run.cuts.follow import distribute, slide
from torch_hbq.run.fitters import FamilyFitter
from torch_hbq.run.state import Cuts, Growth
from torch_hbq.run.trace import Decision
from torch_hbq.strategies import Revision
from torch_hbq.tree import Cut, Node, Tree

__all__ = ["FamilyCuts"]

# A split or a merge that did not pay is tried again when the data have grown by this factor.
TRIAL_GROWTH = 1.4


@dataclass(frozen=True)
class FamilyCuts(Cuts):
    """Makes the cuts that a family needs, and tries those that may pay, or no longer do.

    Attributes:
        fitter: The family's fitter.
        allowed: Whether the method permits any split.
    """

    fitter: FamilyFitter
    allowed: bool

    def follow(self, growth: Growth, data: Observations) -> None:
        tree, root = growth.tree, growth.tree.root

        def moved_cut(node: Node[Any], new: Observations) -> Cut:
            assert node.cut is not None
            free = self.fitter.family.may_move(self.fitter.region(tree, node), node.cut)
            return Revision().moved_cut(node, new) if free else node.cut

        slide(growth, root, data.select(slice(len(root.data), None)), moved_cut)
        distribute(growth, root, root.box, data, self.fitter.family.most_points)

    def restructure(self, growth: Growth) -> None:
        if self.allowed:
            self._revise(growth, growth.tree.root)

    def concern(self, growth: Growth) -> str | None:
        tree = growth.tree
        if self.allowed or not self.fitter.family.needed_cut(self.fitter.region(tree, tree.root)):
            return None
        return "one model cannot hold all of the mass; give the method a split_test"

    def _revise(self, growth: Growth, node: Node[Any]) -> None:
        revise = self._try_merge if node.children else self._try_split
        if decision := revise(growth.tree, node):
            growth.decisions.append(decision)
        for child in node.children:
            self._revise(growth, child)

    def _try_split(self, tree: Tree[Any], node: Node[Any]) -> Decision | None:
        family, region, size = self.fitter.family, self.fitter.region(tree, node), len(node.data)
        if size >= node.retry_at and (cut := family.needed_cut(region)):
            reason = "one model of the family cannot hold the whole leaf"
            return Decision.at(node, "split", reason) if self._split(tree, node, cut) else None
        if size < TRIAL_GROWTH * node.tested_at or not (cut := family.promising_cut(region)):
            return None
        node.tested_at = size
        if not self._split(tree, node, cut):
            return None
        if not (margin := self._score(node.children) - self._score([node])) < 0:
            return Decision.at(node, "split", "the family scores the parts higher", margin=margin)
        refusal = Decision.at(node, "refusal", "the family scores the parts lower", margin=margin)
        node.branch(None, ())
        return refusal

    def _try_merge(self, tree: Tree[Any], node: Node[Any]) -> Decision | None:
        size, parts = len(node.data), [leaf.leaf for leaf in node.leaves()]
        if node.cut is None or size < TRIAL_GROWTH * node.tested_at:
            return None
        if not self.fitter.family.may_join(self.fitter.region(tree, node), node.cut, parts):
            return None
        node.tested_at, node.model = size, None
        self.fitter.fit(tree, [node])
        if not (margin := self._score([node]) - self._score(node.leaves())) > 0:
            return None
        merge = Decision.at(node, "merge", "the family scores one model higher", margin=margin)
        node.branch(None, ())
        node.retry_at = round(TRIAL_GROWTH * size)
        return merge

    def _score(self, nodes: Sequence[Node[Any]]) -> float:
        return self.fitter.family.score([node.leaf for node in nodes])

    def _split(self, tree: Tree[Any], node: Node[Any], cut: Cut) -> bool:
        """Cut a leaf and fit its parts, unless that leaves one without data."""
        boxes = node.box.split(cut.axis, cut.position)
        parts = [(box, node.data.within(box)) for box in boxes]
        if not all(box.volume > 0 and len(data) for box, data in parts):
            return False
        node.branch(cut, tuple(Node(b, data, node.model, tested_at=len(data)) for b, data in parts))
        self.fitter.fit(tree, node.children)
        return True
