"""The event whose probability a run estimates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_hbq.support.validation import check_number

__all__ = ["Event"]


@dataclass(frozen=True)
class Event:
    """That a function's value lies strictly on one side of a threshold.

    Attributes:
        threshold: The threshold, in the function's units.
        side: -1 for below it, and 1 for above.
    """

    threshold: float
    side: int

    @classmethod
    def of(cls, below: Any, above: Any) -> Event | None:
        """The event that the two keywords ask for, if any."""
        if below is not None and above is not None:
            raise ValueError(
                "give only one of below and above; for a band from a to b, ask for "
                "abs(f - (a + b) / 2) below (b - a) / 2"
            )
        name, value, side = ("above", above, 1) if below is None else ("below", below, -1)
        if isinstance(value, Tensor) and value.numel() == 1 and not value.requires_grad:
            value = value.item()
        return None if value is None else cls(check_number(name, value), side)

    def margins(self, values: Tensor) -> Tensor:
        """How far values lie inside the event. Those outside have negative margins."""
        return self.side * (values - self.threshold)
