"""Reading and writing a table for a command, with the messages that go with it."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch_hbq.cli.errors import ExitCode, fail, warn
from torch_hbq.cli.tables import Table, TableError, read_table
from torch_hbq.cli.tables.writer import Cell, check_new_table, write_rows


def read_aloud(path: Path, axes: Sequence[str], values: Sequence[str], **options: Any) -> Table:
    """`read_table`, with its notes printed on standard error."""
    table = read_table(path, axes, values, **options)
    for note in table.notes:
        warn(f"{path}: {note}")
    return table


def check_output(path: Path | None) -> None:
    """End the command unless a new table can be written at ``path``."""
    try:
        if path is not None:
            check_new_table(path)
    except TableError as error:
        fail(str(error), ExitCode.BAD_INPUT)


def save_table(path: Path, rows: Sequence[Sequence[Cell]], remedy: str = "") -> None:
    """Write a new table, or end the command with the reason why not and the ``remedy``."""
    try:
        write_rows(path, rows)
    except OSError as error:
        fail(f"cannot write {path}: {error.strerror}{remedy and '; '}{remedy}", ExitCode.BAD_INPUT)
