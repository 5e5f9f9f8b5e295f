"""Turning a config's ``prior`` or ``distribution`` into the inputs of a run."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from scipy import stats
from torch import Tensor, distributions

from torch_hbq.cli.errors import ConfigError, unknown
from torch_hbq.cli.input_schema import (
    COPULA,
    FIXED,
    MIXTURE,
    DistributionTable,
    EntryTable,
    MarginalTable,
)
from torch_hbq.coordinates.charts.derived import Truncated, mixture_of
from torch_hbq.coordinates.charts.distributions import GaussianCopula, read_factor
from torch_hbq.coordinates.charts.law import Factor
from torch_hbq.coordinates.charts.torch_families import DISCRETE_TWINS, TWINS

__all__ = ["build_distributions"]

OF_TORCH = ["Dirichlet", "MultivariateNormal", "Normal", "Uniform"]
OF_TORCH += [kind.__name__ for kind in (*TWINS, *DISCRETE_TWINS)]


def build_distributions(tables: Sequence[MarginalTable], where: str) -> Any:
    """The independent inputs under the dotted key ``where``; as a dict, if they have names."""
    factors = _factors(tables, where)
    if tables[0].name is not None:
        return {table.name: factor for table, factor in zip(tables, factors, strict=True)}
    return factors[0] if len(factors) == 1 else factors


def _factors(tables: Sequence[EntryTable], where: str) -> list[Any]:
    return [_build(table, f"{where}[{place}]") for place, table in enumerate(tables)]


def _build(table: EntryTable, where: str) -> Any:
    """A checked input: a plain distribution if it can be, since a journal stores those."""
    make = _maker(table, where)
    signature = inspect.signature(make)
    accepted = [key for key in signature.parameters if key != "validate_args"]
    for key, value in table.parameters.items():
        if key not in accepted:
            raise unknown("key", key, [*accepted, "name", "truncate"], where)
        if not _is_numeric(value):
            raise ConfigError(f"{where}.{key}: should be a number or a list of them, not {value!r}")
    try:
        values = {k: torch.tensor(v, dtype=torch.float64) for k, v in table.parameters.items()}
        signature.bind(**values)
        factor = read_factor(table.type, plain := make(**values))
        if table.truncate is None:
            return plain
        lower, upper = factor.chart.box.lower.new_tensor(table.truncate)
        return Factor(f"truncated {factor.name}", Truncated(factor.chart, lower, upper))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ConfigError(f"{where}: {' '.join(str(error).split())}") from error


def _is_numeric(value: Any) -> bool:
    return all(map(_is_numeric, value)) if isinstance(value, list) else type(value) in (int, float)


def _maker(table: EntryTable, where: str) -> Callable[..., Any]:
    """What makes an entry's distribution from its parameters."""
    if isinstance(table, MarginalTable) and table.components:
        return partial(_mixture, _factors(table.components, f"{where}.components"))
    if isinstance(table, DistributionTable) and table.marginals:
        return partial(GaussianCopula, build_distributions(table.marginals, f"{where}.marginals"))
    makers: dict[str, Callable[..., Any]] = {
        FIXED: lambda value: value,
        "Categorical": _categorical,
        "DiscreteUniform": lambda low, high: stats.randint(low.numpy(), high.numpy() + 1),
        **{name: partial(getattr(distributions, name), validate_args=True) for name in OF_TORCH},
    }
    if table.type in (MIXTURE, COPULA):
        raise ConfigError(f"{where}: a {table.type} cannot stand within another entry of this type")
    if table.type not in makers:
        raise unknown("type", table.type, sorted([*makers, MIXTURE, COPULA]), where)
    return makers[table.type]


def _categorical(probs: Tensor, values: Tensor | None = None) -> Any:
    if probs.dim() != 1:
        raise ValueError("probs must be a list of numbers")
    categorical = distributions.Categorical(probs, validate_args=True)
    if values is None:
        return categorical
    return stats.rv_discrete(values=(values.numpy(), categorical.probs.numpy()))


def _mixture(components: Sequence[Any], weights: Tensor) -> Factor:
    charts = [read_factor(MIXTURE, each).chart for each in components]
    return Factor(MIXTURE, mixture_of(charts, weights))
