"""The partition of a tree whose cuts come from the method's split search, test and revision."""

from __future__ import annotations

from collections.abc import Sequence

from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.leaf import Leaf
from torch_hbq.run.assess import checked_variances
from torch_hbq.run.cuts.follow import distribute, slide
from torch_hbq.run.cuts.trial import SplitTrial
from torch_hbq.run.fitters import KernelFitter
from torch_hbq.run.fitters.effort import SLIGHT_GROWTH
from torch_hbq.run.state import Cuts, Growth, Plan
from torch_hbq.run.trace import Decision
from torch_hbq.strategies import Revision, SplitTest
from torch_hbq.tree import Node

__all__ = ["TestedCuts"]

# A sound subtree is also grown anew if it has up to this many leaves. With two, sliding has done
# that already; larger ones cost much, and are revised from below.
MOST_REGROWN = 6


class TestedCuts(Cuts):
    """Splits leaves that pass the split test, and judges subtrees again as their data grow."""

    def __init__(self, fitter: KernelFitter) -> None:
        self.fitter, self.method = fitter, fitter.method

    def follow(self, growth: Growth, data: Observations) -> None:
        root, revision = growth.tree.root, self.method.revision
        if revision is not None:
            slide(growth, root, data.select(slice(len(root.data), None)), revision.moved_cut)
        distribute(growth, root, root.box, data, 2 * self.fitter.capacity)

    def restructure(self, growth: Growth) -> None:
        tree, method = growth.tree, self.method
        eager, oversized = method.eager_splits, self.fitter.oversized
        self._split(growth, [node for node in tree.leaves() if eager or oversized(node)])
        if method.revision is not None and method.split_test is not None:
            self._revise(growth, tree.root, None, method.revision, method.split_test)

    def prepare(self, growth: Growth, plan: Plan) -> bool:
        if plan.whole is None:
            return self._split(growth, plan.selected)
        root = growth.tree.root
        if root.children:
            reason = "the points that were reserved need a single model"
            growth.decisions.append(Decision.at(root, "merge", reason, leaves=len(root.leaves())))
        root.branch(None, ())
        self._give_model(root, plan.whole)
        return True

    def _split(self, growth: Growth, nodes: Sequence[Node]) -> bool:
        """Try those of some leaves that are due. Returns whether any was split."""
        test, due = self.method.split_test, [node for node in nodes if node.split_due]
        if test is not None and due:
            splits = len(growth.tree.leaves()) - 1
            growth.decisions += SplitTrial(growth, self.fitter, test, due, splits).run()
        return any(node.children for node in due)

    def _give_model(self, node: Node, leaf: Leaf) -> None:
        if leaf is not node.model:
            self.fitter.assign([node], [leaf])
        node.tested_at, node.searched_at, node.split_due = len(leaf), len(leaf), False

    def _revise(
        self, growth: Growth, node: Node, parent: Leaf | None, revision: Revision, test: SplitTest
    ) -> None:
        """Judge the highest subtrees that are due."""
        if not node.children:
            return
        # The end of a run is the last chance to find that one model does better.
        last_chance = (
            growth.final_round
            and node is growth.tree.root
            and revision.regrow_after is not None
            and len(node.data) > SLIGHT_GROWTH * node.tested_at
        )
        if (revision.due(node) or last_chance) and not self.fitter.oversized(node):
            self._give_model(node, self.fitter.whole(node, parent))
            self._regrow(growth, node, revision, test)
        else:
            for child in node.children:
                self._revise(growth, child, node.model, revision, test)

    def _regrow(self, growth: Growth, node: Node, revision: Revision, test: SplitTest) -> None:
        """Compare a subtree with one model of its data, and with a subtree that is grown anew."""
        fresh = Node(node.box, node.data, node.model, rival=node.rival, split_due=True)
        fresh.failures, fresh.memories = node.failures, node.memories
        others = len(growth.tree.leaves()) - len(node.leaves())
        trial = SplitTrial(growth, self.fitter, test, [fresh], others)
        numbers = {"margin": (margin := trial.margin(node))}
        if not margin > 0:
            reason, verdicts = f"{type(test).__name__} now prefers one model", trial.run()
        elif (ratio := trial.fault(node, on_trial=False)) is not None:
            reason, verdicts = "the parts no longer lower the integral's variance", trial.run()
            numbers["variance_ratio"] = ratio
        elif 2 < len(node.leaves()) <= MOST_REGROWN:
            reason, verdicts = "other cuts are more likely", trial.run()
            if not fresh.children or trial.margin(fresh) < margin:
                return
            if not revision.replaces(*(sum(checked_variances(growth, n)) for n in (fresh, node))):
                return
        else:
            return
        growth.decisions += [Decision.at(node, "merge", reason, **numbers), *verdicts]
        node.branch(fresh.cut, fresh.children)
        node.retry_at, node.failures = fresh.retry_at, fresh.failures
