"""Algorithm 1 for one integrand: update the tree, then choose what to evaluate."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_hbq.growth import Grower
from torch_hbq.method import Method
from torch_hbq.observations import Observations
from torch_hbq.status import Status, Step
from torch_hbq.strategies import Context, GaussLattice, Goal
from torch_hbq.strategies.stopping import Budget
from torch_hbq.tree import Tree

__all__ = ["Learner"]


class Learner:
    """The tree and the history of one scalar integrand.

    Args:
        method: The strategies.
        goal: The budget and the tolerances.
        measure: What an integral over the unit cube is multiplied by.
        data: The first observations.
    """

    def __init__(self, method: Method, goal: Goal, measure: float, data: Observations) -> None:
        self.method, self.goal, self.measure = method, goal, measure
        self.history: list[Step] = []
        self._grower = Grower(method, goal.budget)
        # A lattice needs a single leaf that can hold the whole budget.
        fits = goal.budget <= self._grower.modeller.capacity
        self._lattice_strategy = method.lattice if fits else None
        self._lattice: Tensor | None = None
        self._planned_at = 0
        self.tree = self._grower.plant(data)
        self._record()

    def absorb(self, data: Observations) -> None:
        """Take in all observations so far."""
        self._grower.absorb(self.tree, data, may_split=self._lattice is None)
        self._record()

    def plan(self, context: Context, pending: Tensor) -> Tensor:
        """The next ``q x d`` points, given ``p x d`` whose values are still to come."""
        method, lattice = self.method, self._lattice_strategy
        if lattice and (points := self._from_lattice(lattice, context, pending)) is not None:
            return points
        while True:
            tree = self._expecting(pending)
            batches = method.selection.select(tree, method.refinement, context)
            # A selected leaf is refined only if it cannot be split.
            originals = dict(zip(tree.leaves(), self.tree.leaves(), strict=True))
            if not self._grower.splitter.split(self.tree, [originals[node] for node in batches]):
                points = torch.cat([pending[:0], *batches.values()])
                return lattice.align(tree, points, self.goal.budget, context) if lattice else points
            self._record()

    def _from_lattice(
        self, strategy: GaussLattice, context: Context, pending: Tensor
    ) -> Tensor | None:
        """The next Gauss nodes, while the method has taken them up."""
        grower, root = self._grower, self.tree.root
        before, self._planned_at = self._planned_at, len(root.data)
        if self._lattice is None and strategy.due(self.tree, before, self.goal.budget):
            whole = grower.modeller.whole(root, None)
            self._lattice = strategy.choose(whole, self.method.refinement, context)
            if self._lattice is not None:
                grower.unite(self.tree, whole)
                self._record()
        if self._lattice is None or not len(missing := context.fresh(self._lattice)):
            return None
        points = strategy.advance(self._expecting(pending), missing, context)
        if points is None:
            self._lattice = None
            grower.reopen(self.tree)
            self._record()
        return points

    def status(self) -> Status:
        """What the stopping rules make of the history."""
        for rule in (*self.method.stopping, Budget()):
            if (status := rule.check(self.history, self.goal)) is not None:
                return status if self.history[-1].resolved else Status.UNRESOLVED
        return Status.RUNNING

    def _expecting(self, pending: Tensor) -> Tree:
        if not len(pending):
            return self.tree
        tree = self.tree.copy()
        for node, index in tree.root.route(pending):
            node.model = node.leaf.expecting(pending[index])
        return tree

    def _record(self) -> None:
        self._grower.modeller.calibrate(self.tree)
        self._grower.modeller.memo.age()
        tree, data = self.tree, self.tree.data
        mean, variance = map(float, tree.estimate())
        least, most = map(float, data.values.linear.aminmax())
        resolved = most > least
        if not resolved:
            # Equal values at n points say only that no more than about 1/n of the box differs.
            mean, variance = data.values.sign * most, 1 / len(data) ** 2
        std, round_off = math.sqrt(variance), math.sqrt(tree.floor())
        step = Step(len(data), mean, std, round_off, len(tree.leaves()), resolved)
        if self.history and self.history[-1].num_evaluations == len(data):
            self.history.pop()
        self.history.append(self._in_user_units(step))

    def _in_user_units(self, step: Step) -> Step:
        log_scale = self.tree.log_scale
        if not self.tree.data.logarithmic:
            unit = math.exp(log_scale) * self.measure
            return replace(
                step,
                mean=step.mean * unit,
                std=step.std * abs(unit),
                round_off=step.round_off * abs(unit),
            )
        if step.mean <= 0:
            return replace(step, mean=-math.inf, std=math.inf, resolved=False)
        # Beyond an error of 100%, the logarithm has no error bar worth the name.
        step = replace(step, resolved=step.resolved and step.std < step.mean)
        mean = math.log(step.mean) + log_scale + math.log(abs(self.measure))
        return replace(
            step, mean=mean, std=step.std / step.mean, round_off=step.round_off / step.mean
        )
