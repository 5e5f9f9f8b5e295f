"""A simulator with uncertain inputs, and its true answers from long quasi-Monte Carlo runs."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats

__all__ = ["LEVEL", "Answers", "Array", "Model", "between", "gumbel", "lognormal", "sobol_points"]

Array = NDArray[np.float64]

LEVEL = 0.99  # of the quantile
# A reference is the average of this many scrambled Sobol sequences, whose seeds no trial uses.
REPLICATES, FIRST_SEED = 8, 10**6
# The indices take this share of the points, since they cost an evaluation for each input.
INDEX_SHARE = 8


class Answers(NamedTuple):
    """An output's mean, its quantile at `LEVEL`, and its ``d`` first-order and total indices."""

    mean: Array
    quantile: Array
    first_order: Array
    total: Array


@dataclass(frozen=True, eq=False)
class Model:
    """A function of one array for each input, the inputs' laws, and a reference's length."""

    function: Callable[..., Array]
    inputs: Mapping[str, Any]
    reference_size: int = 2**18

    @property
    def dim(self) -> int:
        return len(self.inputs)

    def __call__(self, x: Array) -> Array:
        return self.function(*x.T)

    def from_unit(self, unit: Array) -> Array:
        columns = zip(self.inputs.values(), unit.T, strict=True)
        return np.stack([law.ppf(column) for law, column in columns]).T

    @cached_property
    def spread(self) -> float:
        """The output's standard deviation, which is the unit of all errors but the indices'."""
        size = self.reference_size // INDEX_SHARE
        return float(self(self.from_unit(sobol_points(self.dim, size, FIRST_SEED))).std())

    @cached_property
    def reference(self) -> tuple[Answers, Answers]:
        """The true answers, and their standard errors."""
        replicates = (self._replicate(FIRST_SEED + k) for k in range(REPLICATES))
        columns = [np.array(each) for each in zip(*replicates, strict=True)]
        errors = (each.std(0, ddof=1) / math.sqrt(REPLICATES) for each in columns)
        return Answers(*(each.mean(0) for each in columns)), Answers(*errors)

    def _replicate(self, seed: int) -> Answers:
        values = self(self.from_unit(sobol_points(self.dim, self.reference_size, seed)))
        unit = sobol_points(2 * self.dim, self.reference_size // INDEX_SHARE, seed)
        own, other = self.from_unit(unit[:, ::2]), self.from_unit(unit[:, 1::2])
        mixed = np.array([self(np.where(axis, other, own)) for axis in np.eye(self.dim) > 0])
        changes = mixed - self(own)
        first = (changes * (self(other) - values.mean())).mean(1) / values.var()
        total = np.square(changes).mean(1) / 2 / values.var()
        return Answers(np.array(values.mean()), np.array(np.quantile(values, LEVEL)), first, total)


def sobol_points(dim: int, size: int, seed: int) -> Array:
    """``size x dim`` scrambled Sobol points, off the faces of the unit cube."""
    engine = stats.qmc.Sobol(dim, seed=seed)
    with warnings.catch_warnings(action="ignore"):  # a budget need not be a power of two
        return engine.random(size) + 2.0 ** -(engine.bits + 1)


def between(low: float, high: float) -> Any:
    return stats.uniform(low, high - low)


def lognormal(mean: float, std: float) -> Any:
    ratio = 1 + (std / mean) ** 2
    return stats.lognorm(math.sqrt(math.log(ratio)), scale=mean / math.sqrt(ratio))


def gumbel(mean: float, std: float) -> Any:
    scale = std * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)
