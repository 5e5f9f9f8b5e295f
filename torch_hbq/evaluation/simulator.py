"""What integrands that live outside Python have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable

__all__ = ["Simulator", "SimulatorError"]


class SimulatorError(RuntimeError):
    """A simulator gave no value."""


class Simulator(ABC):
    """An integrand that takes one point at a time, whatever ``vectorized`` and ``numpy`` say."""

    @abstractmethod
    def __call__(self, point: Iterable[float]) -> list[float]:
        """The ``m`` values at ``d`` coordinates."""
