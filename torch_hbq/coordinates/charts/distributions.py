"""Reading what users pass as inputs: distributions and numbers, alone or in a list or a dict."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from torch_hbq.coordinates.charts.base import check_dim
from torch_hbq.coordinates.charts.dependent import Copula
from torch_hbq.coordinates.charts.discrete import Fixed
from torch_hbq.coordinates.charts.law import Factor, Law
from torch_hbq.coordinates.charts.scipy_families import factor_of_scipy
from torch_hbq.coordinates.charts.torch_families import factor_of_torch
from torch_hbq.support.autodiff import is_tracked, untracked
from torch_hbq.support.devices import algebra_device

__all__ = ["GaussianCopula", "read_distribution", "read_factor"]

# A correlation matrix may be this far from symmetry and a unit diagonal, as one in float32 is.
CORRELATION_TOLERANCE = 1e-6


class GaussianCopula:
    """Inputs that each have their own distribution, and whose normal scores are correlated.

    It stands wherever a distribution does: alone, or as an entry of a list or a dict.

    Example:
        >>> marginals = {"wind": stats.weibull_min(2, scale=9), "wave": stats.lognorm(0.4)}
        >>> sea = GaussianCopula(marginals, [[1, 0.7], [0.7, 1]])

    Args:
        marginals: A list or a dict of ``k`` continuous distributions.
        correlation: The ``k x k`` correlation matrix of the scores ``Phi^-1(F(x))``. For a rank
            correlation ``r`` of Spearman's, that is ``2 sin(pi r / 6)``.

    Raises:
        ValueError: If a marginal is not continuous, or the matrix is not a correlation matrix.
    """

    def __init__(self, marginals: Sequence[Any] | Mapping[str, Any], correlation: Any) -> None:
        law = _read("marginals", marginals)
        matrix = _checked_correlation(correlation, law.chart.num_columns).to(law.limits.device)
        tracked = any(factor.tracked is not None for factor in law.factors)
        if tracked or is_tracked(matrix):
            raise ValueError("there is no gradient in the parameters of a copula; detach them")
        chart = Copula([factor.chart for factor in law.factors], matrix.detach())
        self._factor = Factor("GaussianCopula", chart, columns=law.columns)
        self._shown = f"GaussianCopula({marginals!r}, {matrix.tolist()})"

    def __repr__(self) -> str:
        return self._shown


def _checked_correlation(correlation: Any, size: int) -> Tensor:
    try:
        given = correlation if isinstance(correlation, Tensor) else np.array(correlation, float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"correlation must be a matrix of numbers, got {correlation!r:.80}"
        ) from error
    matrix = torch.as_tensor(given, dtype=torch.float64)
    if matrix.shape != (size, size):
        raise ValueError(
            f"correlation must have shape ({size}, {size}), with a row for each marginal, got "
            f"{tuple(matrix.shape)}"
        )
    exact = ((matrix + matrix.mT) / 2).fill_diagonal_(1.0)
    rules = {
        "hold finite numbers": matrix.isfinite().all(),
        "be symmetric": (matrix - matrix.mT).abs().max() < CORRELATION_TOLERANCE,
        "have ones on its diagonal": (matrix.diagonal() - 1).abs().max() < CORRELATION_TOLERANCE,
        "be positive definite": torch.linalg.cholesky_ex(exact).info == 0,
    }
    for rule, holds in rules.items():
        if not holds:
            raise ValueError(f"correlation must {rule}, got {matrix.tolist()!s:.200}")
    return exact


def read_distribution(name: str, value: Any) -> Law:
    """Check the argument called ``name``, and make a `Law` of it."""
    law = _read(name, value)
    if not law.chart.dim:
        raise ValueError(
            f"every input of {name} is fixed, so there is nothing to integrate; call the function "
            f"at {law.limits[0].tolist()}, or give an input a distribution"
        )
    check_dim(name, law.chart.dim)
    law.given = value
    return law


def _read(name: str, value: Any) -> Law:
    if not isinstance(value, (Mapping, list, tuple)):
        factor = read_factor(name, value)
        return Law([factor], factor.columns)
    names = list(value) if isinstance(value, Mapping) else []
    if not all(isinstance(each, str) for each in names):
        raise TypeError(f"the keys of {name} must be strings, got {names!r:.80}")
    if not value:
        raise ValueError(f"{name} must hold at least one distribution, got an empty list or dict")
    entries = value.items() if isinstance(value, Mapping) else enumerate(value)
    factors = [read_factor(f"{name}[{key!r}]", item) for key, item in entries]
    devices = {f.chart.box.lower.device for f in factors if not isinstance(f.chart, Fixed)}
    if len(devices) > 1:
        raise ValueError(
            f"the parts of {name} are on different devices: {sorted(map(str, devices))}"
        )
    for place, factor in enumerate(factors):
        if devices and isinstance(factor.chart, Fixed):
            factors[place] = replace(
                factor, chart=Fixed(factor.chart.box.lower.to(next(iter(devices))))
            )
    return Law.named(factors, names)


def read_factor(name: str, item: Any) -> Factor:
    """Check the one distribution or number that is called ``name``."""
    try:
        factor = _factor(item)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name}: {error}") from error
    with untracked():
        points, chart = factor.chart.landmarks(), factor.chart
    rising = any(chart.discrete) or not chart.separable or (points.diff(dim=0) > 0).all()
    if not (points.isfinite().all() and rising):
        raise ValueError(
            f"{name} must have valid parameters and a support that is not empty, but the quantiles "
            f"of this {factor.name} are not finite and rising: {points.mT.tolist()}"
        )
    return factor


def _factor(item: Any) -> Factor:
    if isinstance(item, Factor):
        return item
    if isinstance(item, GaussianCopula):
        return item._factor
    if isinstance(item, td.Distribution):
        return factor_of_torch(item)
    if isinstance(item, (Real, np.bool_)) or (
        isinstance(item, (Tensor, np.ndarray)) and not item.ndim
    ):
        return _fixed(torch.as_tensor(item if isinstance(item, Tensor) else np.float64(item)))
    if (factor := factor_of_scipy(item)) is None:
        raise TypeError(
            "an input must be a torch.distributions object, a scipy.stats distribution, a "
            f"GaussianCopula or a number, alone or in a list or dict, got {item!r:.80}"
        )
    return factor


def _fixed(value: Tensor) -> Factor:
    if value.is_complex() or not value.isfinite():
        raise ValueError(f"a fixed input must be a finite real number, got {value.item()}")
    if is_tracked(value):
        raise ValueError(
            "there is no gradient in a fixed input; detach it, or let the function close over it"
        )
    return Factor("fixed", Fixed(value.detach().to(algebra_device(value.device)).double().clone()))
