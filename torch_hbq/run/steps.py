"""A tree's estimate as a `Step`: in the user's units, with what lies beyond the tree."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from torch_hbq.coordinates.cells import Cells
from torch_hbq.run.divergence import divergence
from torch_hbq.run.finite_sum import finite_sum
from torch_hbq.run.state import Job
from torch_hbq.run.tails import with_tails
from torch_hbq.support.status import Step
from torch_hbq.tree import Tree

__all__ = ["step_of"]


def step_of(job: Job, tree: Tree[Any], restrained: bool) -> Step:
    """The estimate. A ``restrained`` run has kept its points out of the far tails."""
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
        weighted = restrained and any(chart.truncated) and most != 0  # a single value
        mean = mean if weighted else data.values.sign * most
        variance = (mean if weighted else 1) ** 2 / len(data) ** 2
    variance += (tree.coordinates.left_out * mean) ** 2
    std, round_off = math.sqrt(variance), math.sqrt(tree.floor())
    step = Step(len(data), mean, std, round_off, len(tree.leaves()), resolved)
    if pole := divergence(data, chart):
        step = replace(step, std=max(std, abs(mean)), resolved=False)
        step = replace(step, advice=pole.advice, hopeless=pole.certain)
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
