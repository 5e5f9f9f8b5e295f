"""Algorithm 1 for one integrand: update the tree, then choose what to evaluate."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.family import Setting
from torch_hbq.run.growth import FamilyGrower, Grower, KernelGrower
from torch_hbq.run.method import Method
from torch_hbq.run.tails import with_tails
from torch_hbq.strategies import Context, Goal
from torch_hbq.strategies.stopping import Budget
from torch_hbq.support.status import Status, Step
from torch_hbq.tree import Tree

__all__ = ["Learner"]

# Two trees' estimates contradict each other beyond this many standard deviations.
AGREEMENT = 3.0


class Learner:
    """The trees and the history of one scalar integrand.

    Each model family that takes part grows a tree on all the data. The tree with the narrowest
    error bar leads: it gives the estimate, and chooses the points.

    Args:
        method: The strategies.
        goal: The budget and the tolerances.
        setting: What the families may know of the run.
        measure: What an integral over the unit cube is multiplied by.
        data: The first observations.
    """

    def __init__(
        self, method: Method, goal: Goal, setting: Setting, measure: float, data: Observations
    ) -> None:
        self.method, self.goal, self.setting, self.measure = method, goal, setting, measure
        self.history: list[Step] = []
        families = method.families_for(setting)
        self._growers: list[Grower] = [FamilyGrower(f, method, setting, data) for f in families]
        if all(family.rivalled(setting) for family in families):
            self._growers.append(KernelGrower(method, goal.budget, data))
        self.absorb(data)

    @property
    def tree(self) -> Tree[Any]:
        """The tree that leads."""
        return self._leader.tree

    def absorb(self, data: Observations) -> None:
        """Take in all observations so far."""
        for grower in self._growers:
            grower.update(data)
        self._record()

    def plan(self, context: Context, pending: Tensor) -> Tensor:
        """The next ``q x d`` points, given ``p x d`` whose values are still to come."""
        for grower in self._growers:
            points = grower.tree.coordinates.propose(context.sampler, context.wanted, context.fresh)
            if points is not None and len(points):
                return points
        points = self._leader.propose(context, pending)
        self._record()  # a selected leaf may have been split instead
        return points

    def status(self) -> Status:
        """What the stopping rules make of the history."""
        for rule in (*self.method.stopping, Budget()):
            if (status := rule.check(self.history, self.goal)) is not None:
                return status if self.history[-1].resolved else Status.UNRESOLVED
        return Status.RUNNING

    def _record(self) -> None:
        steps = {grower: self._step(grower.tree) for grower in self._growers}
        self._leader = min(
            steps, key=lambda grower: (not steps[grower].resolved, steps[grower].std)
        )
        step = steps[self._leader]
        for other in steps.values():
            gap = abs(other.mean - step.mean) - AGREEMENT * math.hypot(other.std, step.std)
            step = replace(step, std=max(step.std, gap)) if other.resolved else step
        concerns = (grower.concern for grower in self._growers)
        if concern := next(filter(None, concerns), None):
            step = replace(step, resolved=False, advice=concern)
        if self.history and self.history[-1].num_evaluations == step.num_evaluations:
            self.history.pop()
        self.history.append(step)

    def _step(self, tree: Tree[Any]) -> Step:
        data = tree.data
        mean, variance = map(float, tree.estimate())
        least, most = map(float, data.values.linear.aminmax())
        resolved = most > least
        if not resolved:
            # Equal values at n points say only that no more than about 1/n of the box differs.
            mean, variance = data.values.sign * most, 1 / len(data) ** 2
        std, round_off = math.sqrt(variance), math.sqrt(tree.floor())
        step = Step(len(data), mean, std, round_off, len(tree.leaves()), resolved)
        return with_tails(self._in_user_units(step, tree), data, self.setting.chart.truncated)

    def _in_user_units(self, step: Step, tree: Tree[Any]) -> Step:
        if not tree.data.logarithmic:
            unit = math.exp(tree.log_scale) * self.measure
            return replace(
                step,
                mean=step.mean * unit,
                std=step.std * abs(unit),
                round_off=step.round_off * abs(unit),
            )
        if step.mean <= 0:
            return replace(step, mean=-math.inf, std=math.inf, resolved=False)
        # Beyond an error of 100%, the logarithm has no error bar worth the name.
        if step.resolved and not step.std < step.mean:
            advice = "the error of the evidence is as large as the evidence; raise the budget"
            step = replace(step, resolved=False, advice=advice)
        mean = math.log(step.mean) + tree.log_scale + math.log(abs(self.measure))
        return replace(
            step, mean=mean, std=step.std / step.mean, round_off=step.round_off / step.mean
        )
