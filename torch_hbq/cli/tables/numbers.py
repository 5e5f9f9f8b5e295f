"""Turning cells into numbers, where it takes their whole column to tell what they mean."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass, field

from torch_hbq.cli.tables.cells import Line, Uncomputed, readings, split_unit
from torch_hbq.cli.tables.columns import Columns
from torch_hbq.cli.tables.errors import TableError
from torch_hbq.cli.tables.grid import Grid
from torch_hbq.support.numbers import MARKS, Number

__all__ = ["Numbers"]

DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}.*|\d\d?[-. ]+[^\W\d]{3,4}(-\d+)?|\d+:\d\d.*")


@dataclass(frozen=True)
class Numbers:
    """The numbers in a grid's cells. ``decimal`` is the decimal mark, if the user gave it."""

    grid: Grid
    columns: Columns
    decimal: str | None
    _marks: dict[int, set[str]] = field(default_factory=dict)
    _units: dict[int, set[str]] = field(default_factory=dict)

    def read(self, line: Line, place: int) -> Number:
        """The number in a cell, which need not be finite. Anything else raises `TableError`."""
        cell, name = line.cells[place], self.columns.names[place]
        if not cell:
            raise TableError(f"the cell for {name!r} is empty", line.number)
        text, unit = split_unit(cell)
        found = readings(text, [self.decimal] if self.decimal else MARKS)
        if not found:
            raise TableError(_not_a_number(cell, name), line.number)
        if unit and self._units_of(place) != {unit}:
            raise TableError(
                f"{cell!r} under {name!r} is not a number, and not all of its column has the unit "
                f"{unit!r}; write the numbers in one unit",
                line.number,
            )
        number = next(iter(found.values()))
        if not any(abs(other.value - number.value) > 0 for other in found.values()):
            return number
        # Such as 1,234. The rest of its column decides, or else the rest of the table.
        places = [*self.columns.axes, *self.columns.values, self.columns.noise]
        marks = self._marks_of(place) or set().union(
            *(self._marks_of(each) for each in places if each is not None)
        )
        if not marks and "." in text and self.grid.separator != ";":
            marks = {"."}
        if len(marks) != 1:
            point, comma = (found[mark].value for mark in MARKS)
            raise TableError(
                f"{cell!r} under {name!r} could be {point:g} or {comma:g}; "
                "give the decimal mark, as --decimal . or --decimal ,",
                line.number,
            )
        return found[next(iter(marks))]

    def find(self, line: Line, place: int) -> Number | None:
        """The number in a cell, if it holds one."""
        with suppress(TableError):
            return self.read(line, place)
        return None

    def _marks_of(self, place: int) -> set[str]:
        """The decimal marks that a column's cells prove."""
        if place not in self._marks:
            found = (readings(split_unit(line.cells[place])[0]) for line in self.grid.lines)
            self._marks[place] = {next(iter(each)) for each in found if len(each) == 1}
        return self._marks[place]

    def _units_of(self, place: int) -> set[str]:
        """The units of a column's numbers. A bare number has the empty one, unless it is NaN."""
        if place not in self._units:
            pairs = (split_unit(line.cells[place]) for line in self.grid.lines)
            self._units[place] = {
                unit for text, unit in pairs if readings(text) and text[-1] not in "nNfF"
            }
        return self._units[place]


def _not_a_number(cell: str, name: str) -> str:
    if isinstance(cell, Uncomputed):
        return (
            f"the formula under {name!r} has not been computed; open the workbook in a "
            "spreadsheet, let it recalculate, and save it"
        )
    hint = "; a spreadsheet may have turned it into a date or a time" * bool(DATE.fullmatch(cell))
    return f"{cell!r:.60} under {name!r} is not a number{hint}"
