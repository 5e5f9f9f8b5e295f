"""Axis-aligned boxes."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

__all__ = ["Box"]


@dataclass(frozen=True, eq=False)
class Box:
    """A closed, axis-aligned box, or a batch of them.

    Attributes:
        lower: ``... x d`` lower corner.
        upper: ``... x d`` upper corner.
    """

    lower: Tensor
    upper: Tensor

    @classmethod
    def unit(cls, dim: int, device: torch.device) -> Box:
        """The float64 box ``[0, 1]^dim``."""
        lower = torch.zeros(dim, dtype=torch.float64, device=device)
        return cls(lower, lower + 1)

    @property
    def dim(self) -> int:
        """The number of axes."""
        return self.lower.shape[-1]

    @property
    def width(self) -> Tensor:
        """``... x d`` side lengths."""
        return self.upper - self.lower

    @property
    def volume(self) -> Tensor:
        """``...`` products of the side lengths."""
        return self.width.prod(-1)

    def to_unit(self, x: Tensor) -> Tensor:
        """Express ``... x n x d`` points in coordinates in which this box is ``[0, 1]^d``."""
        return (x - self.lower.unsqueeze(-2)) / self.width.unsqueeze(-2)

    def from_unit(self, x: Tensor) -> Tensor:
        """Undo `to_unit`. The coordinates 0 and 1 land exactly on the faces."""
        return torch.lerp(self.lower.unsqueeze(-2), self.upper.unsqueeze(-2), x)

    def contains(self, x: Tensor) -> Tensor:
        """Which of ``... x n x d`` points lie in the box or on its faces, as ``... x n``."""
        return ((x >= self.lower.unsqueeze(-2)) & (x <= self.upper.unsqueeze(-2))).all(-1)

    def split(self, axis: int, position: float) -> tuple[Box, Box]:
        """The parts below and above ``position`` along ``axis``."""
        upper, lower = self.upper.clone(), self.lower.clone()
        upper[..., axis] = position
        lower[..., axis] = position
        return Box(self.lower, upper), Box(lower, self.upper)
