"""The limits of many problems, and the maps from one unit cube onto all of them at once."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts.limits import SCALE, HalfLine, Line
from torch_hbq.coordinates.domain import Domain, as_real_tensor

__all__ = ["BatchLimits"]


class BatchLimits:
    """``B`` boxes with ``d`` axes. Each has the chart that `chart_of_limits` would give it.

    Args:
        lower: The lower limits, which broadcast to ``B x d``.
        upper: The upper limits.
        first: The domain of the first problem, which sets the dtype and the device.

    Attributes:
        lower: The ``B x d`` lower limits as given, in float64 and with their graph.
        upper: The same for the upper limits.
        box: The limits in order, as constants.
        volumes: The ``B x d`` constant factors of the axes' charts.
        measure: The ``B`` products of those, with the sign of the integral.
        empty: ``B`` marks on the problems whose limits enclose nothing.
    """

    def __init__(self, lower: Any, upper: Any, first: Domain) -> None:
        self.dtype = first.dtype
        given = (as_real_tensor("limits", each, first.device).double() for each in (lower, upper))
        self.lower, self.upper = torch.broadcast_tensors(*given)
        low, high = self.lower.detach(), self.upper.detach()
        self.box = box = Box(low.minimum(high), low.maximum(high))
        self.empty, self._finite = (low == high).any(1), box.width.isfinite()
        self._rises, self._falls = (
            each.isfinite() & ~self._finite for each in (box.lower, box.upper)
        )
        self._end = box.lower.where(self._rises, box.upper.where(self._falls, 0.0))
        infinite = SCALE * self._end.abs().clamp_min(1).sqrt().where(self._rises | self._falls, 4.0)
        self.volumes = box.width.where(self._finite, infinite)
        self.measure = (self.volumes * (high - low).sign()).prod(1).masked_fill(self.empty, 0.0)
        self._all_finite = bool(self._finite.all())
        start, stop = box.lower.to(self.dtype), box.upper.to(self.dtype)
        self._interior = start.nextafter(stop)[:, None], stop.nextafter(start)[:, None]
        sound = (
            (self.measure != 0) & self.measure.isfinite() & (start.nextafter(stop) < stop).all(1)
        )
        sound &= (self._finite == (low.isfinite() & high.isfinite())).all(1)
        sound = (sound | self.empty) & ~box.lower.isnan().any(1)
        for problem in (~sound).nonzero()[:1, 0].tolist():
            try:
                self.domain(problem)  # which says what is wrong
            except ValueError as error:
                raise ValueError(f"in problem {problem}, {error}") from None

    def __len__(self) -> int:
        return len(self.lower)

    def domain(self, problem: int) -> Domain:
        """That of one problem."""
        return Domain(self.lower[problem], self.upper[problem], self.dtype)

    def from_unit(self, unit: Tensor) -> Tensor:
        """The ``B x n x d`` points for ``n x d`` of the cube."""
        X = self.box.from_unit(unit)
        if not self._all_finite:
            (rising, _), (falling, _), (whole, _) = self._infinite(unit)
            steps = self._by_kind(0 * unit, rising, -falling, whole)
            X = X.where(self._finite[:, None], self._end[:, None] + self.volumes[:, None] * steps)
        return X.to(self.dtype).clamp(*self._interior)

    def weights(self, unit: Tensor) -> Tensor:
        """The ``n x B`` factors that make values into those of an integral over the cube."""
        if self._all_finite:
            return self.measure.expand(len(unit), -1)
        logs = self._by_kind(0 * unit, *(log_weight for _, log_weight in self._infinite(unit)))
        return logs.sum(-1).T.exp() * self.measure

    def _infinite(self, unit: Tensor) -> list[tuple[Tensor, Tensor]]:
        """``n x d`` distances over the volume and log weights, for each kind of infinite axis."""
        zero, infinity = unit.new_zeros(1), unit.new_full((1,), math.inf)
        half, line = HalfLine(Box(zero, infinity)), Line(Box(-infinity, infinity))
        return [
            (chart.from_unit(own) / chart.volume, chart.log_weight(own[..., None]))
            for chart, own in ((half, unit), (half, 1 - unit), (line, unit))
        ]

    def _by_kind(self, finite: Tensor, rising: Tensor, falling: Tensor, whole: Tensor) -> Tensor:
        """``B x n x d`` numbers, from ``n x d`` for each kind of axis."""
        infinite = rising.where(self._rises[:, None], falling.where(self._falls[:, None], whole))
        return finite.where(self._finite[:, None], infinite)
