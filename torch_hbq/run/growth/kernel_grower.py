"""Growing a tree whose leaves are GPs with the method's product kernels."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hbq.coordinates.base import Coordinates
from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.fit_problem import Effort, FitProblem
from torch_hbq.models.fitting import fit
from torch_hbq.models.leaf import Leaf, leaves_of
from torch_hbq.run.growth.grower import Grower
from torch_hbq.run.growth.modeller import Modeller
from torch_hbq.run.growth.splitter import Splitter
from torch_hbq.run.method import Method
from torch_hbq.strategies import Context, GaussLattice
from torch_hbq.tree import Cut, Node, Tree

__all__ = ["KernelGrower"]

# New values are a surprise if they would about double the output scale of a leaf. This allowance,
# in squared standard deviations, keeps chance from doing so in a small one.
SURPRISE_ALLOWANCE = 10.0
# This much growth is enough for a new search at the end of a run. So it is for the main leaf while
# a search is cheap, if its kernel is analytic: stale lengthscales cost those most.
SOON, CHEAP_SEARCH = 1.1, 128
# A larger leaf searches after losing points only if they held this share of its misfit.
SPOILT_SHARE = 0.25


class KernelGrower(Grower):
    """Fits the method's kernels and warps, and follows its strategies for cuts and points."""

    tree: Tree

    def __init__(self, method: Method, budget: int, data: Observations) -> None:
        super().__init__(method, Coordinates(), method.calibration, data)
        self.budget, self.modeller = budget, Modeller(method, budget, self.memo)
        self.splitter = Splitter(self.modeller)
        # A lattice needs a single leaf that can hold the whole budget.
        self._lattice_strategy = method.lattice if budget <= self.modeller.capacity else None
        self._lattice: Tensor | None = None
        self._planned_at, self._last_round = 0, False

    def refit(self, data: Observations) -> list[Node]:
        method, root = self.method, self.tree.root
        self._slide(root, data.select(slice(len(root.data), None)))
        self._last_round = len(root.data) < self.budget <= len(data)
        search_after = min(method.search_after, SOON) if self._last_round else method.search_after
        stale = self._distribute(root, root.box, data, None, search_after)
        leaves = leaves_of(fit(list(stale.values())))
        for (node, problem), leaf in zip(stale.items(), leaves, strict=True):
            node.model = leaf
            searched = problem.effort is Effort.SEARCH
            node.searched_at = len(node.data) if searched else node.searched_at
            due = searched and self._lattice is None and len(node.data) >= node.retry_at
            node.tested_at = 0 if due or self.modeller.oversized(node) else len(node.data)
        return list(stale)

    def restructure(self, changed: Sequence[Node]) -> None:
        tree, root, eager = self.tree, self.tree.root, self.method.eager_splits
        self.splitter.split(tree, [n for n in changed if eager or self.modeller.oversized(n)])
        if self._last_round and root.children and len(root.data) > SOON * root.tested_at:
            root.tested_at = 0  # the last chance to find that one model does better
        self.splitter.regrow(tree, root, None)

    def propose(self, context: Context, pending: Tensor) -> Tensor:
        method, lattice = self.method, self._lattice_strategy
        if lattice and (points := self._from_lattice(lattice, context, pending)) is not None:
            return points
        while True:
            tree = self.tree.expecting(pending)
            batches = method.selection.select(tree, method.refinement, context)
            # A selected leaf is refined only if it cannot be split.
            originals = dict(zip(tree.leaves(), self.tree.leaves(), strict=True))
            if not self.splitter.split(self.tree, [originals[node] for node in batches]):
                points = torch.cat([pending[:0], *batches.values()])
                return lattice.align(tree, points, self.budget, context) if lattice else points
            self.assess()

    def _from_lattice(
        self, strategy: GaussLattice, context: Context, pending: Tensor
    ) -> Tensor | None:
        """The next Gauss nodes, while the method has taken them up."""
        tree, root = self.tree, self.tree.root
        before, self._planned_at = self._planned_at, len(root.data)
        if self._lattice is None and strategy.due(tree, before, self.budget):
            whole = self.modeller.whole(root, None)
            self._lattice = strategy.choose(whole, self.method.refinement, context)
            if self._lattice is not None:
                root.branch(None, ())
                root.model, root.tested_at, root.searched_at = whole, len(whole), len(whole)
                self.assess()
        if self._lattice is None or not len(missing := context.fresh(self._lattice)):
            return None
        points = strategy.advance(tree.expecting(pending), missing, context)
        if points is None:  # try the splits that were held back
            self._lattice, root.tested_at = None, 0
            self.splitter.split(tree, tree.leaves())
            self.assess()
        return points

    def _slide(self, node: Node, new: Observations) -> None:
        """Move the cuts near which there are new points, before any model is spoilt by them."""
        if self.method.revision is None or node.cut is None or not len(new):
            return
        cut = self.method.revision.moved_cut(node, new)
        for child in node.children:
            self._slide(child, new.within(child.box))
        node.branch(cut, node.children)

    def _distribute(
        self, node: Node, box: Box, data: Observations, parent: Leaf | None, search_after: float
    ) -> dict[Node, FitProblem]:
        """Give a node its box and data. Returns the fits that the leaves below it now need."""
        if torch.equal(box.lower, node.box.lower) and torch.equal(box.upper, node.box.upper):
            box = node.box
        own = node.model
        if not node.children and own and own.box is box and len(data) == len(own):
            return {}
        node.box, node.data = box, data
        if not node.children and self.modeller.oversized(node, 2):
            _halve(node)
        if node.cut is None:
            starts = (own.fit.hypothesis.moved(own.box, box),) if own else ()
            # A leaf that has outgrown its limit needs a model only to find its cut.
            outgrown = own is not None and 2 * len(own) > len(data) > self.modeller.capacity
            effort = Effort.KEEP if outgrown else _effort(node, search_after)
            return {node: self.modeller.problem(box, data, parent, starts, effort)}
        boxes = box.split(node.cut.axis, node.cut.position)
        parts = [data.within(each) for each in boxes]
        for side, (child, part) in enumerate(zip(node.children, parts, strict=True)):
            # A child that a moving cut has all but emptied gives way to its sibling.
            if not boxes[side].volume > 0 or len(part) < min(box.dim + 2, len(child.data)):
                heir = node.children[1 - side]
                node.branch(heir.cut, heir.children)
                node.model, node.searched_at = heir.model, 0
                return self._distribute(node, box, data, parent, search_after)
        stale = {}
        for child, each, part in zip(node.children, boxes, parts, strict=True):
            stale.update(self._distribute(child, each, part, own, search_after))
        return stale


