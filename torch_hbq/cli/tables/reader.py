"""Reading a table of points and values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from torch_hbq.cli.tables.columns import Columns, find_columns
from torch_hbq.cli.tables.errors import TableError
from torch_hbq.cli.tables.grid import SPACES, Grid, Line, find_separator, split
from torch_hbq.cli.tables.text import read_text
from torch_hbq.support.numbers import MARKS, Number, parse_number

__all__ = ["Row", "Table", "read_table"]


@dataclass(frozen=True)
class Row:
    """One evaluation.

    Attributes:
        number: Its row in the file, from 1.
        x: The ``d`` coordinates.
        units: The worth of each coordinate's last written digit.
        y: The ``m`` values.
        noise: Their standard deviation, if the table has that column.
        id: The text in the ``id`` column, if the table has one.
    """

    number: int
    x: tuple[float, ...]
    units: tuple[float, ...]
    y: tuple[float, ...]
    noise: float | None = None
    id: str | None = None


@dataclass(frozen=True)
class Table:
    """Evaluations, with the names that the file gives to their ``d`` axes and ``m`` values."""

    axes: list[str]
    values: list[str]
    rows: list[Row]


def read_table(
    path: str | Path,
    axes: Sequence[str] = (),
    values: Sequence[str] = (),
    *,
    decimal: str | None = None,
    skip_empty: bool = False,
    logarithmic: bool = False,
) -> Table:
    """Read evaluations from a text file, whatever its encoding, separator and decimal mark.

    Args:
        path: The file.
        axes: The names of the coordinates' columns. By default they are worked out.
        values: The names of the values' columns. By default one is worked out.
        decimal: ``"."`` or ``","``, for a file that does not show which it uses.
        skip_empty: Leave out the rows without values, rather than refuse them.
        logarithmic: Whether the values are logarithms, which may be ``-inf``.

    Raises:
        TableError: If the file is wrong or ambiguous.
    """
    if decimal is not None and decimal not in MARKS:
        raise TableError(f"the decimal mark must be '.' or ',', got {decimal!r}")
    text = read_text(Path(path), [*axes, *values])

    def read(separator: str) -> Table:
        grid = split(text, separator, axes or values)
        columns = find_columns(grid, axes, values)
        return _Cells(grid, columns, decimal, logarithmic).table(skip_empty)

    separator = find_separator(text)
    try:
        return read(separator)
    except TableError:
        # Columns that were lined up by hand have runs of tabs, or tabs and spaces.
        if separator == "\t":
            with suppress(TableError):
                return read(SPACES)
        raise


@dataclass(frozen=True)
class _Cells:
    """Turns the cells of a grid into numbers."""

    grid: Grid
    columns: Columns
    decimal: str | None
    logarithmic: bool

    def table(self, skip_empty: bool) -> Table:
        names, axes, values = self.columns.names, self.columns.axes, self.columns.values
        lines = self.grid.lines
        if skip_empty:
            lines = [line for line in lines if any(line.cells[place] for place in values)]
        rows = [self._row(line) for line in lines]
        return Table([names[place] for place in axes], [names[place] for place in values], rows)

    def _row(self, line: Line) -> Row:
        columns, noise = self.columns, None
        x, units = zip(*(self._number(line, place) for place in columns.axes), strict=True)
        y = tuple(self._number(line, place).value for place in columns.values)
        if columns.noise is not None and (noise := self._number(line, columns.noise).value) < 0:
            raise TableError(f"the noise, {noise}, is negative", line.number)
        identifier = None if columns.id is None else line.cells[columns.id]
        return Row(line.number, x, units, y, noise, identifier)

    def _number(self, line: Line, place: int) -> Number:
        text, name = line.cells[place], self.columns.names[place]
        if not text:
            raise TableError(f"the cell for {name!r} is empty", line.number)
        readings = _readings(text, [self.decimal] if self.decimal else MARKS)
        if not readings:
            raise TableError(f"{text!r:.60} under {name!r} is not a number", line.number)
        number = next(iter(readings.values()))
        is_log = self.logarithmic and place in self.columns.values
        if not (math.isfinite(number.value) or (is_log and number.value == -math.inf)):
            raise TableError(f"{text!r:.60} under {name!r} is not a finite number", line.number)
        if all(other.value == number.value for other in readings.values()):
            return number
        # Such as 1,234. The rest of its column decides, or else the rest of the table.
        marks = self._marks[place] or set().union(*self._marks.values())
        if not marks and "." in text and self.grid.separator != ";":
            marks = {"."}
        if len(marks) != 1:
            point, comma = (readings[mark].value for mark in MARKS)
            raise TableError(
                f"{text!r} under {name!r} could be {point:g} or {comma:g}; "
                "give the decimal mark, as --decimal . or --decimal ,",
                line.number,
            )
        return readings[next(iter(marks))]

    @cached_property
    def _marks(self) -> dict[int, set[str]]:
        """For each column that is read, the decimal marks that its cells prove."""
        columns = self.columns
        places = [*columns.axes, *columns.values, columns.noise]
        return {
            place: {
                next(iter(readings))
                for line in self.grid.lines
                if len(readings := _readings(line.cells[place], MARKS)) == 1
            }
            for place in places
            if place is not None
        }


def _readings(text: str, marks: Sequence[str]) -> dict[str, Number]:
    return {mark: number for mark in marks if (number := parse_number(text, mark))}
