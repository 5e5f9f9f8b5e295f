"""What a strategy may know about the run that it serves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torch_hbq.support.sampling import Sampler

__all__ = ["Context"]


@dataclass(frozen=True)
class Context:
    """The run, as strategies see it. Points lie in the unit cube of the whole domain.

    Attributes:
        sampler: The only source of randomness.
        remaining: How many more points the budget allows.
        wanted: The batch size that the caller asked for, or None to leave it to the strategy.
        fresh: Keeps those of ``n x d`` points that are neither evaluated, pending nor repeated.
        spare: Whether only round-off is left, so that points can only look for surprises.
    """

    sampler: Sampler
    remaining: int
    wanted: int | None
    fresh: Callable[[Tensor], Tensor]
    spare: bool = False

    def batch_size(self, preferred: int, most: int) -> int:
        """The caller's batch size, or else ``preferred``, stretched to leave no small remainder."""
        if self.wanted is not None:
            return min(self.wanted, most)
        return most if 2 * most < 3 * preferred else preferred
