"""The error of a table that cannot be read, and the wording of lists in messages."""

from collections.abc import Sequence

__all__ = ["TableError", "listing"]

MAX_LISTED = 12


class TableError(ValueError):
    """A table is wrong or ambiguous. The message names the row, where one is to blame."""

    def __init__(self, cause: str, row: int | None = None) -> None:
        super().__init__(cause if row is None else f"row {row}: {cause}")


def listing(items: Sequence[object]) -> str:
    """The first few ``items``, and how many more there are."""
    more = f" and {len(items) - MAX_LISTED} more" if len(items) > MAX_LISTED else ""
    return ", ".join(map(str, items[:MAX_LISTED])) + more
