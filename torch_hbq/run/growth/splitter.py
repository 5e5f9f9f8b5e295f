"""Making splits, and taking them back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from torch_hbq.models.fit_problem import Effort, Fit, FitProblem
from torch_hbq.models.fitting import fit
from torch_hbq.models.leaf import Leaf, leaves_of
from torch_hbq.run.growth.modeller import Modeller
from torch_hbq.strategies import Candidate, Split, SplitTest
from torch_hbq.tree import Cut, Node, Tree

__all__ = ["Splitter"]

# A sound subtree is also grown anew if it has up to this many leaves. With two, sliding has done
# that already; larger ones cost much, and are revised from below.
MOST_REGROWN = 6
# A leaf with more points than this, whose split did not pay, waits until they have grown this much.
CHEAP_ATTEMPT, BACK_OFF = 96, 2

Proposal = tuple[Cut, tuple[Fit, ...]]


class Splitter:
    """Applies a method's split search, split test and revision to a tree."""

    def __init__(self, modeller: Modeller) -> None:
        self.modeller, self.method = modeller, modeller.method

    def split(self, tree: Tree, nodes: Sequence[Node]) -> bool:
        """Try to split leaves, then their children and so on. Returns whether any was split."""
        revision, dim = self.method.revision, tree.root.box.dim
        tops, nodes = nodes, [node for node in nodes if node.tested_at < len(node.data)]
        # A split may pay only with those below it, so it is judged after a few more levels.
        depth = revision.look_ahead(dim) if revision else 1
        while nodes:
            level = nodes
            for _ in range(depth):
                level = self._split_once(tree, level)
            for node in nodes:
                self._prune(node)
            nodes = [n for top in nodes for n in top.leaves() if n.tested_at < len(n.data)]
        return any(node.children for node in tops)

    def regrow(self, tree: Tree, node: Node, parent: Leaf | None) -> None:
        """Judge the highest subtrees that are due against one model, and against new splits."""
        revision, test = self.method.revision, self.method.split_test
        if revision is None or test is None or not node.children:
            return
        if not revision.due(node) or self.modeller.oversized(node):
            for child in node.children:
                self.regrow(tree, child, node.model)
            return
        node.model = self.modeller.whole(node, parent)
        node.tested_at = node.searched_at = len(node.data)
        # The rival stands in the tree while it grows, so that a cap on splits counts correctly.
        old = replace(node)
        margin = _margin(test, old)
        sound = margin > 0 and self._pays(old, on_trial=False)
        if sound and not 2 < len(node.leaves()) <= MOST_REGROWN:
            return
        node.branch(None, ())
        node.tested_at = node.retry_at = 0
        self.split(tree, [node])
        if sound:
            better = node.children and _margin(test, node) >= margin
            if not (
                better
                and revision.replaces(*(sum(self.modeller.variances(n)) for n in (node, old)))
            ):
                node.branch(old.cut, old.children)

    def _prune(self, node: Node) -> None:
        for child in node.children:
            self._prune(child)
        if (
            node.children
            and not self.modeller.oversized(node)
            and not self._pays(node, on_trial=True)
        ):
            node.branch(None, ())
            node.retry_at = BACK_OFF * len(node.data) if len(node.data) > CHEAP_ATTEMPT else 0

    def _pays(self, node: Node, on_trial: bool) -> bool:
        revision = self.method.revision
        if revision is None or not revision.weighs(node.box.dim):
            return True
        whole = sum(self.modeller.variances(Node(node.box, node.data, node.model)))
        return revision.pays(node, *self.modeller.variances(node), whole, on_trial)

    def _split_once(self, tree: Tree, nodes: Sequence[Node]) -> list[Node]:
        """Split the leaves that pass the test, the clearest cases first. Returns their children."""
        test = self.method.split_test
        for node in nodes:
            node.tested_at = len(node.data)
        if test is None:
            return []
        num_splits = len(tree.leaves()) - 1
        nodes = [
            node
            for node in nodes
            if self.modeller.oversized(node)
            or (test.allows(num_splits) and not (self.method.revision and node.leaf.exact))
        ]
        proposals = self._best_cuts(nodes, test.least_size(tree.root.box.dim))
        margins = {n: test.margin(Split(n.leaf.fit, fits)) for n, (_, fits) in proposals.items()}
        chosen: list[Node] = []
        for node in sorted(margins, key=lambda n: -margins[n]):
            passes = margins[node] > 0 and test.allows(num_splits + len(chosen))
            chosen += [node] if passes or self.modeller.oversized(node) else []
        leaves = leaves_of([f for node in chosen for f in proposals[node][1]])
        children = [Node(leaf.box, leaf.data, leaf, searched_at=len(leaf)) for leaf in leaves]
        for node, *pair in zip(chosen, children[::2], children[1::2], strict=True):
            node.branch(proposals[node][0], tuple(pair))
            # Where only its size splits a leaf whose attempts have failed, its parts wait too.
            for child in pair if node.retry_at and self.modeller.oversized(node) else ():
                child.tested_at, child.retry_at = len(child.data), BACK_OFF * len(child.data)
        return children

    def _best_cuts(self, nodes: Sequence[Node], least_size: int) -> dict[Node, Proposal]:
        """For each leaf that can be cut, the most likely cut and its fully fitted children."""
        entries = []
        for node in nodes:
            forced = self.modeller.oversized(node)
            least = len(node.data) // 3 if forced else least_size
            if len(node.data) + 1 < 2 * least:
                continue
            warps = tuple(dict.fromkeys((*self.method.warps, node.leaf.warp)))
            candidates = self.method.split_search.candidates(node.leaf, least, warps)
            for candidate in candidates:
                quick = candidate.inherit_kernel and len(candidates) > 1
                effort = Effort.TUNE if quick else Effort.SEARCH
                if forced or candidate.promising:
                    children = self._children(node, candidate, 1 if forced else least, effort)
                    entries += [(node, candidate.cut, children)] if children else []
        best: dict[Node, Proposal] = {}
        gains = dict.fromkeys(nodes, -math.inf)
        fits = iter(fit([problem for *_, children in entries for problem in children]))
        for node, cut, _ in entries:
            pair = (next(fits), next(fits))
            if (gain := Split(node.leaf.fit, pair).gain) > gains[node]:
                best[node], gains[node] = (cut, pair), gain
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
            problems.append(self.modeller.problem(box, part, node.leaf, moved, effort))
        return problems


def _margin(test: SplitTest, node: Node) -> float:
    return test.margin(Split(node.leaf.fit, tuple(leaf.leaf.fit for leaf in node.leaves())))
