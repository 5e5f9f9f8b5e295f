"""What the loop asks of the coordinates in which a tree's models work."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from torch_hbq.coordinates.observations import Observations
from torch_hbq.support.sampling import Sampler

__all__ = ["Coordinates"]


class Coordinates:
    """The unit cube of the whole domain, which stays as it is. Subclasses follow the data.

    An instance never changes: `refitted` makes a new one.
    """

    def refitted(self, data: Observations) -> Coordinates:
        """The coordinates that suit all observations so far."""
        return self

    def propose(
        self, sampler: Sampler, wanted: int | None, fresh: Callable[[Tensor], Tensor]
    ) -> Tensor | None:
        """``q x d`` points that the coordinates need before the models choose any, or None.

        Args:
            sampler: The run's source of randomness.
            wanted: The batch size that the caller asked for, if any.
            fresh: Keeps those of ``n x d`` points that are neither evaluated nor pending.
        """
        return None

    def admitted(self, points: Tensor) -> Tensor:
        """Those of ``q x d`` points that may be evaluated, whichever tree wants them."""
        return points

    def spared(self) -> Coordinates:
        """These coordinates, once told that the models can spare evaluations for them."""
        return self

    @property
    def left_out(self) -> float:
        """The share of the integral that may lie where these coordinates give no model a say."""
        return 0.0

    @property
    def concern(self) -> str | None:
        """Why no estimate in these coordinates can be trusted yet, and what to do about it."""
        return None
