"""Turning a config's ``prior`` or ``distribution`` into `torch.distributions` objects."""

from __future__ import annotations

import inspect
from collections.abc import Sequence

import torch
from torch import distributions

from torch_hbq.cli.errors import ConfigError, unknown
from torch_hbq.cli.schema import DistributionTable
from torch_hbq.coordinates.charts import read_distribution
from torch_hbq.coordinates.charts.torch_families import TWINS

__all__ = ["build_distributions"]

FAMILIES = sorted(["MultivariateNormal", "Normal", "Uniform", *(kind.__name__ for kind in TWINS)])


def build_distributions(
    tables: Sequence[DistributionTable], where: str
) -> list[distributions.Distribution]:
    """The independent distributions that the tables under the dotted key ``where`` describe."""
    return [_build(table, f"{where}[{place}]") for place, table in enumerate(tables)]


def _build(table: DistributionTable, where: str) -> distributions.Distribution:
    if table.type not in FAMILIES:
        raise unknown("type", table.type, FAMILIES, where)
    family = getattr(distributions, table.type)
    signature = inspect.signature(family)
    accepted = [key for key in signature.parameters if key != "validate_args"]
    for key in table.parameters:
        if key not in accepted:
            raise unknown("key", key, accepted, where)
    try:
        values = {k: torch.tensor(v, dtype=torch.float64) for k, v in table.parameters.items()}
        signature.bind(**values)
        built: distributions.Distribution = family(**values, validate_args=True)
        read_distribution("it", built)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ConfigError(f"{where}: {' '.join(str(error).split())}") from error
    return built
