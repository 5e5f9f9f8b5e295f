"""Showing numbers: how many digits are worth it, and tables of them."""

import math
from collections.abc import Sequence

__all__ = ["aligned", "significant_digits"]


def significant_digits(mean: float, std: float) -> int:
    """How many digits of a mean reach the second digit of its standard deviation."""
    if not (0 < abs(mean) < math.inf and 0 < std < math.inf):
        return 6
    return min(max(math.floor(math.log10(abs(mean))) - math.floor(math.log10(std)) + 2, 3), 16)


def aligned(rows: Sequence[Sequence[str]], sides: str) -> str:
    """A table as text. ``sides`` has a ``<`` or a ``>`` for each column."""
    columns = [
        [f"{cell:{side}{max(map(len, column))}}" for cell in column]
        for column, side in zip(zip(*rows, strict=True), sides, strict=True)
    ]
    return "\n".join("  ".join(row) for row in zip(*columns, strict=True))
