"""Charts for inputs that take one value, or a countable number of them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts.base import Chart, Product
from torch_hbq.coordinates.charts.scores import REACH, ScoreChart, probability, score_of_tails
from torch_hbq.support.devices import cumsum

__all__ = ["Discrete", "Fixed", "chart_of_integers", "chart_of_values"]

# In normal scores, the narrowest cell in which float64 still has room for a middle.
LEAST_WIDTH = 1e-13
# A distribution on the integers is tabulated this far on each side of its median, at most.
MOST_OFFSET = 2**19
# The probability that such a table aims to leave out, and the most that it may.
NEGLIGIBLE, MOST_LEFT_OUT = 1e-18, 1e-9


class Fixed(Chart):
    """One column with one value. It has no axis in the cube."""

    def __init__(self, value: Tensor) -> None:
        self.values, self.masses = value.reshape(1), value.new_ones(1)
        self.box = Box(self.values, self.values)

    @property
    def axes(self) -> list[int | None]:
        return [None]

    @property
    def discrete(self) -> list[bool]:
        return [True]

    def variables(self, unit: Tensor) -> Tensor:
        return unit

    def from_unit(self, unit: Tensor) -> Tensor:
        return self.box.lower.expand(*unit.shape[:-1], 1)

    def to_unit(self, X: Tensor) -> Tensor:
        return X[..., :0]

    def nearest(self, X: Tensor) -> Tensor:
        return self.from_unit(X)

    def log_weight(self, unit: Tensor) -> Tensor:
        return unit.new_zeros(unit.shape[:-1])

    def image(self, corners: Tensor) -> Tensor:
        return self.from_unit(corners)

    def describe(self) -> str:
        return f"at {float(self.box.lower)!r}"


class Discrete(ScoreChart):
    """One axis on which each value has a cell of scores, whose probability is that of the value.

    A value that is too improbable for a cell of its own within the reach shares a neighbour's.

    Args:
        values: ``m`` rising values.
        masses: Their ``m`` positive probabilities.
        box: The ends of the support. Beyond the values, it goes on in steps of one.
    """

    def __init__(self, values: Tensor, masses: Tensor, box: Box) -> None:
        self.box, self.values, self.masses = box, values, masses
        none = masses.new_zeros(1)
        below = torch.cat([none, cumsum(masses, 0)])
        above = torch.cat([cumsum(masses.flip(0), 0).flip(0), none])
        edges = score_of_tails(below, above)
        middles = score_of_tails(below[:-1] + masses / 2, above[1:] + masses / 2)
        own = (middles.abs() < REACH) & (edges.diff() > LEAST_WIDTH)
        self._cells, inner = values[own], edges[1:][own][:-1]
        self._edges = z = torch.cat([none - REACH, inner, none + REACH])
        tails = ((p[1:] + p[:-1]) / 2 for p in (probability(z), probability(-z)))
        self._middles, self._steps = score_of_tails(*tails), (inner / REACH + 1) / 2

    @property
    def discrete(self) -> list[bool]:
        return [True]

    @property
    def steps(self) -> list[Tensor | None]:
        return [self._steps]

    def point(self, z: Tensor) -> Tensor:
        return self._cells[torch.bucketize(z.detach().contiguous(), self._edges[1:-1])]

    def score(self, X: Tensor) -> Tensor:
        X = self.nearest(X)
        z = self._middles[torch.bucketize(X, self._cells[:-1])]
        return z.masked_fill(self._cells[0] > X, -REACH).masked_fill(self._cells[-1] < X, REACH)

    def nearest(self, X: Tensor) -> Tensor:
        X = X.detach().clamp(self.box.lower, self.box.upper)
        listed = self.values[self._place(X)]
        beyond = (self.values[0] > X) | (self.values[-1] < X)
        return listed + (X - listed).round().where(beyond, 0.0)

    def _place(self, X: Tensor) -> Tensor:
        """For each point, the place of the nearest among the values."""
        return torch.bucketize(X.contiguous(), (self.values[1:] + self.values[:-1]) / 2)

    def log_density(self, X: Tensor) -> Tensor:
        X = self.nearest(X)[:, 0]
        place = self._place(X)
        return self.masses[place].log().where(self.values[place] == X, -math.inf)

    def image(self, corners: Tensor) -> Tensor:
        steps = self._steps
        places = torch.stack([(steps <= corners[0]).sum(), (steps < corners[1]).sum()])
        limits = torch.stack([self.box.lower, self.box.upper])
        return self._cells[places, None].where((corners > 0) & (corners < 1), limits)

    def preimage(self, limits: Tensor) -> Tensor:
        places = torch.stack([(self._cells < limits[0]).sum(), (self._cells <= limits[1]).sum()])
        return (self._edges[places, None] / REACH + 1) / 2

    def describe(self) -> str:
        # Quantiles would not do: they stay the same under a small change of the probabilities.
        x = self.values
        means = torch.stack([x, x.square(), x.cos()]) @ self.masses
        return "with the moments " + " ".join(f"{mean:.10g}" for mean in means.tolist())


def chart_of_values(
    values: NDArray[Any],
    masses: NDArray[Any],
    device: torch.device | None,
    ends: tuple[float, float] | None = None,
) -> Chart:
    """The chart of ``m`` values, in any order and with repeats, that have ``m`` probabilities."""
    if not (np.isfinite(values).all() and (masses >= 0).all() and 0 < masses.sum() < math.inf):
        raise ValueError(
            "a discrete distribution needs finite values, and probabilities that are not "
            "negative and not all zero"
        )
    values, places = np.unique(values[masses > 0], return_inverse=True)
    masses = np.bincount(places, masses[masses > 0]) / masses.sum()
    x, p, box = (
        torch.tensor(each, dtype=torch.float64, device=device)
        for each in (values, masses, ends or values[[0, -1]])
    )
    return Fixed(x) if len(x) == 1 else Discrete(x, p, Box(box[:1], box[1:]))


def chart_of_integers(distribution: Any, device: torch.device | None = None) -> Chart:
    """The chart of a SciPy distribution on whole steps, whose parameters may be vectors."""
    with np.errstate(all="ignore"):
        median = np.atleast_1d(distribution.median())
    if median.ndim > 1:
        raise ValueError("the parameters of a discrete distribution must be numbers or vectors")
    if not np.isfinite(median).all():
        raise ValueError("a discrete distribution has an empty support, or invalid parameters")
    lower, upper = (np.broadcast_to(end, median.shape) for end in distribution.support())
    above = getattr(distribution, "sf", None) or distribution.ccdf
    offset = 64
    while True:
        values = median + np.arange(-offset, offset + 1.0)[:, None]
        masses = distribution.pmf(values)
        left_out = np.max(distribution.cdf(values[0] - 1) + above(values[-1]))
        if offset >= MOST_OFFSET or (
            left_out < MOST_LEFT_OUT and masses[[0, -1]].max() * offset < NEGLIGIBLE
        ):
            break
        offset *= 2
    if not left_out < MOST_LEFT_OUT:
        raise ValueError(
            f"a discrete distribution may spread over {2 * MOST_OFFSET:,} values at most; use a "
            "continuous one, and round in the function"
        )
    if not np.allclose(masses.sum(0), 1, rtol=1e-4):
        raise ValueError("a discrete distribution must lie on the integers, or list its values")
    columns = zip(values.T, masses.T, zip(lower, upper, strict=True), strict=True)
    return Product([chart_of_values(x, p, device, ends) for x, p, ends in columns])
