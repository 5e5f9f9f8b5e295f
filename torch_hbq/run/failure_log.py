"""The record of the points at which a run's integrand gave no value."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, get_args

__all__ = ["MAX_CAUSE_LENGTH", "OTHER_POLICIES", "FailureLog", "OnFailure"]

OnFailure = Literal["raise", "missing", "zero"]
Key = tuple[float, ...]

OTHER_POLICIES = (
    'to go on after a failure, set on_failure="missing", which bridges the point with the model, '
    'or on_failure="zero"'
)
# A run is given up if less than this share of its evaluations gave a value, once it has made so
# many or spent its budget.
LEAST_GOOD_SHARE, LEAST_TRIALS = 0.05, 32
# Zeros are values too, and a support may be small, so they get this many times the patience.
PATIENCE_FOR_ZEROS = 2.5
# Or if as many in a row have failed, and they are this share of all: a licence server may be down.
STREAK_SHARE = 0.25
MAX_CAUSE_LENGTH = 1000


class FailureLog:
    """Keeps failures in order, and judges whether going on is hopeless.

    Attributes:
        policy: What a failure means for the run.
        causes: The cause of each, by the point's coordinates.
    """

    def __init__(self, policy: OnFailure) -> None:
        if not isinstance(policy, str) or policy not in get_args(OnFailure):
            raise ValueError(f'on_failure must be "raise", "missing" or "zero", got {policy!r:.80}')
        self.policy = policy
        self.causes: dict[Key, str] = {}
        self._streak = 0

    def __len__(self) -> int:
        return len(self.causes)

    def add(self, point: Key, cause: str) -> None:
        """Note a new failure."""
        self.causes[point] = cause[:MAX_CAUSE_LENGTH]
        self._streak += 1

    def succeeded(self, points: Iterable[Key]) -> None:
        """Note that some points gave values, which replace earlier failures there."""
        for point in points:
            self.causes.pop(point, None)
            self._streak = 0

    def hopeless(self, spent: int, budget: int) -> bool:
        """Whether nearly all of the ``spent`` evaluations failed, or all recent ones."""
        patience = PATIENCE_FOR_ZEROS if self.policy == "zero" else 1
        trials, share = LEAST_TRIALS * patience, LEAST_GOOD_SHARE / patience
        if spent - len(self) < share * spent and spent >= min(trials, budget):
            return True
        return spent < budget and self._streak >= max(trials, STREAK_SHARE * spent)
