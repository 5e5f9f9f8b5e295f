"""What integrands that live outside Python have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable

__all__ = ["MismatchError", "Simulator", "SimulatorError", "UnavailableError"]


class SimulatorError(RuntimeError):
    """A simulator gave no value."""


class UnavailableError(SimulatorError):
    """A simulator could not be run, or was interrupted. That is not the point's fault."""


class MismatchError(UnavailableError, ValueError):
    """A simulator takes other coordinates than the run has."""


class Simulator(ABC):
    """An integrand that takes one point at a time, whatever ``vectorized`` and ``numpy`` say."""

    @abstractmethod
    def __call__(self, point: Iterable[float]) -> list[float]:
        """The ``m`` values at ``d`` coordinates."""

    @abstractmethod
    def describe(self) -> str:
        """What a journal notes, so that a run can tell if its values came from another."""
