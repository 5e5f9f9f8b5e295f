"""Column names, and when two of them are the same."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

__all__ = ["ID", "NOISE", "VALUE", "check_names", "default_axes", "fold", "without_unit"]

ID, VALUE, NOISE = "id", "value", "noise"


def default_axes(dim: int) -> list[str]:
    """``x1`` to ``xd``."""
    return [f"x{axis}" for axis in range(1, dim + 1)]


def fold(name: str) -> str:
    """``name`` without what retyping changes: case, spacing, and apostrophes that guard text."""
    return re.sub(r"[\s_'\ufeff\u200b]", "", unicodedata.normalize("NFKC", name).casefold())


def without_unit(name: str) -> str:
    """``name`` without a trailing ``(m)`` or ``[m]``."""
    return re.sub(r"(\([^()]*\)|\[[^\[\]]*\])$", "", name)


def check_names(names: Sequence[str]) -> None:
    """Raise `ValueError` unless a table could tell columns with these names apart."""
    seen: dict[str, str] = {}
    for name in names:
        if not (key := fold(name)) or not name.isprintable():
            raise ValueError(f"{name!r} cannot name a column")
        if key in (ID, NOISE):
            raise ValueError(f"the name {name!r} is reserved for a column of its own")
        if key in seen:
            raise ValueError(f"the columns {seen[key]!r} and {name!r} need different names")
        seen[key] = name
