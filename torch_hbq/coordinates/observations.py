"""Evaluations of one integrand, in the unit cube of the whole domain."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box

__all__ = ["Observations", "Values"]


@dataclass(frozen=True, eq=False)
class Values:
    """Values of the integrand divided by the largest one, so that they lie in ``[-1, 1]``.

    Attributes:
        linear: ``n`` scaled values.
        log: ``n`` logarithms of them (NaN for a negative value). For data given as logarithms
            they keep their digits where ``linear`` underflows.
        sign: The sign of the divisor.
        log_scale: The logarithm of its magnitude.
    """

    linear: Tensor
    log: Tensor
    sign: float
    log_scale: float


@dataclass(frozen=True, eq=False)
class Observations:
    """Points and the integrand's values there.

    Attributes:
        X: ``n x d`` float64 points in the unit cube of the whole domain.
        Y: ``n`` float64 values, or their logarithms if ``logarithmic``.
        logarithmic: Whether ``Y`` holds logarithms, which may be ``-inf``.
        noise: ``n`` standard deviations of ``Y``, or None for exact values.
        fit_noise: Whether ``noise`` is known only up to a factor, which is then fitted.
        precision: The relative round-off of ``Y``.
        zero_log_scale: The scale against which values that are all zero count as exact.
        batch_ends: How many observations the run had after each of its batches.
    """

    X: Tensor
    Y: Tensor
    logarithmic: bool = False
    noise: Tensor | None = None
    fit_noise: bool = False
    precision: float = torch.finfo(torch.float64).eps
    zero_log_scale: float = 0.0
    batch_ends: tuple[int, ...] = ()

    def __len__(self) -> int:
        return self.X.shape[0]

    def select(self, index: Tensor | slice) -> Observations:
        """The observations picked by a mask, indices or a slice."""
        noise = None if self.noise is None else self.noise[index]
        return replace(self, X=self.X[index], Y=self.Y[index], noise=noise)

    def joined(self, other: Observations) -> Observations:
        """These observations, followed by more of the same integrand."""
        noise = None
        if self.noise is not None and other.noise is not None:
            noise = torch.cat([self.noise, other.noise])
        X, Y = torch.cat([self.X, other.X]), torch.cat([self.Y, other.Y])
        return replace(self, X=X, Y=Y, noise=noise)

    def within(self, box: Box) -> Observations:
        """The observations in ``box``. A point on a face belongs to the boxes on both sides."""
        return self.select(box.contains(self.X).nonzero().squeeze(-1))

    @cached_property
    def values(self) -> Values:
        """The values, scaled to order one."""
        Y = self.Y.detach()
        if self.logarithmic:
            top = float(Y.max()) if len(self) else -math.inf
            return self.scaled(1.0, top if top > -math.inf else self.zero_log_scale)
        top = float(Y[Y.abs().argmax()]) if len(self) else 0.0
        if top == 0:
            return self.scaled(1.0, self.zero_log_scale)
        # Values far below their known noise must not scale it until its square overflows.
        noise = 0.0 if self.noise is None or self.fit_noise else float(self.noise.max())
        return self.scaled(math.copysign(1.0, top), math.log(max(abs(top), self.precision * noise)))

    def scaled(self, sign: float, log_scale: float) -> Values:
        """The values divided by ``sign * exp(log_scale)``."""
        if self.logarithmic:
            log = self.Y - log_scale
            return Values(log.exp(), log, sign, log_scale)
        linear = self.Y / (sign * math.exp(log_scale))
        return Values(linear, linear.log(), sign, log_scale)

    @property
    def relative_round_off(self) -> float:
        """The round-off of the largest scaled value. A large logarithm has lost digits."""
        return min(self.precision * (1 + self.logarithmic * abs(self.values.log_scale)), 1.0)
