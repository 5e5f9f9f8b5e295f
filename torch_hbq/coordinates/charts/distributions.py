"""Reading what users pass as a distribution: from torch, from SciPy, or a list of marginals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch import distributions as td

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts.base import Chart, Product, check_dim
from torch_hbq.coordinates.charts.limits import Interval
from torch_hbq.coordinates.charts.scores import Gaussian, ScipyMarginals
from torch_hbq.coordinates.charts.torch_families import (
    chart_of_torch,
    has_moving_support,
    in_float64,
    tensors_of,
)

__all__ = ["Law", "read_distribution"]

# Where in the cube a distribution is looked at, to check it and to describe it.
LANDMARKS = (0.375, 0.5, 0.5625)
SCIPY_NORMAL = type(stats.multivariate_normal(0.0))


@dataclass(frozen=True, eq=False)
class _Factor:
    """One distribution of a list.

    Attributes:
        name: The name of its family.
        chart: Its chart.
        tracked: The torch distribution, if autograd follows any of its parameters.
    """

    name: str
    chart: Chart
    tracked: td.Distribution | None = None

    def landmarks(self) -> Tensor:
        """The ``3 x k`` points at `LANDMARKS` on the diagonal of the cube."""
        lower = self.chart.box.lower
        return self.chart.from_unit(lower.new_tensor(LANDMARKS).outer(torch.ones_like(lower)))

    def limits(self) -> Tensor:
        """The ``2 x k`` ends of the support, with their graph."""
        if isinstance(self.tracked, td.Uniform):
            return torch.stack([self.tracked.low, self.tracked.high]).reshape(2, -1)
        return torch.stack([self.chart.box.lower, self.chart.box.upper])


class Law:
    """A probability distribution, as a run needs it.

    Attributes:
        chart: The map onto it from the unit cube.
        limits: The ``2 x d`` ends of its support, with their graph.
        columns: If it was given as a dict, the axis or the axes that each name stands for.
    """

    def __init__(self, factors: list[_Factor], names: Sequence[str] = ()) -> None:
        self._factors = factors
        ends = [0, *accumulate(factor.chart.box.dim for factor in factors)]
        self.columns: dict[str, int | slice] = {
            name: first if last == first + 1 else slice(first, last)
            for name, first, last in zip(names, ends, ends[1:], strict=False)
        }
        self.chart = Product([factor.chart for factor in factors])
        self.limits = torch.cat([factor.limits() for factor in factors], -1)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each axis, or none."""
        names = []
        for name, place in self.columns.items():
            if isinstance(place, int):
                names.append(name)
            else:
                names += [f"{name}[{k}]" for k in range(place.stop - place.start)]
        return tuple(names)

    def log_tracked_density(self, X: Tensor) -> Tensor:
        """``n`` log densities at ``n x d`` points, without the factors that have no graph."""
        total = X.new_zeros(len(X))
        for factor, (_, own) in zip(self._factors, self.chart.pieces(X), strict=True):
            if factor.tracked is not None:
                terms = factor.tracked.log_prob(own)
                total = total + (terms if factor.tracked.event_shape else terms.sum(-1))
        return total

    def __str__(self) -> str:
        """The families and some quantiles, which tell distributions apart in a journal."""
        return ", ".join(
            f"{factor.name} through "
            + " ".join(f"{x:.10g}" for x in factor.landmarks().mT.flatten().tolist())
            for factor in self._factors
        )


def read_distribution(name: str, value: Any) -> Law:
    """Check the argument called ``name``, and make a `Law` of it."""
    names = list(value) if isinstance(value, Mapping) else []
    if not all(isinstance(each, str) for each in names):
        raise TypeError(f"the keys of {name} must be strings, got {names!r:.80}")
    value = list(value.values()) if isinstance(value, Mapping) else value
    items = list(value) if isinstance(value, (list, tuple)) else [value]
    if not items:
        raise ValueError(f"{name} must hold at least one distribution, got an empty list or dict")
    factors = [_factor(name, item) for item in items]
    check_dim(name, sum(factor.chart.box.dim for factor in factors))
    for factor in factors:
        points = factor.landmarks()
        if not points.isfinite().all() or (
            factor.chart.separable and (points.diff(dim=0) <= 0).any()
        ):
            raise ValueError(
                f"{name} must be continuous, with valid parameters, but the quantiles of this "
                f"{factor.name} are not finite and rising: {points.mT.tolist()}"
            )
    if len(devices := {str(factor.chart.box.lower.device) for factor in factors}) > 1:
        raise ValueError(f"the parts of {name} are on different devices: {sorted(devices)}")
    return Law(factors, names)


def _factor(name: str, item: Any) -> _Factor:
    if isinstance(item, td.Distribution):
        return _from_torch(item)
    if isinstance(item, SCIPY_NORMAL):
        factor, failed = torch.linalg.cholesky_ex(torch.tensor(item.cov, dtype=torch.float64))
        if failed:
            raise ValueError(f"the covariance of {name} must be positive definite")
        return _Factor("multivariate_normal", Gaussian(factor.new_tensor(item.mean), factor))
    family = getattr(item, "dist", item)
    if isinstance(family, stats.rv_discrete) or _is_discrete_variable(item):
        raise TypeError(f"{name} must be continuous; sum over the values of a discrete one")
    if isinstance(family, stats.rv_continuous):
        if family is item and item.numargs:
            raise TypeError(f"{name} must be frozen: call {item.name}(...) with its parameters")
        return _from_scipy(name, family.name, item)
    if hasattr(item, "iccdf") and not isinstance(item, type):
        return _from_scipy(name, type(item).__name__, item)
    raise TypeError(
        f"{name} must be a torch.distributions object, a frozen scipy.stats distribution of one "
        f"variable or a multivariate normal, or a list or dict of these, got {item!r:.80}"
    )


def _is_discrete_variable(item: Any) -> bool:
    """Whether one of SciPy's newer random variables has an atom at its median."""
    is_variable = hasattr(item, "iccdf") and hasattr(item, "pmf") and not isinstance(item, type)
    return is_variable and bool(np.any(item.pmf(item.median()) > 0))


def _from_scipy(name: str, family: str, item: Any) -> _Factor:
    chart: Chart = ScipyMarginals(item)
    if chart.box.lower.dim() > 1:
        raise ValueError(f"the parameters of {name} must be numbers or vectors")
    if family.lower() == "uniform":
        chart = Interval(Box(chart.box.lower, chart.box.upper), normalised=True)
    return _Factor(family, chart)


def _from_torch(item: td.Distribution) -> _Factor:
    while isinstance(item, td.Independent):
        item = item.base_dist
    item, family = in_float64(item), type(item).__name__
    chart = chart_of_torch(item)
    if not (torch.is_grad_enabled() and any(each.requires_grad for each in tensors_of(item))):
        return _Factor(family, chart)
    if has_moving_support(item) and not isinstance(item, td.Uniform):
        raise ValueError(
            f"there is no gradient in the parameters of a {family}, whose support may move with "
            "them; detach them, or transform a fixed distribution's points in the integrand"
        )
    return _Factor(family, chart, item)
