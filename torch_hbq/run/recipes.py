"""Which trees a run grows, and from which parts of its method."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from torch_hbq.coordinates.base import Coordinates
from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts.scores import REACH
from torch_hbq.coordinates.observations import Observations
from torch_hbq.kernels import Hermite
from torch_hbq.models.families import ModelFamily, TreeFamily
from torch_hbq.models.polynomial import Polynomials
from torch_hbq.run import planners
from torch_hbq.run.cuts import FamilyCuts, TestedCuts
from torch_hbq.run.faces import faces_of
from torch_hbq.run.fitters import FamilyFitter, KernelFitter
from torch_hbq.run.method import Method
from torch_hbq.run.state import Growth, Job, Planner, Recipe, State
from torch_hbq.strategies import TrackRecord
from torch_hbq.strategies.checks.thresholds import Thresholds
from torch_hbq.tree import Node, Tree

__all__ = ["initial_state", "state_of_family"]


def initial_state(job: Job, data: Observations) -> State:
    """The state before any evaluation. ``data`` show the form that observations will take."""
    families = job.method.families_for(job.setting)
    owners = [family for family in families if isinstance(family, TreeFamily)]
    recipes = [(_of_family(job, owner), owner.coordinates(job.setting)) for owner in owners]
    rivals = [family for family in families if family not in owners]
    # A family of the user's own needs the kernels' leaves to compete for.
    built_in = set(map(type, Method.default().families))
    wanted = any(type(family) not in built_in for family in rivals)
    wanted &= job.setting.event is None and all(steps is None for steps in job.setting.chart.steps)
    if wanted or all(owner.rivalled(job.setting) for owner in owners):
        recipes.append((_of_kernels(job, rivals), Coordinates()))
    return _planted(job, recipes, data)


def state_of_family(job: Job, family: TreeFamily[Any], data: Observations) -> State:
    """As `initial_state`, but with one family's tree alone, whether or not that family applies."""
    return _planted(job, [(_of_family(job, family), family.coordinates(job.setting))], data)


def _planted(job: Job, recipes: list[tuple[Recipe, Coordinates]], data: Observations) -> State:
    root: Node[Any] = Node(Box.unit(data.X.shape[1], data.X.device), data.select(slice(0)))
    growths = (
        Growth(recipe, Tree(root.copy(), job.method.recombination, coordinates=coordinates))
        for recipe, coordinates in recipes
    )
    return State(job, tuple(growths))


def _of_kernels(job: Job, rivals: list[ModelFamily]) -> Recipe:
    """A tree of GPs with the method's kernels, in whose leaves other families may compete."""
    method, setting, budget = job.method, job.setting, job.goal.budget
    space = method.model_space
    # The log warp takes the normal scores' bell out of a positive integrand. Hermite polynomials
    # do so for one of either sign.
    bell = setting.is_law and any(setting.chart.truncated) and not setting.logarithmic
    if bell and not method.replaces("kernels"):
        space = replace(space, kernels=(*space.kernels, Hermite(REACH)))
    fitter = KernelFitter(method, space, rivals, budget)
    choice: list[Planner] = [partial(planners.for_surprises, None)]
    choice.append(partial(planners.by_selection, method))
    # A lattice needs a single leaf that can hold the whole budget.
    if method.lattice is not None and budget <= fitter.capacity:
        choice = [planners.LatticePlanner(method.lattice, fitter, budget, choice)]
    if faces := faces_of(job):
        choice = [partial(planners.with_faces, faces, choice)]
    return Recipe("kernels", fitter, TestedCuts(fitter), method.calibration, choice)


def _of_family(job: Job, family: TreeFamily[Any]) -> Recipe:
    """A tree in a family's own coordinates, whose models choose their own cuts and points."""
    fitter = FamilyFitter(family, job.setting)
    cuts = FamilyCuts(fitter, allowed=job.method.split_test is not None)
    # With a tolerance the run ends instead of searching on, and kernels explore by themselves.
    alone = not (job.setting.tolerance or family.rivalled(job.setting))
    choice: list[Planner] = [planners.for_coordinates] if alone else []
    if not job.setting.logarithmic:
        choice.append(partial(planners.for_surprises, partial(family.spread, job.setting)))
    choice.append(partial(planners.by_own_choice, family.batch_growth))
    checks = [TrackRecord(), *([Thresholds()] if isinstance(family, Polynomials) else [])]
    return Recipe(type(family).__name__, fitter, cuts, checks, choice)
