"""Building objects from TOML values, guided by the type hints of their constructors."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from pydantic import TypeAdapter, ValidationError

from torch_hbq.cli.config import as_meant, invalid_value
from torch_hbq.cli.errors import ConfigError, unknown

NONE = "none"  # TOML has no null.


@dataclass(frozen=True)
class Builder:
    """Converts TOML values to Python ones. Each ``where`` is the dotted key, for messages.

    Attributes:
        classes: The classes that a config may name under ``type``, by name.
    """

    classes: Mapping[str, type]

    def update(self, instance: Any, table: Mapping[str, Any], where: str, selector: str) -> Any:
        """A copy of the dataclass ``instance`` with the fields in ``table`` replaced.

        ``selector`` is the key that would choose another instance. It is only ever suggested.
        """
        names = [field.name for field in dataclasses.fields(instance) if field.init]
        _check_keys(table, [selector, *names], where)
        current = {name: getattr(instance, name) for name in names}
        return self._construct(type(instance), table, where, current)

    def _construct(
        self, cls: type, table: Mapping[str, Any], where: str, current: Mapping[str, Any]
    ) -> Any:
        parameters = {
            name: parameter
            for name, parameter in inspect.signature(cls).parameters.items()
            if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        }
        constructor = inspect.getattr_static(cls, "__init__")
        hints = get_type_hints(cls if dataclasses.is_dataclass(cls) else constructor)
        arguments = dict(current)
        _check_keys(table, parameters, where)
        for key, value in table.items():
            arguments[key] = self._convert(value, hints[key], f"{where}.{key}", current.get(key))
        for name, parameter in parameters.items():
            if parameter.default is parameter.empty and name not in arguments:
                raise ConfigError(f"{where}.{name}: this key is required")
        try:
            return cls(**arguments)
        except (TypeError, ValueError) as error:
            raise ConfigError(f"{where}: {error}") from error

    def _convert(self, value: Any, hint: Any, where: str, current: Any = None) -> Any:
        origin, arguments = get_origin(hint), get_args(hint)
        if origin in (Union, UnionType):
            return self._first_match(value, arguments, where, current)
        if origin in (tuple, list, Sequence, Iterable):
            return self._array(value, hint, where)
        if origin is Literal and isinstance(value, str) and value not in arguments:
            raise unknown("value", value, map(str, arguments), where)
        if isinstance(hint, type) and (choices := self._subclasses(hint)):
            return self._object(value, choices, where, current)
        if hint not in (bool, int, float, str) and origin is not Literal:
            raise ConfigError(f"{where}: this can be set only from Python")
        try:
            return TypeAdapter(hint).validate_python(as_meant(value, hint), strict=True)
        except ValidationError as error:
            raise invalid_value(error, where) from error

    def _first_match(self, value: Any, hints: Sequence[Any], where: str, current: Any) -> Any:
        if NoneType in hints and isinstance(value, str) and value.lower() == NONE:
            return None
        first, *others = (hint for hint in hints if hint is not NoneType)
        try:
            return self._convert(value, first, where, current)
        except ConfigError:
            for hint in others:
                with suppress(ConfigError):
                    return self._convert(value, hint, where, current)
            raise

    def _array(self, value: Any, hint: Any, where: str) -> tuple[Any, ...]:
        if not isinstance(value, list):
            raise ConfigError(f"{where}: should be an array in square brackets, not {value!r}")
        hints = get_args(hint)
        if get_origin(hint) is not tuple or hints[-1] is Ellipsis:
            hints = hints[:1] * len(value)
        if len(hints) != len(value):
            raise ConfigError(f"{where}: should have {len(hints)} items, not {len(value)}")
        return tuple(self._convert(v, hints[i], f"{where}[{i}]") for i, v in enumerate(value))

    def _subclasses(self, base: type) -> dict[str, type]:
        return {
            name: cls
            for name, cls in self.classes.items()
            if base in cls.__mro__ and not inspect.isabstract(cls)
        }

    def _object(self, value: Any, choices: Mapping[str, type], where: str, current: Any) -> Any:
        table = dict(value) if isinstance(value, dict) else {"type": value}
        if "type" not in table:
            if dataclasses.is_dataclass(current):
                return self.update(current, table, where, selector="type")
            raise ConfigError(f"{where}: needs a type, one of {', '.join(choices)}")
        name = table.pop("type")
        if not isinstance(name, str) or name not in choices:
            raise unknown("type", str(name), choices, where)
        return self._construct(choices[name], table, where, {})


def _check_keys(keys: Iterable[str], known: Collection[str], where: str) -> None:
    for key in keys:
        if key not in known:
            raise unknown("key", key, known, where)
