"""The kinds of feature. Each is a sum of GPs, multiplied by a shape or in coordinates of its own.

Every such part has the kernel ``a(x) a(y) exp(-|z(x) - z(y)|^2 / 2)``. The shape ``a`` and the
coordinates ``z`` have parameters, which the marginal likelihood chooses. A shape need not be exact,
since the GP that multiplies it makes up the difference.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hbq.models.polynomial_basis import basis, exponents
from torch_hbq.models.priors import Array

__all__ = ["Background", "Face", "Front", "Part", "Peak", "Pole", "Ridge", "Rings", "Term", "Wave"]

# Shapes stay above exp of this, which keeps their products off the slow denormal path.
FAINTEST = -40.0
# Powers see a distance of at least this.
NEAREST = 1e-15


class Part(NamedTuple):
    """A shape (``... x n``) and ``k`` coordinates (``... x n x k``), at ``n`` points."""

    shape: Tensor
    coordinates: Tensor


class Slot(NamedTuple):
    """A run of like parameters.

    Attributes:
        size: How many there are.
        lower: Their least value.
        upper: Their largest.
        step: The most that one step of a search may change them.
        spread: The standard deviation of their normal prior around 0.
        is_scale: Whether they set the size or the lengthscale of a GP, rather than a shape.
    """

    size: int
    lower: float
    upper: float
    step: float
    spread: float
    is_scale: bool = False


SIZE = Slot(1, -18.0, 18.0, 3.0, 10.0, True)  # the logarithm of a factor on a part


def _lengths(count: int) -> Slot:
    """Logarithms of lengthscales."""
    return Slot(count, -5.0, 7.0, 1.0, 3.0, True)


def _ellipsoid(dim: int) -> list[Slot]:
    """A centre, the logarithms of inverse widths, and shears."""
    shears = Slot(dim * (dim - 1) // 2, -30.0, 30.0, 1.0, 2.0)
    return [Slot(dim, 0.0, 1.0, 0.1, 10.0), Slot(dim, -6.0, 9.0, 0.7, 4.0), shears]


def _whitened(X: Tensor, centre: Tensor, log_rates: Tensor, shears: Tensor) -> Tensor:
    """Coordinates in which an ellipsoid is the unit ball."""
    axes, factors = list(((X - centre) * log_rates.exp()).unbind(-1)), iter(shears.unbind(-1))
    for row in range(len(axes)):
        for later in axes[row + 1 :]:
            axes[row] = axes[row] + next(factors) * later
    return torch.stack(axes, -1)


def _log_distance(whitened: Tensor) -> Tensor:
    return (whitened.square().sum(-1, keepdim=True) + NEAREST**2).log() / 2


@dataclass(frozen=True)
class Term(ABC):
    """A kind of feature on the unit cube of ``dim`` axes."""

    dim: int

    @property
    @abstractmethod
    def slots(self) -> list[Slot]:
        """Its ``p`` parameters."""

    @abstractmethod
    def _parts(self, X: Tensor, *values: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Shapes with a last axis of 1, and coordinates, from the values of each slot."""

    def parts(self, X: Tensor, parameters: Tensor) -> list[Part]:
        """Its parts at ``... x n x d`` points, for ``p`` or ``b x p`` parameters."""
        values = parameters.unsqueeze(-2).split([slot.size for slot in self.slots], -1)
        return [
            Part(shape[..., 0].expand(coordinates.shape[:-1]), coordinates)
            for shape, coordinates in self._parts(X, *values)
        ]

    @cached_property
    def table(self) -> Array:
        """For each field of `Slot` after the size, a row with an entry for each parameter."""
        return np.repeat([slot[1:] for slot in self.slots], [s.size for s in self.slots], 0).T


class Background(Term):
    """A smooth GP that sets the unit, and a finer one for what no feature explains."""

    @property
    def slots(self) -> list[Slot]:
        return [_lengths(self.dim), SIZE, _lengths(1)]

    def _parts(self, X: Tensor, *values: Tensor) -> list[tuple[Tensor, Tensor]]:
        lengths, size, fine = values
        return [(torch.ones_like(size), X / lengths.exp()), (size.exp(), X / fine.exp())]


class Peak(Term):
    """A bell with tilted axes, whose tails range from Gaussian to those of a low power."""

    @property
    def slots(self) -> list[Slot]:
        return [SIZE, *_ellipsoid(self.dim), Slot(1, 1e-12, 8.0, 0.5, 2.0), _lengths(1)]

    def _parts(self, X: Tensor, *values: Tensor) -> list[tuple[Tensor, Tensor]]:
        size, centre, rates, shears, tail, length = values
        u = _whitened(X, centre, rates, shears)
        log_shape = -(tail * u.square().sum(-1, keepdim=True) / 2).log1p() / tail
        return [((size + log_shape.clamp_min(FAINTEST)).exp(), u / length.exp())]


