"""How a run stands, and what to do about it."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum

__all__ = ["Status", "Step"]


class Status(StrEnum):
    """Why a run stopped, or that it has not."""

    CONVERGED = "converged"
    BUDGET = "budget"
    ROUND_OFF = "round_off"
    UNRESOLVED = "unresolved"
    RUNNING = "running"
    FAILED = "failed"
    STOPPED = "stopped"

    @property
    def advice(self) -> str:
        """What the status means, and what to do next."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "the tolerance is met",
    Status.BUDGET: "the budget is spent; raise it for a narrower interval",
    Status.ROUND_OFF: "round-off limits the accuracy, so more evaluations will not help; "
    "loosen rtol, give atol, or evaluate in float64",
    Status.UNRESOLVED: "nothing was resolved: unless the integrand is constant, its mass lies "
    "between the points or far out in a tail; narrow the limits, raise the budget or, for an "
    "evidence, pass start=",
    Status.RUNNING: "the run is not finished; ask for more points",
    Status.STOPPED: "the callback ended the run before its budget or tolerance did",
    Status.FAILED: "the integrand failed; mend it, and reuse the evaluations in X and Y",
}


@dataclass(frozen=True)
class Step:
    """The estimate after one batch of evaluations, in the user's units.

    Attributes:
        num_evaluations: The evaluations so far.
        mean: The estimate.
        std: Its standard deviation.
        round_off: What ``std`` would be if only round-off were left.
        num_leaves: The size of the partition.
        resolved: False while the values show nothing of the integrand's shape.
        advice: Why it is not resolved and what to do, if the run knows more than its status.
        hopeless: Whether more evaluations cannot resolve it, which ends the run.
    """

    num_evaluations: int
    mean: float
    std: float
    round_off: float
    num_leaves: int
    resolved: bool
    advice: str | None = None
    hopeless: bool = False
