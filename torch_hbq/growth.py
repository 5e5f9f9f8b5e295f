"""Keeping a tree's models and cuts in step with its data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torch_hbq.box import Box
from torch_hbq.method import Method
from torch_hbq.models.fitting import Effort, Fit, FitProblem, ModelSpace, fit
from torch_hbq.models.leaf import Leaf
from torch_hbq.models.sample import Hypothesis, Sample
from torch_hbq.observations import Observations
from torch_hbq.strategies import Candidate, Split
from torch_hbq.tree import Cut, Node, Tree

__all__ = ["Grower"]


class Grower:
    """Fits and splits the nodes of a tree, as a method prescribes."""

    def __init__(self, method: Method) -> None:
        self.method = method
        self.space = ModelSpace(
            tuple(method.kernels), method.lengthscale_per_axis, method.order_per_axis
        )

    def plant(self, data: Observations) -> Tree:
        """A tree for the first observations."""
        root = Node(Box.unit(data.X.shape[1], data.X.device), data)
        tree = Tree(root, self.method.recombination)
        self.absorb(tree, data)
        return tree

    def absorb(self, tree: Tree, data: Observations) -> None:
        """Hand all observations down to the leaves, and refit those that got new ones."""
        stale = self._distribute(tree.root, data, None)
        for node, fitted in zip(stale, fit(list(stale.values())), strict=True):
            node.model = Leaf(fitted)
        self.split(tree, [n for n in stale if self.method.eager_splits or self._oversized(n)])

    def _distribute(
        self, node: Node, data: Observations, parent: Leaf | None
    ) -> dict[Node, FitProblem]:
        if node.model is not None and len(data) == len(node.data):
            return {}
        node.data = data
        if not node.children and self._oversized(node, 2):
            self._halve(node)
        if not node.children:
            own = node.model
            starts = () if own is None else (own.fit.hypothesis,)
            return {node: self._problem(node.box, data, parent, starts, Effort.SEARCH)}
        stale = {}
        for child in node.children:
            stale.update(self._distribute(child, data.within(child.box), node.model))
        return stale

    def _oversized(self, node: Node, slack: int = 1) -> bool:
        limit = self.method.max_leaf_size
        return limit is not None and len(node.data) > slack * limit

    def _halve(self, node: Node) -> None:
        """Cut a node that is too large to fit at the median of its most spread-out axis."""
        X = node.data.X
        axis = int(X.std(0).argmax())
        coordinates = X[:, axis].unique()
        middle = len(coordinates) // 2
        if middle:
            cut = Cut(axis, float(coordinates[middle - 1 : middle + 1].mean()))
            boxes = node.box.split(cut.axis, cut.position)
            node.branch(cut, tuple(Node(box, node.data.within(box)) for box in boxes))

    def _problem(
        self,
        box: Box,
        data: Observations,
        parent: Leaf | None,
        starts: tuple[Hypothesis, ...],
        effort: Effort,
    ) -> FitProblem:
        method = self.method
        sample = Sample(box, data, method.warps, method.constant_mean)
        if parent is None:
            return FitProblem(
                sample, self.space, method.root_prior, np.zeros(box.dim), starts, effort
            )
        own, parents = (np.log(b.width.tolist()) for b in (box, parent.box))
        anchor = (parent.fit.hypothesis.log_lengthscale + parents).mean() - own
        return FitProblem(sample, self.space, method.child_prior, anchor, starts, effort)

    def split(self, tree: Tree, nodes: Sequence[Node]) -> bool:
        """Try to split leaves, then their children and so on. Returns whether any was split."""
        test, changed = self.method.split_test, False
        num_splits = len(tree.leaves()) - 1
        nodes = [node for node in nodes if node.tested_at < len(node.data)]
        while test is not None and nodes:
            nodes = [n for n in nodes if self._oversized(n) or test.allows(num_splits)]
            proposals, nodes = self._best_cuts(nodes, test.least_size(tree.root.box.dim)), []
            margins = {
                n: test.margin(Split(n.leaf.fit, fits)) for n, (_, fits) in proposals.items()
            }
            for node in sorted(margins, key=lambda n: -margins[n]):
                if self._oversized(node) or (margins[node] > 0 and test.allows(num_splits)):
                    cut, fits = proposals[node]
                    node.branch(
                        cut, tuple(Node(f.box, f.problem.sample.data, Leaf(f)) for f in fits)
                    )
                    nodes += node.children
                    num_splits, changed = num_splits + 1, True
        return changed

    def _best_cuts(
        self, nodes: Sequence[Node], least_size: int
    ) -> dict[Node, tuple[Cut, tuple[Fit, ...]]]:
        """For each leaf that can be cut, the most likely cut and its fully fitted children."""
        entries = []
        for node in nodes:
            node.tested_at = len(node.data)
            least = min(least_size, len(node.data) // 3) if self._oversized(node) else least_size
            if len(node.data) + 1 < 2 * least:
                continue
            candidates = self.method.split_search.candidates(node.leaf, least, self.method.warps)
            for candidate in candidates:
                quick = candidate.inherit_kernel and len(candidates) > 1
                children = self._children(
                    node, candidate, least, Effort.TUNE if quick else Effort.SEARCH
                )
                if children:
                    entries.append((node, candidate.cut, children))
        best: dict[Node, tuple[Cut, tuple[Fit, ...]]] = {}
        fits = iter(fit([problem for *_, children in entries for problem in children]))
        for node, cut, _ in entries:
            pair = (next(fits), next(fits))
            gain = Split(node.leaf.fit, pair).gain
            if node not in best or gain > Split(node.leaf.fit, best[node][1]).gain:
                best[node] = cut, pair
        tuned = [f for _, pair in best.values() for f in pair if f.problem.effort is Effort.TUNE]
        problems = [replace(f.problem, starts=(f.hypothesis,), effort=Effort.SEARCH) for f in tuned]
        full = dict(zip(tuned, fit(problems), strict=True))
        return {n: (cut, tuple(full.get(f, f) for f in pair)) for n, (cut, pair) in best.items()}

    def _children(
        self, node: Node, candidate: Candidate, least_size: int, effort: Effort
    ) -> list[FitProblem]:
        """The two fits that a cut needs, or none if it leaves a child too small."""
        boxes = node.box.split(candidate.cut.axis, candidate.cut.position)
        parts = [node.data.within(box) for box in boxes]
        if any(len(p) < least_size or not b.volume > 0 for p, b in zip(parts, boxes, strict=True)):
            return []
        problems = []
        for box, part, starts in zip(boxes, parts, candidate.starts, strict=True):
            moved = tuple(h.moved(node.box, box) for h in (*starts, node.leaf.fit.hypothesis))
            problems.append(self._problem(box, part, node.leaf, moved, effort))
        return problems
