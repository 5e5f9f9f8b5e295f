"""Algorithm 1 for one integrand: update the state with new values, and propose new points."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from torch_hbq.coordinates.observations import Observations
from torch_hbq.run.assess import assess
from torch_hbq.run.planners import first_plan
from torch_hbq.run.record import recorded
from torch_hbq.run.state import Growth, State
from torch_hbq.strategies import Context
from torch_hbq.strategies.stopping import Budget, has_spare_budget
from torch_hbq.support.status import Status

__all__ = ["propose", "status_of", "update"]


def update(state: State, data: Observations) -> State:
    """The state once it has seen ``data``, which are all observations so far."""
    data = replace(data, zero_log_scale=data.values.log_scale)
    final = len(state.tree.data) < state.job.goal.budget <= len(data)
    growths = [each.copy(memo=each.memo.aged(), final_round=final) for each in state.growths]
    for growth in growths:
        recipe, tree = growth.recipe, growth.tree
        tree.coordinates = tree.coordinates.refitted(data)  # coordinates may follow the data
        recipe.cuts.follow(growth, data)  # and so may cuts
        recipe.fitter.refit(growth)  # each changed leaf takes its best model
        recipe.cuts.restructure(growth)  # leaves are split, and splits taken back
        assess(growth)  # error checks, in any order
    return recorded(state, growths)


def propose(state: State, context: Context, pending: Tensor) -> tuple[State, Tensor]:
    """The new state and the next ``q x d`` points, given ``p x d`` that still lack a value."""
    for growth in state.growths:
        points = growth.tree.coordinates.propose(context.sampler, context.wanted, context.fresh)
        if points is not None and len(points):
            return state, points
    growths = [each.copy() for each in state.growths]
    fresh, (method, goal, *_) = context.fresh, state.job
    spare = has_spare_budget(method.stopping, state.history, goal)
    context = replace(context, fresh=lambda points: fresh(_admitted(growths, points)), spare=spare)
    leader = growths[state.leader]
    plan = first_plan(leader.recipe.planners, leader, context, pending)
    while leader.recipe.cuts.prepare(leader, plan):  # a selected leaf was split instead
        assess(leader)
        plan = first_plan(leader.recipe.planners, leader, context, pending)
    return recorded(state, growths), _admitted(growths, plan.points)


def _admitted(growths: list[Growth], points: Tensor) -> Tensor:
    """Those of some points that all trees' coordinates allow."""
    for growth in growths:
        points = growth.tree.coordinates.admitted(points)
    return points


def status_of(state: State) -> Status:
    """What the stopping rules make of the history."""
    if state.history[-1].hopeless:
        return Status.UNRESOLVED
    for rule in (*state.job.method.stopping, Budget()):
        if (status := rule.check(state.history, state.job.goal)) is not None:
            return status if state.history[-1].resolved else Status.UNRESOLVED
    return Status.RUNNING
