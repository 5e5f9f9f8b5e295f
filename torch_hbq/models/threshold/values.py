"""The function's own values, as the surrogates of an event see them."""

from __future__ import annotations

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
        clipped: Whether the function seems to be cut off at the threshold.
    """

    data: Observations
    variables: Tensor
    values: Tensor
    noise: Tensor | None
    event: Event
    clipped: bool

    @classmethod
    def of(cls, data: Observations, laws: AxisLaws, event: Event) -> EventValues:
        """Divide the density out."""
        weight = laws.log_weight(data.X).exp()
        values = data.Y.detach() / weight
        noise = None if data.noise is None or data.fit_noise else data.noise / weight
        clear = _clear_of_ties(event, values) if data.noise is None else event
        return cls(data, laws.variables(data.X), values, noise, clear, _is_clipped(event, values))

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


def _ties(event: Event, values: Tensor) -> Tensor:
    return event.margins(values).abs() <= TIE * abs(event.threshold)


def _steps(values: Tensor) -> Tensor:
    """The gaps between neighbours among the distinct values."""
    ranked = values.sort().values
    return ranked.diff()[ranked.diff() > TIE * ranked[1:].abs()]


def _clear_of_ties(event: Event, values: Tensor) -> Event:
    """The event, with its threshold moved inwards by half a step if some values equal it.

    Counts do equal it, and a smooth surrogate would put half of those inside the event.
    """
    if not _ties(event, values).any():
        return event
    steps = _steps(values)
    step = float(steps.min()) if len(steps) else abs(event.threshold) or 1.0
    return replace(event, threshold=event.threshold + event.side * step / 2)


def _is_clipped(event: Event, values: Tensor) -> bool:
    """Whether several values equal the threshold, while all others lie to one side and differ."""
    tied = _ties(event, values)
    others = event.margins(values[~tied])
    one_sided = bool((others > 0).all() or (others < 0).all())
    return int(tied.sum()) > 1 and one_sided and len(_steps(others)) == len(others) - 1 > 0
