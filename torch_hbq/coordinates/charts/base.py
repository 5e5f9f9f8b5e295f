"""What a map from the unit cube provides, and several such maps side by side."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box

__all__ = ["MAX_DIM", "Chart", "Product", "check_dim"]

MAX_DIM = 20


def check_dim(name: str, dim: int) -> None:
    """Raise unless what is called ``name`` has a number of axes that a run can take."""
    if not 1 <= dim <= MAX_DIM:
        raise ValueError(f"{name} must have 1 to {MAX_DIM} dimensions, got {dim}")


class Chart(ABC):
    """A change of variables on ``k`` axes, in float64 and differentiable in the points.

    The integral of ``f`` is ``volume`` times that of ``f(from_unit(u)) * exp(log_weight(u))`` over
    the unit cube.

    Attributes:
        box: The limits, which may be infinite.
        volume: The constant factor.
        separable: Whether each coordinate rises with its own unit coordinate, and with no other.
    """

    box: Box
    volume: float = 1.0
    separable: bool = True

    @property
    def truncated(self) -> list[bool]:
        """For each axis, whether the cube leaves out the far tails."""
        return [False] * self.box.dim

    @property
    def steps(self) -> list[Tensor | None]:
        """For each discrete axis, the rising places in ``(0, 1)`` at which its value changes."""
        return [None] * len(self.truncated)

    def variables(self, unit: Tensor) -> Tensor:
        """``n x k`` numbers, each of which rises with its own axis of the cube, and with no other.

        They are the user's coordinates where those do so, and else the cube's own.
        """
        return self.from_unit(unit) if self.separable else unit

    @abstractmethod
    def from_unit(self, unit: Tensor) -> Tensor:
        """The ``n x k`` finite points for ``n x k`` points of the unit cube."""

    @abstractmethod
    def to_unit(self, X: Tensor) -> Tensor:
        """Undo `from_unit`. The limits themselves land on the cube's faces, or beyond them."""

    @abstractmethod
    def log_weight(self, unit: Tensor) -> Tensor:
        """``n`` logarithms of the density times the Jacobian, without ``volume``."""

    def log_density(self, X: Tensor) -> Tensor:
        """``n`` log densities at ``n x k`` points, of the distribution that it carries, if any."""
        return X.new_zeros(len(X))

    def image(self, corners: Tensor) -> Tensor:
        """The ``2 x k`` corners of the smallest box around what a box of the cube stands for."""
        limits = torch.stack([self.box.lower, self.box.upper])
        return self.from_unit(corners).where((corners > 0) & (corners < 1), limits)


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

    @property
    def truncated(self) -> list[bool]:
        return [flag for chart in self.charts for flag in chart.truncated]

    @property
    def steps(self) -> list[Tensor | None]:
        return [steps for chart in self.charts for steps in chart.steps]

    def variables(self, unit: Tensor) -> Tensor:
        return torch.cat([chart.variables(own) for chart, own in self.pieces(unit)], -1)

    def pieces(self, X: Tensor) -> Iterator[tuple[Chart, Tensor]]:
        """Each chart with its own columns of ``n x k`` points."""
        return zip(self.charts, X.split([chart.box.dim for chart in self.charts], -1), strict=True)

    def from_unit(self, unit: Tensor) -> Tensor:
        return torch.cat([chart.from_unit(own) for chart, own in self.pieces(unit)], -1)

    def to_unit(self, X: Tensor) -> Tensor:
        return torch.cat([chart.to_unit(own) for chart, own in self.pieces(X)], -1)

    def log_weight(self, unit: Tensor) -> Tensor:
        return torch.stack([chart.log_weight(own) for chart, own in self.pieces(unit)]).sum(0)

    def log_density(self, X: Tensor) -> Tensor:
        return torch.stack([chart.log_density(own) for chart, own in self.pieces(X)]).sum(0)

    def image(self, corners: Tensor) -> Tensor:
        return torch.cat([chart.image(own) for chart, own in self.pieces(corners)], -1)
