"""The error of a table that cannot be read."""

__all__ = ["TableError"]


class TableError(ValueError):
    """A table is wrong or ambiguous. The message names the row, where one is to blame."""

    def __init__(self, cause: str, row: int | None = None) -> None:
        super().__init__(cause if row is None else f"row {row}: {cause}")
