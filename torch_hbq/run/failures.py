"""What failed evaluations mean for the loop's states, and for a result."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from torch_hbq.coordinates.failure_map import FailureMap
from torch_hbq.coordinates.observations import Observations
from torch_hbq.run.evaluation_log import EvaluationLog
from torch_hbq.run.state import Job, State
from torch_hbq.strategies.checks.failing_region import FailingRegion

__all__ = ["FailureReport", "with_gaps"]

SHOWN_CHARACTERS = 200


def with_gaps(state: State, job: Job, gaps: FailureMap, data: Observations) -> State:
    """The state, with the budget and the error check that suit the points without a value."""
    if not len(gaps.failed) and state.job.goal.budget == job.goal.budget:
        return state
    # The loop counts values, so it must be done once they fill what the gaps have left.
    goal = replace(job.goal, budget=max(job.goal.budget - len(gaps.failed), 1))
    check, growths = FailingRegion(gaps, data.Y, job.setting), []
    for growth in state.growths:
        others = (each for each in growth.recipe.checks if not isinstance(each, FailingRegion))
        growths.append(replace(growth, recipe=growth.recipe._replace(checks=[*others, check])))
    return replace(state, job=job._replace(goal=goal), growths=tuple(growths))


@dataclass(frozen=True, eq=False)
class FailureReport:
    """The failures behind a result.

    Attributes:
        X: The ``k x d`` points.
        causes: Why each failed.
        regions: Where they form regions.
        spent: The number of all evaluations.
        as_zero: Whether they count as zeros.
        hopeless: Whether they ended the run.
    """

    X: Tensor
    causes: tuple[str, ...]
    regions: FailureMap
    spent: int
    as_zero: bool
    hopeless: bool

    @classmethod
    def of(cls, log: EvaluationLog, budget: int) -> FailureReport | None:
        """A snapshot of a run's failures, if it has any."""
        failures = log.failures
        if not failures:
            return None
        X, causes = log.failed.to(log.domain.dtype), tuple(failures.causes.values())
        hopeless = failures.hopeless(log.spent, budget)
        return cls(X, causes, log.failure_map, log.spent, failures.policy == "zero", hopeless)

    def advice(self, otherwise: str) -> str:
        """What the failures mean, with the advice that the run would give without them."""
        counted = f"{len(self.X)} of {self.spent} evaluations failed"
        if self.hopeless:
            return (
                f"the run was given up, since nearly everything fails: {counted}, the last with "
                f"{self.causes[-1][:SHOWN_CHARACTERS]!r}; mend the integrand or narrow the limits; "
                'to try the failed points of a journal again, resume with on_failure="raise"'
            )
        if self.as_zero:
            return f"{otherwise}; {counted}, and count as zero"
        if not (share := self.regions.share):
            return f"{otherwise}; {counted}, and the model bridges them"
        return (
            f"{otherwise}; {counted}, in a region of about {100 * share:.2g}% of the domain, for "
            "which the error bar is widened: more evaluations will not remove that part of it"
        )