def _effort(node: Node, search_after: float) -> Effort:
    """A leaf keeps its hyperparameters until it has grown, lost bad points or been surprised."""
    leaf, data = node.model, node.data
    if leaf is None or node.searched_at == 0 or search_after == 1:
        return Effort.SEARCH
    if leaf.analytic and leaf.volume > 0.5 and len(data) <= CHEAP_SEARCH:
        search_after = min(search_after, SOON)
    if len(data) >= search_after * node.searched_at and not leaf.exact:
        return Effort.SEARCH
    seen, rows = leaf.find(data.X)
    if int(seen.sum()) < len(leaf) and _was_spoilt(leaf, rows[seen]):
        return Effort.SEARCH
    if seen.all():
        return Effort.KEEP
    _, errors, variances = leaf.errors(data.select(~seen))
    excess = float((errors.square() / variances - 1).sum())
    return Effort.KEEP if excess < len(leaf) + SURPRISE_ALLOWANCE else Effort.SEARCH


def _was_spoilt(leaf: Leaf, kept: Tensor) -> bool:
    """Whether the points outside the rows ``kept``, which a leaf loses, may have shaped it."""
    if len(leaf) <= CHEAP_SEARCH:
        return True
    errors, variances = leaf.leave_one_out
    misfit = errors.square() / variances
    return bool(misfit[kept].sum() < (1 - SPOILT_SHARE) * misfit.sum())


def _halve(node: Node) -> None:
    """Cut a node that is too large to fit at the median of its most spread-out axis."""
    X = node.data.X
    axis = int(X.std(0).argmax())
    coordinates = X[:, axis].unique()
    if middle := len(coordinates) // 2:
        cut = Cut(axis, float(coordinates[middle - 1 : middle + 1].mean()))
        boxes = node.box.split(cut.axis, cut.position)
        node.branch(cut, tuple(Node(box, node.data.within(box)) for box in boxes))
