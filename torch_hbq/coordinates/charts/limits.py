"""Charts for plain integrals. The infinite ones are rational, so they leave no tail out."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts.base import Chart, Product

__all__ = ["HalfLine", "Interval", "Line", "chart_of_limits"]

# How close to an infinite end the unit coordinate gets. It keeps points and weights finite.
GAP = torch.finfo(torch.float64).eps
# About half of the cube stands for points within this distance of the finite limit, or of zero.
SCALE = 2.0


class Interval(Chart):
    """A finite box. If ``normalised``, it carries the uniform distribution."""

    def __init__(self, box: Box, normalised: bool = False) -> None:
        self.box = box
        self.volume = 1.0 if normalised else math.prod(box.width.tolist())

    def from_unit(self, unit: Tensor) -> Tensor:
        return self.box.from_unit(unit)

    def to_unit(self, X: Tensor) -> Tensor:
        return self.box.to_unit(X)

    def log_weight(self, unit: Tensor) -> Tensor:
        return unit.new_zeros(unit.shape[:-1])

    def log_density(self, X: Tensor) -> Tensor:
        return (math.log(self.volume) - self.box.width.log().sum()).expand(len(X))


class HalfLine(Chart):
    """One axis with one infinite limit. The distance from the other is ``scale * u / (1 - u)``."""

    def __init__(self, box: Box) -> None:
        self.box = box
        self._rises = bool(box.lower.isfinite())
        self._end = float(box.lower if self._rises else box.upper)
        # Far from the origin, a power decays over a length of |end| and an exponential over one.
        self.volume = SCALE * math.sqrt(max(1.0, abs(self._end)))
        self._step = self.volume if self._rises else -self.volume

    def _gap(self, unit: Tensor) -> Tensor:
        return (1 - unit if self._rises else unit).clamp_min(GAP)

    def from_unit(self, unit: Tensor) -> Tensor:
        return self._end + self._step * (unit if self._rises else 1 - unit) / self._gap(unit)

    def to_unit(self, X: Tensor) -> Tensor:
        distance = ((X - self._end) / self._step).clamp_max(1 / GAP**2)
        share = distance / (1 + distance)
        return share if self._rises else 1 - share

    def log_weight(self, unit: Tensor) -> Tensor:
        return -2 * self._gap(unit).log().squeeze(-1)


class Line(Chart):
    """One axis without limits: ``x = scale * t / (1 - t^2)``, where ``t = 2 u - 1``."""

    def __init__(self, box: Box) -> None:
        self.box, self.volume = box, 4 * SCALE

    def _centred(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """``t`` and ``1 - t^2``."""
        return 2 * unit - 1, (4 * unit * (1 - unit)).clamp_min(GAP)

    def from_unit(self, unit: Tensor) -> Tensor:
        t, gap = self._centred(unit)
        return 2 * SCALE * t / gap

    def to_unit(self, X: Tensor) -> Tensor:
        x = (X / SCALE).clamp(-1 / GAP**2, 1 / GAP**2)
        return (1 + x / (1 + (1 + x.square()).sqrt())) / 2

    def log_weight(self, unit: Tensor) -> Tensor:
        t, gap = self._centred(unit)
        return (t.square().log1p() - 2 * gap.log()).squeeze(-1)


def chart_of_limits(box: Box) -> Chart:
    """The chart of the integral over ``box``, whose limits are in order."""
    infinite_ends = (box.lower.isinf().long() + box.upper.isinf().long()).tolist()
    if not any(infinite_ends):
        return Interval(box)
    sides = map(Box, box.lower.split(1), box.upper.split(1))
    kinds = (Interval, HalfLine, Line)
    return Product([kinds[ends](side) for ends, side in zip(infinite_ends, sides, strict=True)])
