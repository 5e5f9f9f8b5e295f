"""The function's own values, as the surrogates of an event see them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_hbq.coordinates.marginals import AxisLaws
from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.event import Event

__all__ = ["EventValues"]

# Dividing the density out moves a value by up to this share, so closer ones equal the threshold.
TIE = 1e-13


@dataclass(frozen=True, eq=False)
class EventValues:
    """Observations without the density.

    Attributes:
        data: The observations, whose values carry the density.
        variables: The ``n x d`` standardised inputs.
        values: The ``n`` values, in the function's units.
        noise: Their ``n`` standard deviations, if those are known.
        event: The event. No exact value equals its threshold.
    """

    data: Observations
    variables: Tensor
    values: Tensor
    noise: Tensor | None
    event: Event

    @classmethod
    def of(cls, data: Observations, laws: AxisLaws, event: Event) -> EventValues:
        """Divide the density out."""
        weight = laws.log_weight(data.X).exp()
        values = data.Y.detach() / weight
        noise = None if data.noise is None or data.fit_noise else data.noise / weight
        event = _clear_of_ties(event, values) if data.noise is None else event
        return cls(data, laws.variables(data.X), values, noise, event)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def inside(self) -> Tensor:
        """``n`` marks on the values that lie in the event."""
        return self.event.margins(self.values) > 0

    @property
    def distances(self) -> Tensor:
        """By how much each of the ``n`` values is farther from the threshold than the nearest."""
        distances = self.event.margins(self.values).abs()
        return distances - distances.min()

    def thinned(self, size: int) -> EventValues:
        """At most ``size`` of them: half nearest the threshold, and half evenly from the rest."""
        if len(self) <= size:
            return self
        order = self.distances.argsort()
        ranks = torch.linspace(size // 2, len(self) - 1, size - size // 2, device=order.device)
        rows = torch.cat([order[: size // 2], order[ranks.round().long()]]).sort().values
        return replace(
            self,
            data=self.data.select(rows),
            variables=self.variables[rows],
            values=self.values[rows],
            noise=None if self.noise is None else self.noise[rows],
        )


def _clear_of_ties(event: Event, values: Tensor) -> Event:
    """The event, with its threshold moved halfway to the next value if some values equal it.

    Counts and clipped outputs do equal it, and a smooth surrogate would put half of those inside.
    """
    margins = event.margins(values)
    tied = margins.abs() <= TIE * abs(event.threshold)
    if not tied.any():
        return event
    inside = ~tied & (margins > 0)
    gap = float(margins.abs().where(inside if inside.any() else ~tied, math.inf).min())
    gap = gap if math.isfinite(gap) else abs(event.threshold) or 1.0
    return replace(event, threshold=event.threshold + event.side * gap / 2)
