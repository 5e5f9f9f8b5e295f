"""A distribution as a run needs it: its chart, its names, and the graph of its parameters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import TypeAlias

import torch
from torch import Tensor
from torch import distributions as td

from torch_hbq.coordinates.charts.base import Chart, Product

__all__ = ["Columns", "Factor", "Law"]

# For each name its column, its columns, or the names within it.
Columns: TypeAlias = Mapping[str, "int | slice | Columns"]


@dataclass(frozen=True, eq=False)
class Factor:
    """One distribution of a list.

    Attributes:
        name: The name of its family.
        chart: Its chart.
        tracked: The torch distribution, if autograd follows any of its parameters.
        columns: The names of its own columns, if it has any.
        home: The device of its parameters, if they had to leave it for want of float64.
    """

    name: str
    chart: Chart
    tracked: td.Distribution | None = None
    columns: Columns = field(default_factory=dict)
    home: torch.device | None = None

    def limits(self) -> Tensor:
        """The ``2 x k`` ends of the support, with their graph."""
        if isinstance(self.tracked, td.Uniform):
            return torch.stack([self.tracked.low, self.tracked.high]).reshape(2, -1)
        return torch.stack([self.chart.box.lower, self.chart.box.upper])


class Law:
    """Independent factors side by side.

    Attributes:
        factors: The factors.
        chart: The map onto their distribution from the unit cube.
        limits: The ``2 x d`` ends of its support, with their graph.
        columns: If it was given as a dict, what each name stands for.
        given: What the user passed.
    """

    given: object = None

    def __init__(self, factors: Sequence[Factor], columns: Columns) -> None:
        self.factors, self.columns = factors, columns
        self.chart = Product([factor.chart for factor in factors])
        self.home = next((factor.home for factor in factors if factor.home), None)
        self.limits = torch.cat([factor.limits() for factor in factors], -1)

    @classmethod
    def named(cls, factors: Sequence[Factor], names: Sequence[str]) -> Law:
        """The law with a name for each factor, or for none."""
        firsts = accumulate((factor.chart.num_columns for factor in factors), initial=0)
        columns = {
            name: _shifted(factor.columns or _span(factor.chart.num_columns), first)
            for name, factor, first in zip(names, factors, firsts, strict=False)
        }
        return cls(factors, columns)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each column, or none."""
        return tuple(_names(self.columns, ""))

    def log_tracked_density(self, X: Tensor) -> Tensor:
        """``n`` log densities at ``n x d`` points, without the factors that have no graph."""
        total = X.new_zeros(len(X))
        for factor, (_, own) in zip(self.factors, self.chart.pieces(X), strict=True):
            if factor.tracked is not None:
                terms = factor.tracked.log_prob(own)
                total = total + (terms if factor.tracked.event_shape else terms.sum(-1))
        return total

    def __str__(self) -> str:
        """The families and some of their numbers, which tell distributions apart in a journal."""
        return ", ".join(f"{factor.name} {factor.chart.describe()}" for factor in self.factors)


def _span(count: int) -> int | slice:
    return 0 if count == 1 else slice(0, count)


def _shifted(place: int | slice | Columns, by: int) -> int | slice | Columns:
    if isinstance(place, int):
        return place + by
    if isinstance(place, slice):
        return slice(place.start + by, place.stop + by)
    return {name: _shifted(inner, by) for name, inner in place.items()}


def _names(columns: Columns, prefix: str) -> Iterator[str]:
    for name, place in columns.items():
        if isinstance(place, int):
            yield prefix + name
        elif isinstance(place, slice):
            yield from (f"{prefix}{name}[{k}]" for k in range(place.stop - place.start))
        else:
            yield from _names(place, f"{prefix}{name}.")
