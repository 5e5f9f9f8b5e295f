"""Argument checks whose messages name the argument, the rule and the value."""

from __future__ import annotations

import math
import operator
from numbers import Integral, Real
from typing import Any

__all__ = ["check_count", "check_instance", "check_number"]


def check_count(name: str, value: Any, *, least: int = 1, most: int | None = None) -> int:
    """Return ``value`` as an int, if it is a whole number in range."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    count = int(value)
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}")
    if most is not None and count > most:
        raise ValueError(f"{name} must be at most {most:,}, got {count:,}")
    return count


def check_number(
    name: str,
    value: Any,
    *,
    least: float | None = None,
    above: float | None = None,
    below: float | None = None,
) -> float:
    """Return ``value`` as a float, if it is a finite number in range."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, got {number}")
    rules = (
        ("at least", least, operator.ge),
        ("above", above, operator.gt),
        ("below", below, operator.lt),
    )
    for words, limit, holds in rules:
        if limit is not None and not holds(number, limit):
            raise ValueError(f"{name} must be {words} {limit}, got {number}")
    return number


def check_instance(name: str, value: Any, kind: type, *, optional: bool = False) -> None:
    """Raise unless ``value`` is an instance of ``kind`` (or None, if ``optional``)."""
    if isinstance(value, kind) or (optional and value is None):
        return
    is_class = isinstance(value, type) and issubclass(value, kind)
    hint = f"; write {value.__name__}() to make one" if is_class else ""
    raise TypeError(f"{name} must be an instance of {kind.__name__}, got {value!r}{hint}")
