"""The keys of the entries of a config's ``distribution`` or ``prior``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    model_validator,
)

from torch_hbq.cli.config import Table, as_meant

__all__ = [
    "COPULA",
    "FIXED",
    "MIXTURE",
    "DistributionTable",
    "Distributions",
    "EntryTable",
    "MarginalTable",
    "column_names",
    "listed",
]

FIXED, MIXTURE, COPULA = "Fixed", "Mixture", "GaussianCopula"
# The lists among these types' parameters describe one input, not one input for each item.
OF_ONE_COLUMN = ("Categorical", MIXTURE)


def listed(value: Any) -> Any:
    """``value`` as a list."""
    return value if isinstance(value, list) else [value]


def _entries(value: Any) -> Any:
    """A list of tables, in which a bare number stands for a fixed input."""
    return [{"type": FIXED, "value": v} if type(v) in (int, float) else v for v in listed(value)]


class EntryTable(Table):
    """A type of distribution, and its parameters. A mixture's components are no more than that."""

    model_config = ConfigDict(extra="allow")

    type: str
    truncate: Annotated[
        list[Annotated[float, Field(allow_inf_nan=True)]] | None, Field(min_length=2, max_length=2)
    ] = None

    @property
    def parameters(self) -> dict[str, Any]:
        """The keys that depend on the type."""
        return {key: as_meant(value, float) for key, value in (self.model_extra or {}).items()}

    @property
    def dim(self) -> int:
        """The number of columns that it covers."""
        sizes = (len(v) for v in self.parameters.values() if isinstance(v, list))
        return 1 if self.type in OF_ONE_COLUMN else max(sizes, default=1)


class MarginalTable(EntryTable):
    """A marginal of a copula, which may have a name and may be a mixture."""

    name: str | None = None
    components: list[EntryTable] = Field(default_factory=list)

    @property
    def inner_names(self) -> list[str]:
        """The names that its columns have within it, if any."""
        return []

    @model_validator(mode="after")
    def _has_components_if_a_mixture(self) -> Self:
        if bool(self.components) != (self.type == MIXTURE):
            raise ValueError(f"a {MIXTURE}, and no other type, needs components")
        return self


def _checked_names(tables: list[MarginalTable]) -> list[MarginalTable]:
    names = [table.name for table in tables if table.name is not None]
    inner = len(tables) > 1 and any(table.inner_names for table in tables)
    if (names or inner) and len(names) < len(tables):
        raise ValueError("give each entry a name, or none")
    if len(set(names)) < len(names):
        raise ValueError(f"the entries need different names, not {', '.join(names)}")
    return tables


class DistributionTable(MarginalTable):
    """An entry of ``prior`` or ``distribution``, which may also be a copula."""

    marginals: Annotated[list[MarginalTable], AfterValidator(_checked_names)] = Field(
        default_factory=list
    )

    @property
    def dim(self) -> int:
        return sum(each.dim for each in self.marginals) or super().dim

    @property
    def inner_names(self) -> list[str]:
        return column_names(self.marginals)

    @model_validator(mode="after")
    def _has_marginals_if_a_copula(self) -> Self:
        if bool(self.marginals) != (self.type == COPULA):
            raise ValueError(f"a {COPULA}, and no other type, needs marginals")
        return self


def column_names(tables: Sequence[MarginalTable]) -> list[str]:
    """The name of each column, as the run will have them, or none."""
    if len(tables) == 1 and tables[0].name is None:
        return tables[0].inner_names
    names = []
    for table in (each for each in tables if each.name is not None):
        inner = [f".{name}" for name in table.inner_names]
        places = [f"[{k}]" for k in range(table.dim)] if table.dim > 1 else [""]
        names += [f"{table.name}{suffix}" for suffix in inner or places]
    return names


Distributions = Annotated[
    list[DistributionTable],
    BeforeValidator(_entries),
    Field(min_length=1),
    AfterValidator(_checked_names),
]
