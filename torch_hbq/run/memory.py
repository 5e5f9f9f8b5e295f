"""The limit on the memory of a batch or of many outputs, which is checked before it is needed."""

from __future__ import annotations

__all__ = ["check_shared_size", "check_unshared_size"]

MOST_BYTES = 8e9
# At its peak, a shared run holds about this many float64 numbers for each value, and this many for
# each coordinate of a batch's points.
COPIES_OF_VALUES, COPIES_OF_POINTS = 30, 2
# A run with a tree of its own takes no less than this.
BYTES_PER_TREE = 2e5


def check_shared_size(members: int, budget: int, kind: str, dim: int = 0) -> None:
    """Raise if so many members, whose own points have ``dim`` coordinates, will not fit."""
    each = 8 * budget * (COPIES_OF_VALUES + COPIES_OF_POINTS * dim)
    _check(members, each, f"{kind} with a budget of {budget:,}", "lower the budget")


def check_unshared_size(problems: int) -> None:
    """Raise if so many trees will not fit."""
    _check(problems, BYTES_PER_TREE, "problems with a tree each", "pass shared=True")


def _check(count: int, each: float, what: str, remedy: str) -> None:
    if count * each > MOST_BYTES:
        raise ValueError(
            f"{count:,} {what} would need about {count * each / 1e9:,.1f} GB of memory, and the "
            f"limit is {MOST_BYTES / 1e9:g} GB; {remedy}, or take at most "
            f"{int(MOST_BYTES / each):,} at a time"
        )
