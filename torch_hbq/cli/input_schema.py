"""The keys of the entries of a config's ``distribution`` or ``prior``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from torch_hbq.cli.config import Table

__all__ = [
    "COPULA",
    "FIXED",
    "MIXTURE",
    "DistributionTable",
    "Distributions",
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


class DistributionTable(Table):
    """An entry of ``prior`` or ``distribution``: a type of distribution, and its parameters."""

    model_config = ConfigDict(extra="allow")

    type: str
    name: str | None = None
    truncate: Annotated[
        list[Annotated[float, Field(allow_inf_nan=True)]] | None, Field(min_length=2, max_length=2)
    ] = None
    components: list[DistributionTable] = Field(default_factory=list)
    marginals: list[DistributionTable] = Field(default_factory=list)

    @property
    def parameters(self) -> dict[str, Any]:
        """The keys that depend on the type."""
        return self.model_extra or {}

    @property
    def dim(self) -> int:
        """The number of columns that it covers."""
        if self.type == COPULA:
            return sum(each.dim for each in self.marginals)
        sizes = (len(v) for v in self.parameters.values() if isinstance(v, list))
        return 1 if self.type in OF_ONE_COLUMN else max(sizes, default=1)

    @field_validator("marginals", "components")
    @classmethod
    def _named_alike(cls, tables: list[DistributionTable]) -> list[DistributionTable]:
        return _checked_names(tables)

    @model_validator(mode="after")
    def _has_the_parts_of_its_type(self) -> Self:
        for key, kind in (("components", MIXTURE), ("marginals", COPULA)):
            if bool(getattr(self, key)) != (self.type == kind):
                raise ValueError(f"a {kind}, and no other type, needs {key}")
        return self


def _checked_names(tables: list[DistributionTable]) -> list[DistributionTable]:
    names = [table.name for table in tables if table.name is not None]
    if 0 < len(names) < len(tables):
        raise ValueError("give each entry a name, or none")
    if len(set(names)) < len(names):
        raise ValueError(f"the entries need different names, not {', '.join(names)}")
    return tables


def column_names(tables: Sequence[DistributionTable]) -> list[str]:
    """The name of each column, as the run will have them, or none."""
    if len(tables) == 1 and tables[0].name is None:
        return column_names(tables[0].marginals)
    names = []
    for table in (each for each in tables if each.name is not None):
        inner = [f".{name}" for name in column_names(table.marginals)]
        places = [f"[{k}]" for k in range(table.dim)] if table.dim > 1 else [""]
        names += [f"{table.name}{suffix}" for suffix in inner or places]
    return names


Distributions = Annotated[
    list[DistributionTable],
    BeforeValidator(_entries),
    Field(min_length=1),
    AfterValidator(_checked_names),
]
