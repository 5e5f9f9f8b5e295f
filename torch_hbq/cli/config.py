"""Reading a TOML file and checking it against a schema of tables."""

from __future__ import annotations

import codecs
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from torch_hbq.cli.errors import ConfigError, unknown


class Table(BaseModel):
    """A TOML table with fixed keys, whose values are never coerced from another type."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


TableT = TypeVar("TableT", bound=Table)


def load_config(path: Path, schema: type[TableT]) -> TableT:
    """Read the TOML file at ``path`` as an instance of ``schema``.

    Raises:
        ConfigError: For the first mistake in the file.
    """
    try:
        return schema.model_validate(tomllib.loads(_read_text(path)))
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"not valid TOML: {error}") from error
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


def _read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
        utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return data.decode("utf-16" if utf16 else "utf-8-sig")
    except OSError as error:
        raise ConfigError(f"cannot read the file: {error.strerror}") from error
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"line {line} is not UTF-8; save the file as UTF-8") from error


def _first_mistake(error: ValidationError, schema: type[Table]) -> ConfigError:
    # A mistyped key also counts as a missing one, and the suggestion is the more useful message.
    for detail in error.errors():
        if detail["type"] == "extra_forbidden":
            *parents, key = map(str, detail["loc"])
            table = _table_at(schema, parents)
            if parents and key in schema.model_fields:
                where = _dotted(parents)
                return ConfigError(f"{where}: {key!r} belongs at the top, above the first table")
            return unknown("key", key, table.model_fields, _dotted(parents))
    return invalid_value(error)


def _table_at(schema: type[Table], keys: Iterable[str]) -> type[Table]:
    for key in keys:
        hint: Any = schema.model_fields[key].annotation
        options = get_args(hint) or [hint]
        schema = next(t for t in options if isinstance(t, type) and issubclass(t, Table))
    return schema


def _dotted(keys: Iterable[str | int], start: str = "") -> str:
    steps = (f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys)
    return (start + "".join(steps)).removeprefix(".")
