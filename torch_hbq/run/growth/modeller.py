"""What a method prescribes for single nodes: their fits, their size and their error bars."""

from __future__ import annotations

import math

import numpy as np

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.fit_problem import Effort, FitProblem
from torch_hbq.models.fitting import fit
from torch_hbq.models.leaf import Leaf, leaves_of
from torch_hbq.models.sample import Hypothesis, Sample
from torch_hbq.run.growth.grower import calibrate
from torch_hbq.run.method import Method
from torch_hbq.strategies import Memo
from torch_hbq.tree import Node, Tree

__all__ = ["Modeller"]


class Modeller:
    """Poses the fits of one tree, and calibrates their variances.

    Attributes:
        capacity: The most points that a leaf may hold.
    """

    def __init__(self, method: Method, budget: int, memo: Memo) -> None:
        self.method, self.memo = method, memo
        self._space = method.model_space
        limit = method.max_leaf_size or math.inf
        # A cut shortly before the end of a run would cost accuracy and save little time.
        self.capacity = max(limit, budget) if budget <= 2 * limit else limit

    def oversized(self, node: Node, slack: int = 1) -> bool:
        """Whether a node holds more than ``slack`` times the points that a leaf may."""
        return len(node.data) > slack * self.capacity

    def problem(
        self,
        box: Box,
        data: Observations,
        parent: Leaf | None,
        starts: tuple[Hypothesis, ...],
        effort: Effort,
    ) -> FitProblem:
        """The fit of a box, under the root's prior or one anchored at ``parent``."""
        method = self.method
        sample = Sample(box, data, method.warps, method.constant_mean)
        prior, anchor = method.root_prior, np.zeros(box.dim)
        if parent is not None:
            own, parents = (np.log(each.width.tolist()) for each in (box, parent.box))
            prior = method.child_prior
            anchor = (parent.fit.hypothesis.log_lengthscale + parents).mean() - own
        return FitProblem(sample, self._space, prior, anchor, starts, effort)

    def whole(self, node: Node, parent: Leaf | None) -> Leaf:
        """One model of all of a node's data, whatever lies below it."""
        own = node.model
        if own is not None and own.box is node.box and node.searched_at == len(node.data):
            return own
        largest = max(node.leaves(), key=lambda leaf: len(leaf.data)).model
        starts = tuple(m.fit.hypothesis.moved(m.box, node.box) for m in (own, largest) if m)
        return leaves_of(fit([self.problem(node.box, node.data, parent, starts, Effort.SEARCH)]))[0]

    def variances(self, node: Node) -> tuple[float, float]:
        """For a subtree on its own: the variance that its GPs see, and the doubt beyond it."""
        tree = Tree(node.copy(), self.method.recombination)
        calibrate(tree, self.method.calibration, self.memo)
        doubt = sum(leaf.doubt for leaf in tree.leaves())
        return max(float(tree.estimate()[1]) - doubt, 0.0), doubt
