"""Growing subtrees below some leaves, for as long as splits pass their tests."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from torch_hbq.models.leaf import leaves_of
from torch_hbq.run.assess import checked_variances
from torch_hbq.run.cuts.search import best_cuts
from torch_hbq.run.fitters import KernelFitter
from torch_hbq.run.state import Growth
from torch_hbq.run.trace import Decision, Kind
from torch_hbq.strategies import Split, SplitTest
from torch_hbq.tree import Node

__all__ = ["SplitTrial"]

# A split that passes its test and yet does not lower the variance is the mark of an edge that
# follows no axis. Each such failure, of a leaf or of its ancestors, multiplies by this factor the
# growth that the leaf waits for before it is tried again.
BACK_OFF = 1.2
# An attempt on more points than this is costly, so the leaf then waits for at least this growth.
CHEAP_ATTEMPT, COSTLY_WAIT = 96, 2


class SplitTrial:
    """One attempt to split some leaves, then their children and so on.

    Args:
        growth: The tree, of which the leaves need not be part yet.
        fitter: Its fitter.
        test: The split test.
        tops: The leaves.
        other_splits: How many splits the tree has beside those made here.
    """

    def __init__(
        self,
        growth: Growth,
        fitter: KernelFitter,
        test: SplitTest,
        tops: Sequence[Node],
        other_splits: int,
    ) -> None:
        self.growth, self.fitter, self.test, self.tops = growth, fitter, test, tops
        self.other_splits, self.revision = other_splits, fitter.method.revision
        self._verdicts: dict[Node, Decision] = {}

    def run(self) -> list[Decision]:
        """Grow the subtrees. Returns the verdict on each of their nodes."""
        # A split may pay only with those below it, so it is weighed after a few more levels.
        depth = self.revision.look_ahead(self.growth.tree.root.box.dim) if self.revision else 1
        while nodes := [node for top in self.tops for node in top.leaves() if node.split_due]:
            level = nodes
            for _ in range(depth):
                level = self._split_once(level)
            for node in nodes:
                self._prune(node)
        return [self._verdicts[n] for top in self.tops for n in top.walk() if n in self._verdicts]

    def margin(self, node: Node) -> float:
        """The split test's margin for a whole subtree."""
        parts = tuple(leaf.likeliest_fit for leaf in node.leaves())
        return self.test.margin(Split(node.likeliest_fit, parts))

    def fault(self, node: Node, on_trial: bool) -> float | None:
        """If a subtree does not pay, its variance over that of one model."""
        if self.revision is None or not self.revision.weighs(node.box.dim):
            return None
        single = Node(node.box, node.data, node.model, rival=node.rival)
        whole = sum(checked_variances(self.growth, single))
        # The checks are costly and only widen, so they are spared parts that fail without them.
        seen, doubt = checked_variances(self.growth, node, checked=False)
        if self.revision.pays(node, seen, doubt, whole, on_trial):
            seen, doubt = checked_variances(self.growth, node)
            if self.revision.pays(node, seen, doubt, whole, on_trial):
                return None
        return (seen + doubt) / whole if whole else float("inf")

    def _prune(self, node: Node) -> None:
        for child in node.children:
            self._prune(child)
        if not node.children or self.fitter.oversized(node):
            return
        if (ratio := self.fault(node, on_trial=True)) is not None:
            reason = (
                f"{type(self.test).__name__} accepts the split, but it does not lower the "
                "integral's variance by the revision's variance_ratio"
            )
            self._note(
                node, "refusal", reason, **self._verdicts[node].numbers, variance_ratio=ratio
            )
            node.branch(None, ())
            node.failures += 1
            least = COSTLY_WAIT if len(node.data) > CHEAP_ATTEMPT else 1
            node.retry_at = int(max(BACK_OFF**node.failures, least) * len(node.data))

    def _split_once(self, nodes: Sequence[Node]) -> list[Node]:
        """Split the leaves that pass the test, the clearest cases first. Returns their children."""
        test, oversized, name = self.test, self.fitter.oversized, type(self.test).__name__
        count = self.other_splits + sum(len(top.leaves()) - 1 for top in self.tops)
        nodes = [node for node in nodes if self._may_try(node, count)]
        cuts = best_cuts(self.fitter, nodes, test.least_size(self.growth.tree.root.box.dim))
        splits = {node: Split(node.likeliest_fit, fits) for node, (_, fits) in cuts.items()}
        margins = {node: test.margin(split) for node, split in splits.items()}
        chosen: list[Node] = []
        for node in sorted(margins, key=lambda n: -margins[n]):
            allowed = test.allows(count + len(chosen))
            kind: Kind = "split"
            if margins[node] > 0 and allowed:
                reason = f"{name} accepts the best cut"
            elif oversized(node):
                reason = "it holds more points than max_leaf_size"
            else:
                kind = "refusal"
                reason = f"{name} rejects the best cut" if allowed else f"{name} allows no more"
            self._note(node, kind, reason, margin=margins[node], gain=splits[node].gain)
            self._verdicts[node] = replace(self._verdicts[node], cut=cuts[node][0])
            chosen += [node] if kind == "split" else []
        leaves = leaves_of([fit for node in chosen for fit in cuts[node][1]])
        children: list[Node] = [
            Node(leaf.box, leaf.data, memories=chosen[k // 2].memories, searched_at=len(leaf))
            for k, leaf in enumerate(leaves)
        ]
        self.fitter.assign(children, leaves, on_trial=True)
        for node, *pair in zip(chosen, children[::2], children[1::2], strict=True):
            node.branch(cuts[node][0], tuple(pair))
            # Where only its size splits a leaf whose attempts have failed, its parts wait too.
            waits = bool(node.failures) and oversized(node)
            for child in pair:
                child.tested_at, child.split_due = len(child.data), not waits
                child.retry_at = COSTLY_WAIT * len(child.data) if waits else 0
                child.failures = node.failures
        return children

    def _may_try(self, node: Node, num_splits: int) -> bool:
        """Whether to search a leaf for a cut. It keeps this verdict unless one is found."""
        node.tested_at, node.split_due = len(node.data), False
        worth, reason = True, "the split search finds no promising cut with enough points each side"
        if not self.test.allows(num_splits):
            worth, reason = False, f"{type(self.test).__name__} allows no more"
        elif self.revision and node.leaf.exact:
            worth, reason = False, "the leaf's model is exact, so the revision tries no cut"
        self._note(node, "refusal", reason, points=len(node.data))
        return worth or self.fitter.oversized(node)

    def _note(self, node: Node, kind: Kind, reason: str, **numbers: float) -> None:
        self._verdicts[node] = Decision.at(node, kind, reason, **numbers)
