"""Reading a TOML file and checking it against a schema of tables."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from torch_hbq.cli.errors import ConfigError, unknown
from torch_hbq.cli.toml_text import read_toml
from torch_hbq.support.numbers import parse_number


class Table(BaseModel):
    """A TOML table with fixed keys, whose values change their type only as `as_meant` allows."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _has_the_types_meant(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        hints = {key: field.annotation for key, field in cls.model_fields.items()}
        return {key: as_meant(value, hints.get(key)) for key, value in table.items()}


def as_meant(value: Any, hint: Any) -> Any:
    """``value`` in the type ``hint`` if it only has another spelling: "0.5", 1e3 or "Fit"."""
    if isinstance(value, list):
        return [as_meant(item, hint) for item in value]
    kinds = _kinds(hint)
    if isinstance(value, str) and str not in kinds:
        if value.lower() in kinds:  # one of a Literal's words
            return value.lower()
        if bool in kinds:
            return {"true": True, "false": False}.get(value.lower(), value)
        if (int in kinds or float in kinds) and (
            number := parse_number(value.strip(), groups=False)
        ):
            value = number.value
    # Larger floats may have lost digits.
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return int(value) if whole and int in kinds else value


def _kinds(hint: Any) -> list[Any]:
    """The plain types within a hint."""
    return [kind for inner in get_args(hint) for kind in _kinds(inner)] or [hint]


TableT = TypeVar("TableT", bound=Table)


def load_config(path: Path, schema: type[TableT]) -> TableT:
    """Read the TOML file at ``path`` as an instance of ``schema``.

    Raises:
        ConfigError: For the first mistake in the file.
    """
    try:
        return schema.model_validate(read_toml(path))
    except ValidationError as error:
        raise _first_mistake(error, schema) from error


def invalid_value(error: ValidationError, where: str = "") -> ConfigError:
    """Word the first of pydantic's complaints about the value under the dotted key ``where``."""
    detail = error.errors()[0]
    if detail["type"] == "missing":
        problem = "this key is required"
    elif detail["type"] == "value_error":
        problem = str(detail["ctx"]["error"])
    elif detail["type"] in ("model_type", "dict_type"):
        problem = f"should be a table, not {detail['input']!r}"
    else:
        problem = f"{detail['msg'].removeprefix('Input ')}, not {detail['input']!r}"
    where = _dotted(detail["loc"], where)
    return ConfigError(f"{where}: {problem}" if where else problem)


def _first_mistake(error: ValidationError, schema: type[Table]) -> ConfigError:
    # A mistyped key also counts as a missing one, and the suggestion is the more useful message.
    for detail in error.errors():
        if detail["type"] == "extra_forbidden":
            *parents, key = map(str, detail["loc"])
            table = _table_at(schema, parents)
            homes = [name for name, t in _inner_tables(schema).items() if key in t.model_fields]
            # Only the outer table is suggested for a key in one of its own, such as umbridge.
            if homes and parents[:1] in ([], homes[:1]) and key not in schema.model_fields:
                return ConfigError(f"{_dotted([*parents, key])}: this belongs under [{homes[0]}]")
            if parents and key in schema.model_fields:
                where = _dotted(parents)
                return ConfigError(f"{where}: {key!r} belongs at the top, above the first table")
            return unknown("key", key, table.model_fields, _dotted(parents))
    return invalid_value(error)


def _table_at(schema: type[Table], keys: Iterable[str]) -> type[Table]:
    for key in keys:
        schema = _inner_tables(schema)[key]
    return schema


def _inner_tables(schema: type[Table]) -> dict[str, type[Table]]:
    return {
        key: kind
        for key, field in schema.model_fields.items()
        for kind in _kinds(field.annotation)
        if isinstance(kind, type) and issubclass(kind, Table)
    }


def _dotted(keys: Iterable[str | int], start: str = "") -> str:
    steps = (f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys)
    return (start + "".join(steps)).removeprefix(".")
