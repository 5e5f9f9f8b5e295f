"""The chart of an iterated integral, whose limits may be functions of the earlier axes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts.base import Chart
from torch_hbq.coordinates.charts.limits import Interval, chart_of_limits
from torch_hbq.support.autodiff import untracked
from torch_hbq.support.sampling import Sampler

__all__ = ["Limit", "Nested"]

# A float64 scalar, or a map from the ``n x k`` earlier coordinates to ``n`` float64 numbers.
Limit = Tensor | Callable[[Tensor], Tensor]

# Points keep this far from the faces of the cube, where round-off would take them past a limit.
# A graded axis squares its margin.
MARGIN, GRADED_MARGIN = 1e-13, 1e-4
# Where the distances from the earlier limits multiply to less than this, a NaN is taken for
# round-off under a root, as in sqrt(1 - x^2 - y^2) on the circle.
RIM = 1e-12
# A point that was told may lie this share of the width beyond a limit.
SLACK = 1e-9
# The points at which the limits are tried before a run, and those that outline a box of the cube.
NUM_PROBES = 1024
# The distances from a face at which a root is told from a polynomial.
ROOT_STEPS = (1e-5, 4e-5, 16e-5)


class _Graded(Interval):
    """``x = sin(pi u / 2)^2`` on [0, 1], which makes a square root at either end analytic."""

    def from_unit(self, unit: Tensor) -> Tensor:
        return (math.pi / 2 * unit).sin().square()

    def to_unit(self, X: Tensor) -> Tensor:
        least = torch.finfo(X.dtype).tiny  # a root has no gradient at zero
        return 2 / math.pi * X.clamp_min(least).sqrt().atan2((1 - X).clamp_min(least).sqrt())

    def log_weight(self, unit: Tensor) -> Tensor:
        return (math.pi / 2 * (math.pi * unit).sin()).log().squeeze(-1)


@dataclass(frozen=True, eq=False)
class _Axis:
    """One integral of the nest. Its coordinate is ``offset + scale * t``; ``base`` gives ``t``."""

    number: int
    lower: Limit
    upper: Limit
    base: Chart

    @classmethod
    def of(cls, number: int, lower: Limit, upper: Limit, like: Tensor) -> _Axis:
        infinite = sum(map(_is_infinite, (lower, upper)))
        ends = like.new_tensor([(0.0, 1.0), (0.0, math.inf), (-math.inf, math.inf)][infinite])
        return cls(number, lower, upper, chart_of_limits(Box(*ends.split(1))))

    @property
    def margin(self) -> float:
        return GRADED_MARGIN if isinstance(self.base, _Graded) else MARGIN

    def frame(self, earlier: Tensor, on_rim: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The ``n`` offsets and scales, and the ``n`` signed lengths that a unit of ``t`` has."""
        low, high = (self._limit(name, earlier, on_rim) for name in ("lower", "upper"))
        low, high = low.where(~low.isnan(), high), high.where(~high.isnan(), low)
        low, high = low.where(~low.isnan(), 0.0), high.where(~high.isnan(), 0.0)
        if not (_is_infinite(self.lower) or _is_infinite(self.upper)):
            return low, high - low, high - low
        sign = (high > low).double() - (high < low).double()
        if not _is_infinite(self.lower):
            return low, sign, sign
        if not _is_infinite(self.upper):
            return high, -sign, sign
        return torch.zeros_like(sign), torch.ones_like(sign), sign

    def _limit(self, name: str, earlier: Tensor, on_rim: Tensor) -> Tensor:
        limit: Limit = getattr(self, name)
        if isinstance(limit, Tensor):
            return limit.expand(len(earlier))
        values = limit(earlier) if len(earlier) else earlier.new_zeros(0)
        if (bad := ~(values.isfinite() | on_rim)).any():
            raise ValueError(
                f"{name}[{self.number}] is {values[bad][0].item()} at {earlier[bad][0].tolist()}, "
                "but a limit function must be finite everywhere within the earlier limits; an "
                "infinite limit must be given as a number"
            )
        return values.where(values.isfinite(), math.nan)


class _Walk(NamedTuple):
    """``n x d`` points, the same in the cube, ``n`` signed Jacobians, and ``n`` marks if inside."""

    X: Tensor
    unit: Tensor
    jacobian: Tensor
    inside: Tensor


