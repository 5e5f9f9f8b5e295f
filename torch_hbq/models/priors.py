"""Priors on a leaf's lengthscales, which are measured in widths of its own box.

The optimiser keeps its few variables on the host, so priors take and return NumPy arrays.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torch_hbq.support.validation import check_number

__all__ = ["AnchoredLogNormal", "LengthscalePrior", "PenalisedComplexity"]

Array = NDArray[np.float64]

# Lengthscales in box widths: from white noise to a function that is constant along the axis.
LOG_LENGTHSCALE_RANGE = (math.log(1e-3), math.log(1e4))


class LengthscalePrior(ABC):
    """A density of log lengthscales that is independent across axes."""

    @abstractmethod
    def log_density(self, log_lengthscale: Array, anchor: Array) -> tuple[Array, Array]:
        """The log density, up to a constant, and its derivative; both elementwise.

        Args:
            log_lengthscale: ``... x d`` values.
            anchor: The parent's log lengthscale (its mean over axes) in the same units.
        """


@dataclass(frozen=True)
class PenalisedComplexity(LengthscalePrior):
    """The prior of Fuglstad et al. (2019) on each axis; it shrinks towards a constant function.

    Attributes:
        threshold: A short lengthscale.
        probability: The prior probability of one that is shorter still.
    """

    threshold: float = 0.1
    probability: float = 0.025

    def __post_init__(self) -> None:
        check_number("threshold", self.threshold, above=0)
        check_number("probability", self.probability, above=0, below=1)

    def log_density(self, log_lengthscale: Array, anchor: Array) -> tuple[Array, Array]:
        rate = -math.log(self.probability) * math.sqrt(self.threshold)
        penalty = rate * np.exp(-log_lengthscale / 2)
        return -log_lengthscale / 2 - penalty, (penalty - 1) / 2


@dataclass(frozen=True)
class AnchoredLogNormal(LengthscalePrior):
    """A log-normal prior around the geometric mean of the parent's lengthscales.

    Attributes:
        std: The standard deviation of the log lengthscale.
    """

    std: float = 1.0

    def __post_init__(self) -> None:
        check_number("std", self.std, above=0)

    def log_density(self, log_lengthscale: Array, anchor: Array) -> tuple[Array, Array]:
        z = (log_lengthscale - anchor) / self.std
        return -(z**2) / 2, -z / self.std
