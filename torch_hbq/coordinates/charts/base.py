"""What a map from the unit cube provides, and several such maps side by side."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import accumulate

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box

__all__ = ["MAX_DIM", "Chart", "Product", "check_dim"]

MAX_DIM = 100
# Where in the cube a distribution is looked at, to check it and to describe it.
LANDMARKS = (0.375, 0.5, 0.5625)


def check_dim(name: str, dim: int) -> None:
    """Raise unless what is called ``name`` has a number of axes that a run can take."""
    if not 1 <= dim <= MAX_DIM:
        raise ValueError(f"{name} must have 1 to {MAX_DIM} dimensions, got {dim}")


class Chart(ABC):
    """A map from a cube of ``k`` axes to points of ``d`` columns, in float64 and differentiable.

    A fixed input is a column without an axis, and so is the last share of a Dirichlet distribution.
    The integral of ``f`` is ``volume`` times that of ``f(from_unit(u)) * exp(log_weight(u))`` over
    the unit cube.

    Attributes:
        box: The limits of the columns, which may be infinite.
        volume: The constant factor.
        separable: Whether each column depends on its own axis alone, and never falls along it.
    """

    box: Box
    volume: float = 1.0
    separable: bool = True

    @property
    def num_columns(self) -> int:
        """``d``, the number of coordinates in a point of the user's."""
        return self.box.dim

    @property
    def dim(self) -> int:
        """``k``, the number of the cube's axes."""
        return sum(axis is not None for axis in self.axes)

    @property
    def axes(self) -> list[int | None]:
        """For each column, its axis of the cube, if it has one."""
        return list(range(self.num_columns))

    @property
    def discrete(self) -> list[bool]:
        """For each column, whether it takes separate values, or just one."""
        return [False] * self.num_columns

    @property
    def truncated(self) -> list[bool]:
        """For each axis, whether the cube leaves out the far tails."""
        return [False] * self.dim

    @property
    def steps(self) -> list[Tensor | None]:
        """For each discrete axis, the rising places in ``(0, 1)`` at which its value changes."""
        return [None] * self.dim

    def variables(self, unit: Tensor) -> Tensor:
        """``n x k`` numbers, each of which rises with its own axis of the cube, and with no other.

        They are the user's coordinates where those do so, in steps if they are discrete. Others
        are the cube's own, or the fractions from which a Dirichlet's shares are made.
        """
        return self.from_unit(unit) if self.separable else unit

    @abstractmethod
    def from_unit(self, unit: Tensor) -> Tensor:
        """The ``n x d`` finite points for ``n x k`` points of the unit cube."""

    @abstractmethod
    def to_unit(self, X: Tensor) -> Tensor:
        """Undo `from_unit`. A continuous column's limits land on the faces, or beyond them."""

    @abstractmethod
    def log_weight(self, unit: Tensor) -> Tensor:
        """``n`` logarithms of the density times the Jacobian, without ``volume``."""

    def log_density(self, X: Tensor) -> Tensor:
        """``n`` log densities at ``n x d`` points, of the distribution that it carries, if any."""
        return X.new_zeros(len(X))

    def image(self, corners: Tensor) -> Tensor:
        """The ``2 x d`` corners of the smallest box around what a box of the cube stands for."""
        limits = torch.stack([self.box.lower, self.box.upper])
        return self.from_unit(corners).where((corners > 0) & (corners < 1), limits)

    def preimage(self, limits: Tensor) -> Tensor:
        """The ``2 x k`` corners of what lies within ``2 x d`` limits, these included.

        Unless the chart is separable, the limits must be those of `box`.
        """
        if self.separable:
            return self.to_unit(limits)
        return limits.new_tensor([[0.0], [1.0]]).expand(2, self.dim)

    def nearest(self, X: Tensor) -> Tensor:
        """The points of the support that stand for ``n x d`` points within the limits."""
        return X

    def landmarks(self) -> Tensor:
        """The ``3 x d`` points at `LANDMARKS` on the diagonal of the cube."""
        return self.from_unit(self.box.lower.new_tensor(LANDMARKS).unsqueeze(1).repeat(1, self.dim))

    def describe(self) -> str:
        """Numbers that tell it from others of its family. Journals hold this text."""
        return "through " + " ".join(f"{x:.10g}" for x in self.landmarks().mT.flatten().tolist())


class Product(Chart):
    """Charts of consecutive groups of axes."""

    def __init__(self, charts: Sequence[Chart]) -> None:
        self.charts = tuple(charts)
        self.box = Box(
            torch.cat([chart.box.lower for chart in charts]),
            torch.cat([chart.box.upper for chart in charts]),
        )
        self.volume = math.prod(chart.volume for chart in charts)
        self.separable = all(chart.separable for chart in charts)
        self._dims = [chart.dim for chart in charts]

    @property
    def axes(self) -> list[int | None]:
        pairs = zip(self.charts, accumulate(self._dims, initial=0), strict=False)
        return [None if k is None else first + k for chart, first in pairs for k in chart.axes]

    @property
    def dim(self) -> int:
        return sum(self._dims)

    @property
    def discrete(self) -> list[bool]:
        return [flag for chart in self.charts for flag in chart.discrete]

    @property
    def truncated(self) -> list[bool]:
        return [flag for chart in self.charts for flag in chart.truncated]

    @property
    def steps(self) -> list[Tensor | None]:
        return [steps for chart in self.charts for steps in chart.steps]

    def variables(self, unit: Tensor) -> Tensor:
        return torch.cat([chart.variables(own) for chart, own in self._unit_pieces(unit)], -1)

    def continuous(self) -> Product:
        """The chart of the continuous columns alone, of which there must be some."""
        return Product([chart for chart in self.charts if not any(chart.discrete)])

    def pieces(self, X: Tensor) -> Iterator[tuple[Chart, Tensor]]:
        """Each chart with its own columns of ``n x d`` points."""
        return zip(self.charts, X.split([chart.box.dim for chart in self.charts], -1), strict=True)

    def _unit_pieces(self, unit: Tensor) -> Iterator[tuple[Chart, Tensor]]:
        """Each chart with its own axes of ``n x k`` points of the cube."""
        return zip(self.charts, unit.split(self._dims, -1), strict=True)

    def from_unit(self, unit: Tensor) -> Tensor:
        return torch.cat([chart.from_unit(own) for chart, own in self._unit_pieces(unit)], -1)

    def to_unit(self, X: Tensor) -> Tensor:
        return torch.cat([chart.to_unit(own) for chart, own in self.pieces(X)], -1)

    def log_weight(self, unit: Tensor) -> Tensor:
        return torch.stack([chart.log_weight(own) for chart, own in self._unit_pieces(unit)]).sum(0)

    def log_density(self, X: Tensor) -> Tensor:
        return torch.stack([chart.log_density(own) for chart, own in self.pieces(X)]).sum(0)

    def image(self, corners: Tensor) -> Tensor:
        return torch.cat([chart.image(own) for chart, own in self._unit_pieces(corners)], -1)

    def preimage(self, limits: Tensor) -> Tensor:
        return torch.cat([chart.preimage(own) for chart, own in self.pieces(limits)], -1)

    def nearest(self, X: Tensor) -> Tensor:
        return torch.cat([chart.nearest(own) for chart, own in self.pieces(X)], -1)

    def describe(self) -> str:
        return " and ".join(chart.describe() for chart in self.charts)