class Nested(Chart):
    """Stretches each axis of the cube between the limits that the earlier coordinates give it.

    Where an upper limit is the smaller one, the integral counts negatively. `box` surrounds the
    region, as far as a sample of points shows.

    Args:
        lower: The ``d`` lower limits.
        upper: The ``d`` upper limits.
        dtype: Coordinates are rounded to this before later limits see them.
        device: Where the points live.
    """

    separable = False

    @untracked()
    def __init__(
        self,
        lower: Sequence[Limit],
        upper: Sequence[Limit],
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        cube, self._dtype = Box.unit(len(lower), device), dtype
        pairs = enumerate(zip(lower, upper, strict=True))
        self._axes = [_Axis.of(number, *pair, cube.lower) for number, pair in pairs]
        self._probes = Sampler(cube.dim, 0, device).sobol(NUM_PROBES)
        self._marks = self.from_unit(self._probes[:4])
        self.box = Box(*self.image(torch.stack([cube.lower, cube.upper])))
        self._axes = [
            replace(axis, base=_Graded(axis.base.box)) if self._has_root(axis) else axis
            for axis in self._axes
        ]

    def from_unit(self, unit: Tensor) -> Tensor:
        return self._walk(unit).X

    def to_unit(self, X: Tensor) -> Tensor:
        return self._walk(X, inverse=True).unit

    def log_weight(self, unit: Tensor) -> Tensor:
        return self.jacobian(unit).abs().log()

    def jacobian(self, unit: Tensor) -> Tensor:
        """The ``n`` signed volumes that the cube's has at ``n x d`` of its points."""
        return self._walk(unit).jacobian

    def contains(self, X: Tensor) -> Tensor:
        """Which of ``n x d`` points lie within the limits, to the precision of their dtype."""
        finite = X.isfinite().all(-1)
        X = X.where(finite[:, None], 0.0)
        # Where a limit is steep, round-off in an earlier coordinate decides, so both sides count.
        return finite & (self._walk(X, True).inside | self._walk(X, True, margins=False).inside)

    @untracked()
    def image(self, corners: Tensor) -> Tensor:
        outline = (2 * self._probes - 0.5).clamp(0, 1)  # half of each coordinate is on a face
        X = self._walk(Box(*corners).from_unit(outline), margins=False).X
        ends = torch.stack(X.aminmax(dim=0))
        unbounded = not all(isinstance(axis.base, Interval) for axis in self._axes)
        return ends.where((ends.abs() < 1 / MARGIN) | (not unbounded), ends * math.inf)

    def describe(self) -> str:
        return "through " + " ".join(f"{x:.10g}" for x in self._marks.flatten().tolist())

    def _has_root(self, axis: _Axis) -> bool:
        """Whether later limits go like a fractional power at an end of this axis, as in a disc."""
        if not isinstance(axis.base, Interval):
            return False
        steps = self._probes.new_tensor(ROOT_STEPS)
        unit = self._probes[:4, None].repeat(1, 2 * len(steps), 1)
        unit[..., axis.number] = torch.cat([steps, 1 - steps])
        X = self._walk(unit.flatten(0, 1), rounded=False).X
        later = X.reshape(-1, len(steps), X.shape[1])[..., axis.number + 1 :]
        near, far = later.diff(dim=1).abs().unbind(1)
        power = (far / near).log() / math.log(ROOT_STEPS[1] / ROOT_STEPS[0])
        clear = near > MARGIN * later.abs().amax(1)
        return bool((clear & (power < 2) & ((power - power.round()).abs() > 0.1)).any())

    def _walk(
        self, given: Tensor, inverse: bool = False, margins: bool = True, rounded: bool = True
    ) -> _Walk:
        """Go through the axes in order, from points of the cube or, if ``inverse``, the user's."""
        slack = 4 * max(torch.finfo(given.dtype).eps, torch.finfo(self._dtype).eps)
        given = given.double()
        X, unit, jacobian = given[:, :0], given[:, :0], given.new_ones(len(given))
        inside, depth = jacobian > 0, jacobian
        for axis, column in zip(self._axes, given.unbind(1), strict=True):
            offset, scale, length = axis.frame(X, depth < RIM)
            base, margin = axis.base, axis.margin * margins
            if inverse:
                t = _share(column - offset, scale, X).clamp(base.box.lower, base.box.upper)
                miss = (offset + scale * t - column).abs()
                inside = inside & (
                    miss <= slack * (offset.abs() + column.abs()) + SLACK * scale.abs()
                )
            u = base.to_unit(t[:, None]) if inverse else column[:, None]
            u = u.clamp(margin, 1 - margin)
            t = base.from_unit(u)[:, 0]
            x = offset + scale * t
            if margins and rounded:
                x = self._within(
                    x, offset + scale * base.box.lower, offset + scale * base.box.upper
                )
            if inverse:  # later limits get the very coordinate, unless a margin has moved it
                x = column.where((x - column).abs() <= slack * (offset.abs() + column.abs()), x)
            if isinstance(base, Interval):
                depth = depth * 4 * t * (1 - t)
            jacobian = jacobian * length * base.volume * base.log_weight(u).exp()
            X, unit = torch.cat([X, x[:, None]], 1), torch.cat([unit, u], 1)
        return _Walk(X, unit, jacobian, inside)

    def _within(self, x: Tensor, one: Tensor, other: Tensor) -> Tensor:
        """``x`` in the dtype of the points, and strictly between two ends if a number fits."""
        low, high = (
            end.detach().to(self._dtype) for end in (one.minimum(other), one.maximum(other))
        )
        first, last = low.nextafter(high), high.nextafter(low)
        x = x.to(self._dtype)
        return x.clamp(first, last).where(first <= last, x).double()


def _is_infinite(limit: Limit) -> bool:
    return isinstance(limit, Tensor) and bool(limit.isinf())


def _share(distance: Tensor, scale: Tensor, earlier: Tensor) -> Tensor:
    """``distance / scale``. Between equal limits, shares that fill the cube's axis evenly.

    There any share is right, since the weight is zero, and the models must see that all over.
    """
    scattered = (1e4 * earlier.detach().sum(1).sin()).remainder(1.0)
    return (distance / scale.where(scale != 0, 1.0)).where(scale != 0, scattered)