@dataclass(frozen=True)
class Pole(Term):
    """A power of the distance to a given corner, or to any point, as at the tip of a cone."""

    corner: tuple[int, ...] = ()

    @property
    def slots(self) -> list[Slot]:
        centre, *shape = _ellipsoid(self.dim)
        power = Slot(1, 0.05 - self.dim, 3.5, 0.4, 3.0)
        return [
            SIZE,
            centre._replace(size=self.dim - len(self.corner)),
            *shape,
            power,
            _lengths(self.dim),
        ]

    def _parts(self, X: Tensor, *values: Tensor) -> list[tuple[Tensor, Tensor]]:
        size, centre, rates, shears, power, lengths = values
        centre = X.new_tensor(self.corner) if self.corner else centre
        distance = _log_distance(_whitened(X, centre, rates - rates.mean(-1, True), shears))
        return [((size + power * distance).exp(), X / lengths.exp())]


class Face(Term):
    """A product of powers of the distances to the faces, the lower ones first."""

    @property
    def slots(self) -> list[Slot]:
        return [SIZE, Slot(2 * self.dim, -0.95, 3.5, 0.4, 2.0), _lengths(self.dim)]

    def _parts(self, X: Tensor, *values: Tensor) -> list[tuple[Tensor, Tensor]]:
        size, powers, lengths = values
        logs = torch.cat([X, 1 - X], -1).clamp_min(NEAREST).log()
        return [((size + (powers * logs).sum(-1, keepdim=True)).exp(), X / lengths.exp())]


class Wave(Term):
    """A plane wave, whose amplitude and phase may drift."""

    @property
    def slots(self) -> list[Slot]:
        return [SIZE, Slot(self.dim, -400.0, 400.0, 2.0, 100.0), _lengths(self.dim)]

    def _parts(self, X: Tensor, *values: Tensor) -> list[tuple[Tensor, Tensor]]:
        size, frequencies, lengths = values
        phase, z = ((X - 0.5) * frequencies).sum(-1, keepdim=True), X / lengths.exp()
        return [(size.exp() * phase.cos(), z), (size.exp() * phase.sin(), z)]


class Ridge(Term):
    """Any profile that changes fast in one direction, and slowly in the others."""

    @property
    def slots(self) -> list[Slot]:
        direction = Slot(self.dim, -2.0, 2.0, 0.1, 1.0)
        return [SIZE, direction, _lengths(1), _lengths(self.dim)]

    def _parts(self, X: Tensor, *values: Tensor) -> list[tuple[Tensor, Tensor]]:
        size, direction, length, lengths = values
        across = ((X - 0.5) * direction).sum(-1, keepdim=True) / direction.norm(
            dim=-1, keepdim=True
        )
        return [(size.exp(), torch.cat([across / length.exp(), X / lengths.exp()], -1))]


class Rings(Term):
    """Any profile that changes fast with a power of the distance to a point."""

    @property
    def slots(self) -> list[Slot]:
        centre, *shape = _ellipsoid(self.dim)
        power, scales = Slot(1, 0.5, 2.0, 0.3, 5.0, True), [_lengths(1), _lengths(self.dim)]
        return [SIZE, centre._replace(lower=-1.0, upper=2.0), *shape, power, *scales]

    def _parts(self, X: Tensor, *values: Tensor) -> list[tuple[Tensor, Tensor]]:
        size, centre, rates, shears, power, length, lengths = values
        u = _whitened(X, centre, rates - rates.mean(-1, True), shears)
        # Within a lengthscale of the centre the power gives way to the square, which is smooth.
        squares = u.square().sum(-1, keepdim=True) + (2 * length).exp()
        across = (power / 2 * squares.log() - length).exp()
        return [(size.exp(), torch.cat([across, X / lengths.exp()], -1))]


@dataclass(frozen=True)
class Front(Term):
    """A steep step across the zeros of a polynomial, and a GP that bends its profile."""

    degree: int

    @property
    def slots(self) -> list[Slot]:
        polynomial = Slot(len(exponents(self.dim, self.degree)), -math.inf, math.inf, 10.0, 20.0)
        return [SIZE, _lengths(self.dim), SIZE, _lengths(2), polynomial]

    def _parts(self, X: Tensor, *values: Tensor) -> list[tuple[Tensor, Tensor]]:
        size, lengths, bend, scales, coefficients = values
        level = (basis(X, self.degree) @ coefficients.mT).clamp(FAINTEST / 2, -FAINTEST / 2)
        step, (across, along) = level.tanh(), scales.exp().split(1, -1)
        z = torch.cat([level.asinh() / across, X / along], -1)
        return [(size.exp() * step, X / lengths.exp()), (bend.exp() / level.cosh().square(), z)]
