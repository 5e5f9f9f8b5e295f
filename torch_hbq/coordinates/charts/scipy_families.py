"""Reading a `scipy.stats` distribution: a frozen one, or one of the newer random variables."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy import stats

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts.base import Chart
from torch_hbq.coordinates.charts.dependent import Simplex
from torch_hbq.coordinates.charts.derived import Truncated
from torch_hbq.coordinates.charts.discrete import chart_of_integers, chart_of_values
from torch_hbq.coordinates.charts.law import Factor
from torch_hbq.coordinates.charts.limits import Interval
from torch_hbq.coordinates.charts.scores import Gaussian, ScipyMarginals

__all__ = ["factor_of_scipy"]

NORMAL, DIRICHLET = type(stats.multivariate_normal(0.0)), type(stats.dirichlet([1.0, 1.0]))


def factor_of_scipy(item: Any) -> Factor | None:
    """The factor for one of SciPy's distributions, or None for anything else."""
    if isinstance(item, NORMAL):
        factor, failed = torch.linalg.cholesky_ex(torch.tensor(item.cov, dtype=torch.float64))
        if failed:
            raise ValueError("the covariance must be positive definite")
        return Factor("multivariate_normal", Gaussian(factor.new_tensor(item.mean), factor))
    if isinstance(item, DIRICHLET):
        return Factor("dirichlet", Simplex(torch.tensor(item.alpha, dtype=torch.float64)))
    family = getattr(item, "dist", item)
    if isinstance(family, (stats.rv_continuous, stats.rv_discrete)):
        if family is item and item.numargs:
            raise TypeError(f"it must be frozen: call {item.name}(...) with its parameters")
        if hasattr(family, "xk"):
            shift = item.support()[0] - family.xk[0]
            return Factor("rv_discrete", chart_of_values(family.xk + shift, family.pk, None))
        name, discrete = family.name, isinstance(family, stats.rv_discrete)
    elif hasattr(item, "iccdf") and not isinstance(item, type):
        name, discrete = type(item).__name__, _is_a(item, "DiscreteDistribution")
    else:
        return None
    return Factor(name, chart_of_integers(item) if discrete else _continuous(name, item))


def _is_a(item: Any, kind: str) -> bool:
    """SciPy does not export the classes of its random variables, so they are known by name."""
    return any(base.__name__ == kind for base in type(item).__mro__)


def _continuous(name: str, item: Any) -> Chart:
    lower, upper = item.support()
    if not np.all(lower < upper):
        raise ValueError(f"this {name} has an empty support; it needs valid parameters")
    chart = ScipyMarginals(item)
    if chart.box.lower.dim() > 1:
        raise ValueError("the parameters must be numbers or vectors")
    if name.lower() == "uniform":
        return Interval(Box(chart.box.lower, chart.box.upper), normalised=True)
    if _is_a(item, "TruncatedDistribution") and hasattr(item, "_dist"):
        # Its own CDF integrates the density numerically, which is slow near the ends.
        return Truncated(ScipyMarginals(item._dist), chart.box.lower, chart.box.upper)
    return chart
