"""How a conformance check fails."""

from __future__ import annotations

__all__ = ["ConformanceError", "require"]


class ConformanceError(AssertionError):
    """A kernel or strategy breaks its contract. The message names the rule."""


def require(holds: object, rule: str) -> None:
    """Raise unless ``holds`` is true. Unlike ``assert``, this survives ``python -O``."""
    if not holds:
        raise ConformanceError(rule)
