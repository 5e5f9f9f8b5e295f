"""Fitting the method's kernels to leaves, and letting other families compete with them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.families import ModelFamily
from torch_hbq.models.families.learner import Learner, misfit
from torch_hbq.models.fit_problem import Effort, FitProblem, ModelSpace
from torch_hbq.models.fitting import fit
from torch_hbq.models.leaf import Leaf, leaves_of
from torch_hbq.models.learnt_leaf import LearntLeaf
from torch_hbq.models.sample import Hypothesis, Sample
from torch_hbq.run.fitters.effort import effort_for
from torch_hbq.run.method import Method
from torch_hbq.run.state import Fitter, Growth
from torch_hbq.run.trace import Decision
from torch_hbq.tree import Node

__all__ = ["KernelFitter"]


class _Win(NamedTuple):
    model: Leaf
    family: str
    margin: float


class KernelFitter(Fitter):
    """Each leaf gets the best GP of a model space, or a rival family's model if that beats it.

    Attributes:
        capacity: The most points that a leaf may hold.
    """

    def __init__(
        self, method: Method, space: ModelSpace, rivals: Sequence[ModelFamily], budget: int
    ) -> None:
        self.method, self.space, self.rivals = method, space, rivals
        limit = method.max_leaf_size or math.inf
        # A cut shortly before the end of a run would cost accuracy and save little time.
        self.capacity = max(limit, budget) if budget <= 2 * limit else limit

    def refit(self, growth: Growth) -> None:
        problems = {
            node: self._next_problem(node, parent, growth.final_round)
            for node, parent in growth.tree.root.leaves_with_priors()
            if node.stale
        }
        before = {node: node.names for node in problems}
        wins = self.assign(list(problems), leaves_of(fit(list(problems.values()))))
        for (node, problem), win in zip(problems.items(), wins, strict=True):
            size, searched = len(node.data), problem.effort is Effort.SEARCH
            node.searched_at, node.tested_at = size if searched else node.searched_at, size
            ready = searched and growth.reserved is None and size >= node.retry_at
            node.split_due = ready or self.oversized(node)
            if node.names != before[node]:
                growth.decisions.append(_choice(node, win))

    def assign(
        self, nodes: Sequence[Node], leaves: Sequence[Leaf], on_trial: bool = False
    ) -> list[_Win | None]:
        """Give nodes their GPs, and the most likely of the rival models that beat those.

        Most nodes that are ``on_trial`` will not last, so no family searches them anew.
        """
        wins: list[list[_Win]] = [[] for _ in leaves]
        for family in self.rivals if leaves else ():
            if isinstance(family, Learner):
                models = [
                    _learnt(family, *pair, on_trial) for pair in zip(nodes, leaves, strict=True)
                ]
            else:
                models = _models(family, leaves)
            for own, leaf, model in zip(wins, leaves, models, strict=True):
                if model is not None and (margin := family.margin(model, leaf)) > 0:
                    own.append(_Win(model, type(family).__name__, margin))
        best = list(map(_best, wins))
        for node, leaf, win in zip(nodes, leaves, best, strict=True):
            node.model, node.rival = leaf, None if win is None else win.model
        return best

    def oversized(self, node: Node) -> bool:
        """Whether a node holds more points than a leaf may."""
        return len(node.data) > self.capacity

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
        return FitProblem(sample, self.space, prior, anchor, starts, effort)

    def whole(self, node: Node, parent: Leaf | None) -> Leaf:
        """One GP for all of a node's data, whatever lies below it."""
        own = node.model
        if own is not None and own.box is node.box and node.searched_at == len(node.data):
            return own
        largest = max(node.leaves(), key=lambda leaf: len(leaf.data)).model
        starts = tuple(m.fit.hypothesis.moved(m.box, node.box) for m in (own, largest) if m)
        return leaves_of(fit([self.problem(node.box, node.data, parent, starts, Effort.SEARCH)]))[0]

    def _next_problem(self, node: Node, parent: Leaf | None, final: bool) -> FitProblem:
        own = node.model
        starts = (own.fit.hypothesis.moved(own.box, node.box),) if own else ()
        # A leaf that has outgrown its limit needs a model only to find its cut.
        outgrown = own is not None and 2 * len(own) > len(node.data) > self.capacity
        effort = Effort.KEEP if outgrown else effort_for(node, self.method.search_after, final)
        return self.problem(node.box, node.data, parent, starts, effort)


def _best(wins: Sequence[_Win]) -> _Win | None:
    """The most likely model. Among learnt ones, which flat tails can flatter, the errors decide."""
    learnt = [win for win in wins if isinstance(win.model, LearntLeaf)]
    learnt.sort(key=lambda win: misfit(win.model))
    finalists = [win for win in wins if win not in learnt[1:]]
    return max(finalists, key=lambda win: win.model.fit.log_likelihood, default=None)


def _learnt(family: Learner[Any], node: Node, leaf: Leaf, on_trial: bool) -> Leaf | None:
    memory = node.memories.get(type(family))
    model, memory = family.follow(leaf, memory, node.rival, search=not on_trial)
    node.memories = {**node.memories, type(family): memory}
    return model


def _models(family: ModelFamily, leaves: Sequence[Leaf]) -> list[Leaf | None]:
    models = family.fit(leaves)
    if not (
        isinstance(models, Sequence)
        and len(models) == len(leaves)
        and all(
            model is None or (isinstance(model, Leaf) and model.box is leaf.box)
            for model, leaf in zip(models, leaves, strict=True)
        )
    ):
        raise TypeError(
            f"{type(family).__name__}.fit must give a list that has, for each leaf in its order, "
            f"None or a model from fit_gp; got {models!r:.80} for {len(leaves)} leaves"
        )
    return list(models)


def _choice(node: Node, win: _Win | None) -> Decision:
    if win is None:
        reason = f"{node.names} explains the values best"
        return Decision.at(node, "model", reason, log_likelihood=node.leaf.fit.log_likelihood)
    reason = f"{win.family} beats the method's kernels with {node.names}"
    return Decision.at(node, "model", reason, margin=win.margin)
