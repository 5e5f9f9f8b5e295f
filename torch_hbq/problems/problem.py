"""The `Problem` record, and the pieces that every family is built from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Problem:
    """An integrand over a box, with the value of its integral.

    Attributes:
        name: The family that the problem belongs to.
        f: Maps ``n x d`` points to ``n`` float64 values on the same device. It can be pickled.
        lower: The ``d`` lower limits, in float64 on the CPU.
        upper: The ``d`` upper limits.
        integral: The reference value.
    """

    name: str
    f: Callable[[Tensor], Tensor]
    lower: Tensor
    upper: Tensor
    integral: float

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self.lower)


class Formula:
    """A module-level function with its parameters bound, which follow the device of the points.

    Unlike a closure it can be pickled, and so sent to worker processes.
    """

    def __init__(self, function: Callable[..., Tensor], **parameters: ArrayLike) -> None:
        self.function = function
        self.parameters = {name: as_tensor(value) for name, value in parameters.items()}

    def __call__(self, x: Tensor) -> Tensor:
        """Evaluate at ``n x d`` points, in float64."""
        parameters = {name: value.to(x.device) for name, value in self.parameters.items()}
        return self.function(x.double(), **parameters)


def as_tensor(values: ArrayLike) -> Tensor:
    """Copy ``values`` to a float64 tensor on the CPU, whatever torch's defaults are."""
    return torch.from_numpy(np.array(values, dtype=np.float64))


def on_unit_cube(name: str, dim: int, f: Formula, integral: float) -> Problem:
    """A problem on ``[0, 1]^dim``, named as in ``cusp_1d``."""
    lower, upper = as_tensor(np.zeros(dim)), as_tensor(np.ones(dim))
    return Problem(f"{name}_{dim}d", f, lower, upper, float(integral))


def tabulated(name: str, values: np.ndarray) -> Problem:
    """The linear interpolant of ``values`` on an even grid that spans ``[0, 1]``."""
    integral = (values[1:] + values[:-1]).mean() / 2
    return on_unit_cube(name, 1, Formula(_interpolate, values=values), integral)


def _interpolate(x: Tensor, values: Tensor) -> Tensor:
    position = x[..., 0] * (len(values) - 1)
    cell = position.long().clamp(0, len(values) - 2)
    return torch.lerp(values[cell], values[cell + 1], position - cell)


def random_stream(seed: int) -> np.random.Generator:
    """The generator that draws the parameters of instance ``seed``."""
    # A child stream, or a Monte Carlo rule with the same seed would put a point on the peak.
    return np.random.default_rng(seed).spawn(1)[0]
