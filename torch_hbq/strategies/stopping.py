"""When to stop."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

from torch_hbq.support.status import Status, Step
from torch_hbq.support.validation import check_count, check_number

__all__ = ["Budget", "Goal", "RoundOff", "StoppingRule", "Tolerance", "has_spare_budget"]

HALF_WIDTH = NormalDist().inv_cdf(0.975)  # of the 95% interval, in standard deviations


@dataclass(frozen=True)
class Goal:
    """What the caller asked for.

    Attributes:
        budget: The cap on evaluations.
        rtol: The tolerance relative to the estimate.
        atol: The absolute tolerance.
    """

    budget: int
    rtol: float = 0.0
    atol: float = 0.0

    def tolerance(self, step: Step) -> float:
        """The largest acceptable half-width of the 95% interval."""
        return self.atol + self.rtol * abs(step.mean)


class StoppingRule(ABC):
    """Ends a run. The first of a method's rules to give a status decides."""

    @abstractmethod
    def check(self, history: Sequence[Step], goal: Goal) -> Status | None:
        """The status to stop with after the last step of ``history``, or None to go on."""


@dataclass(frozen=True)
class Budget(StoppingRule):
    """Stops when the budget is spent. Every run ends with this rule, listed or not."""

    def check(self, history: Sequence[Step], goal: Goal) -> Status | None:
        return Status.BUDGET if history[-1].num_evaluations >= goal.budget else None


@dataclass(frozen=True)
class Tolerance(StoppingRule):
    """Stops when the 95% interval is within the tolerance.

    Attributes:
        confirmations: How many earlier steps must have met it too, each with an estimate within
            the tolerance of the last. The evaluations since then were a test that it passed.
    """

    confirmations: int = 0

    def __post_init__(self) -> None:
        check_count("confirmations", self.confirmations, least=0)

    def check(self, history: Sequence[Step], goal: Goal) -> Status | None:
        steps, last = history[-1 - self.confirmations :], history[-1]
        met = len(steps) > self.confirmations and all(
            step.resolved
            and max(HALF_WIDTH * step.std, abs(step.mean - last.mean)) < goal.tolerance(last)
            for step in steps
        )
        return Status.CONVERGED if met else None


@dataclass(frozen=True)
class RoundOff(StoppingRule):
    """Stops when the error bar has been nothing but round-off for a while.

    Attributes:
        patience: By what factor the evaluations must have grown meanwhile.
        closeness: Up to which multiple of its round-off a standard deviation counts as that.
        explore: Whether a run without a tolerance goes on instead, and spends its budget on
            looking for what the model cannot foresee.
    """

    patience: float = 2.0
    closeness: float = 2.0
    explore: bool = False

    def __post_init__(self) -> None:
        check_number("patience", self.patience, least=1)
        check_number("closeness", self.closeness, least=1)

    def check(self, history: Sequence[Step], goal: Goal) -> Status | None:
        spent = history[-1].num_evaluations >= goal.budget
        if self._explores(goal) and not spent:
            return None
        return (
            Status.ROUND_OFF if self._has_lasted(history, 1 if spent else self.patience) else None
        )

    def _spares(self, history: Sequence[Step], goal: Goal) -> bool:
        return self._explores(goal) and self._has_lasted(history, math.sqrt(self.patience))

    def _explores(self, goal: Goal) -> bool:
        return self.explore and not (goal.rtol or goal.atol)

    def _has_lasted(self, history: Sequence[Step], growth: float) -> bool:
        for step in reversed(history):
            if not step.resolved or step.std > self.closeness * step.round_off:
                return False
            if step.num_evaluations * growth <= history[-1].num_evaluations:
                return True
        return False


def has_spare_budget(rules: Sequence[StoppingRule], history: Sequence[Step], goal: Goal) -> bool:
    """Whether a run goes on although its models have no use for more points."""
    return any(isinstance(rule, RoundOff) and rule._spares(history, goal) for rule in rules)
