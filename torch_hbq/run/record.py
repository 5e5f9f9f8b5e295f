"""Closing a step of the loop: which tree leads, its estimate, and the trace."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from torch_hbq.coordinates.reach import Reach
from torch_hbq.run.state import Growth, State
from torch_hbq.run.steps import step_of
from torch_hbq.run.trace import Decision

__all__ = ["recorded"]

# Two trees' estimates contradict each other beyond this many standard deviations.
AGREEMENT = 3.0


def recorded(state: State, growths: Sequence[Growth]) -> State:
    """The state with these trees. The one with the narrowest error bar leads."""
    restrained = any(isinstance(growth.tree.coordinates, Reach) for growth in growths)
    steps = [step_of(state.job, growth.tree, restrained) for growth in growths]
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
