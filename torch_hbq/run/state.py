"""All that a run knows about one integrand, and the roles of the loop's steps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torch import Tensor

from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.leaf import Leaf
from torch_hbq.models.leaf_model import Setting
from torch_hbq.run.method import Method
from torch_hbq.run.trace import Decision
from torch_hbq.strategies import Calibration, Context, Goal, Memo
from torch_hbq.support.status import Step
from torch_hbq.tree import Node, Tree

__all__ = ["Cuts", "Fitter", "Growth", "Job", "Plan", "Planner", "Recipe", "State"]


class Job(NamedTuple):
    """What stays the same throughout a run.

    Attributes:
        method: The strategies.
        goal: The budget and the tolerances.
        setting: What model families may know of the run.
        measure: What an integral over the unit cube is multiplied by.
    """

    method: Method
    goal: Goal
    setting: Setting
    measure: float


class Plan(NamedTuple):
    """The next points, which hold unless the tree changes first.

    Attributes:
        points: ``q x d`` points.
        selected: The leaves that they refine. Each is split instead, if it can be.
        whole: One model of all the data, which must take the place of the tree's leaves.
    """

    points: Tensor
    selected: Sequence[Node[Any]] = ()
    whole: Leaf | None = None


# Given the context and the pending points, makes a plan or leaves that to the next planner.
Planner = Callable[["Growth", Context, Tensor], Plan | None]


class Fitter(ABC):
    """Gives leaves their models."""

    @abstractmethod
    def refit(self, growth: Growth) -> None:
        """Give each leaf whose box or data have changed its best model."""


class Cuts(ABC):
    """Decides on a tree's partition. Nothing else changes it."""

    @abstractmethod
    def follow(self, growth: Growth, data: Observations) -> None:
        """Hand all observations so far down to the leaves. Cuts may move to suit them."""

    @abstractmethod
    def restructure(self, growth: Growth) -> None:
        """Split leaves, and take splits back."""

    def prepare(self, growth: Growth, plan: Plan) -> bool:
        """Make the changes that come before a plan. Returns whether there were any."""
        return False

    def concern(self, growth: Growth) -> str | None:
        """Why the partition is not fit to give an estimate, and what to do about it."""
        return None


class Recipe(NamedTuple):
    """How one tree is grown. None of these parts has a state of its own."""

    name: str
    fitter: Fitter
    cuts: Cuts
    checks: Sequence[Calibration]
    planners: Sequence[Planner]


@dataclass(eq=False)
class Growth:
    """One tree, and what the loop keeps for it.

    Attributes:
        recipe: How it is grown.
        tree: The tree.
        memo: What was computed for its leaves, most of which outlast an update.
        final_round: Whether the latest batch was the one that used up the budget.
        reserved: Points to which the rest of the budget is promised. Splits wait meanwhile.
        planned_at: The number of evaluations when a promise was last considered.
        decisions: Those that have yet to enter the trace.
    """

    recipe: Recipe
    tree: Tree[Any]
    memo: Memo = field(default_factory=Memo)
    final_round: bool = False
    reserved: Tensor | None = None
    planned_at: int = 0
    decisions: list[Decision] = field(default_factory=list)

    def copy(self, **changes: Any) -> Growth:
        """One that can be changed while this one stays as it is."""
        return replace(self, tree=self.tree.copy(), decisions=[], **changes)


@dataclass(frozen=True, eq=False)
class State:
    """The run of one scalar integrand. The loop makes a new one, and never changes this one.

    Attributes:
        job: What is asked.
        growths: The trees. There are two if a family with coordinates of its own takes part beside
            the method's kernels. Each sees all the data.
        leader: The place of the tree that gives the estimate and chooses the points.
        history: The estimate after each batch.
        trace: The decisions so far.
    """

    job: Job
    growths: tuple[Growth, ...]
    leader: int = 0
    history: tuple[Step, ...] = ()
    trace: tuple[Decision, ...] = ()

    @property
    def tree(self) -> Tree[Any]:
        """The tree that leads."""
        return self.growths[self.leader].tree
