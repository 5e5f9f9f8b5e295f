"""Polynomials of a limited total degree on the unit cube, from which learnt shapes are made."""

from __future__ import annotations

from functools import cache, reduce
from itertools import product
from operator import mul
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_hbq.models.priors import Array

__all__ = ["basis", "exponents"]

Points = TypeVar("Points", Array, Tensor)

# Each further degree is expected to be smaller by this factor.
DECAY = 0.6


@cache
def exponents(dim: int, degree: int) -> Array:
    """The ``m x d`` degrees of the basis on each axis. Those of a lower degree come first."""
    rows = (row for row in product(range(degree + 1), repeat=dim) if sum(row) <= degree)
    return np.array(sorted(rows, key=sum))


def basis(X: Points, degree: int) -> Points:
    """``... x m`` Chebyshev products at ``... x d`` points, scaled for standard normal factors."""
    xp: Any = torch if isinstance(X, Tensor) else np
    powers, t = exponents(X.shape[-1], degree), DECAY * (2 * xp.moveaxis(X, -1, 0) - 1)
    rows = [xp.ones_like(t), t]
    while len(rows) <= degree:
        rows.append(2 * t * rows[-1] - DECAY**2 * rows[-2])
    table = xp.stack(rows, 1)
    values = reduce(
        mul, (own[column] for own, column in zip(table, powers.T.tolist(), strict=True))
    )
    return xp.moveaxis(values, 0, -1)
