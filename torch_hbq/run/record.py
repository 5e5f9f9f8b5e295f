"""Closing a step of the loop: which tree leads, its estimate, and the trace."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch_hbq.coordinates.cells import Cells
from torch_hbq.coordinates.reach import Reach
from torch_hbq.run.finite_sum import finite_sum
from torch_hbq.run.state import Growth, Job, State
from torch_hbq.run.tails import with_tails
from torch_hbq.run.trace import Decision
from torch_hbq.support.status import Step
from torch_hbq.tree import Tree

__all__ = ["recorded"]

# Two trees' estimates contradict each other beyond this many standard deviations.
AGREEMENT = 3.0


def recorded(state: State, growths: Sequence[Growth]) -> State:
    """The state with these trees. The one with the narrowest error bar leads."""
    restrained = any(isinstance(growth.tree.coordinates, Reach) for growth in growths)
    steps = [_step(state.job, growth.tree, restrained) for growth in growths]
    leader = min(range(len(steps)), key=lambda k: (not steps[k].resolved, steps[k].std))
    step, size = steps[leader], steps[leader].num_evaluations
    if leader != state.leader:
        root, reason = growths[leader].tree.root, "this tree now has the narrowest error bar"
        growths[leader].decisions.append(
            Decision("model", reason, root.box, None, {"std": step.std})
        )
    for other in steps:
        gap = abs(other.mean - step.mean) - AGREEMENT * math.hypot(other.std, step.std)
        if other.resolved and gap > step.std:
            box, reason = growths[leader].tree.root.box, "the other tree contradicts this one"
            growths[leader].decisions.append(Decision("widening", reason, box, None, {"std": gap}))
            step = replace(step, std=gap)
    concerns = (g.recipe.cuts.concern(g) or g.tree.coordinates.concern for g in growths)
    if concern := next(filter(None, concerns), None):
        step = replace(step, resolved=False, advice=concern)
    history = (*(each for each in state.history if each.num_evaluations < size), step)
    # A tree that is checked twice on the same data need not say the same twice.
    said = [(d.reason, d.numbers) for d in state.trace if d.num_evaluations == size]
    new = (
        replace(decision, num_evaluations=size, tree=growth.recipe.name)
        for growth in growths
        for decision in growth.decisions
        if decision.kind != "widening" or (decision.reason, decision.numbers) not in said
    )
    return State(state.job, tuple(growths), leader, history, (*state.trace, *new))


def _step(job: Job, tree: Tree[Any], restrained: bool) -> Step:
    data = tree.data
    mean, variance = map(float, tree.estimate())
    least, most = map(float, data.values.linear.aminmax())
    if job.setting.event is not None:  # the size of the values says nothing of a probability
        return _in_user_units(_as_modelled(tree, mean, variance), tree, job.measure)
    chart = job.setting.chart
    if exact := finite_sum(Cells(chart.steps), data, len(tree.leaves())):
        return _in_user_units(exact, tree, job.measure)
    resolved = most > least
    if not resolved:
        # Equal values at n points say only that no more than about 1/n of the box differs.
        mean, variance = data.values.sign * most, 1 / len(data) ** 2
    variance += (tree.coordinates.left_out * mean) ** 2
    std, round_off = math.sqrt(variance), math.sqrt(tree.floor())
    step = Step(len(data), mean, std, round_off, len(tree.leaves()), resolved)
    # An evidence's coordinates answer for the tails of its discrete axes.
    summed = [data.logarithmic and steps is not None for steps in chart.steps]
    tails = [flag and not own for flag, own in zip(chart.truncated, summed, strict=True)]
    return with_tails(_in_user_units(step, tree, job.measure), data, tails, restrained)


def _as_modelled(tree: Tree[Any], mean: float, variance: float) -> Step:
    """The tree's own estimate, which is resolved unless a leaf has a concern."""
    nodes, std, round_off = tree.leaves(), math.sqrt(variance), math.sqrt(tree.floor())
    concern = next(filter(None, (node.leaf.concern for node in nodes)), None)
    return Step(len(tree.data), mean, std, round_off, len(nodes), concern is None, concern)


def _in_user_units(step: Step, tree: Tree[Any], measure: float) -> Step:
    if not tree.data.logarithmic:
        unit = math.exp(tree.log_scale) * measure
        std, round_off = step.std * abs(unit), step.round_off * abs(unit)
        return replace(step, mean=step.mean * unit, std=std, round_off=round_off)
    if step.mean <= 0:
        return replace(step, mean=-math.inf, std=math.inf, resolved=False)
    # Beyond an error of 100%, the logarithm has no error bar worth the name.
    if step.resolved and not step.std < step.mean:
        advice = "the error of the evidence is as large as the evidence; raise the budget"
        step = replace(step, resolved=False, advice=advice)
    mean = math.log(step.mean) + tree.log_scale + math.log(abs(measure))
    return replace(step, mean=mean, std=step.std / step.mean, round_off=step.round_off / step.mean)
