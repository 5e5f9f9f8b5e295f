"""Reading a table of points and values."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from torch_hbq.cli.tables.cells import Line, is_failure, is_numeric
from torch_hbq.cli.tables.columns import Columns, find_columns
from torch_hbq.cli.tables.delimited import SPACES, find_separator, text_lines
from torch_hbq.cli.tables.errors import TableError, listing
from torch_hbq.cli.tables.grid import split
from torch_hbq.cli.tables.numbers import Numbers
from torch_hbq.cli.tables.sheets import choose_sheet
from torch_hbq.cli.tables.summaries import find_summaries
from torch_hbq.cli.tables.text import ZIP, as_text, read_bytes
from torch_hbq.support.numbers import MARKS, Number

__all__ = ["Row", "Table", "read_table"]

IF_FAILED = (
    'if the run failed, set on_failure to "missing" or "zero" in the config, '
    "or for estimate pass --on-failure"
)


@dataclass(frozen=True)
class Row:
    """One evaluation.

    Attributes:
        number: Its row in the file, from 1.
        x: The ``d`` coordinates.
        units: The worth of each coordinate's last written digit.
        y: The ``m`` values, which are all NaN if the evaluation failed.
        noise: Their standard deviation, if the table has that column.
        id: The text in the ``id`` column, if the table has one.
        failure: What shows that the evaluation failed, if it did.
    """

    number: int
    x: tuple[float, ...]
    units: tuple[float, ...]
    y: tuple[float, ...]
    noise: float | None = None
    id: str | None = None
    failure: str | None = None


@dataclass(frozen=True)
class Table:
    """Evaluations, with the names that the file gives to their ``d`` axes and ``m`` values.

    ``notes`` tell the user what was left out, and what else they might not expect.
    """

    axes: list[str]
    values: list[str]
    rows: list[Row]
    notes: list[str] = field(default_factory=list)


def read_table(
    path: str | Path,
    axes: Sequence[str] = (),
    values: Sequence[str] = (),
    *,
    decimal: str | None = None,
    sheet: str | None = None,
    skip_empty: bool = False,
    failures: bool = False,
    logarithmic: bool = False,
) -> Table:
    """Read evaluations from a workbook, or from text in any encoding and with any separator.

    Args:
        path: The file. Its content shows its kind, whatever its name.
        axes: The names of the coordinates' columns. By default they are worked out.
        values: The names of the values' columns. By default one is worked out.
        decimal: ``"."`` or ``","``, for a file that does not show which it uses.
        sheet: The name of a workbook's sheet. By default it is worked out.
        skip_empty: Leave out the rows without values.
        failures: Take a value such as NaN, ``#N/A`` or none for a failure, rather than refuse it.
        logarithmic: Whether the values are logarithms, which may be ``-inf``.

    Raises:
        TableError: If the file is wrong or ambiguous.
    """
    if decimal is not None and decimal not in MARKS:
        raise TableError(f"the decimal mark must be '.' or ',', got {decimal!r}")
    data = read_bytes(Path(path))

    def read(lines: Iterator[Line], separator: str) -> Table:
        grid = split(lines, separator, axes or values)
        numbers = Numbers(grid, find_columns(grid, axes, values), decimal)
        return _Rows(numbers, failures, logarithmic).table(skip_empty)

    if data.startswith(ZIP):
        from torch_hbq.cli.tables.workbook import open_sheets

        sheets = open_sheets(data)
        chosen = choose_sheet(sheets, sheet, axes or values)
        try:
            table = read(chosen.lines(), "")
        except TableError as error:
            raise TableError(f"sheet {chosen.name!r}: {error}") from error
        notes = [f"reading the sheet {chosen.name!r}"] * (sheet is None and len(sheets) > 1)
        if hidden := [row.number for row in table.rows if row.number in chosen.hidden_rows]:
            notes.append(f"hidden rows are read too: {listing(hidden)}")
        return replace(table, notes=notes + table.notes)
    text = as_text(data, [*axes, *values])
    if sheet is not None:
        raise TableError("--sheet applies only to a workbook, and this is a text file")
    separator = find_separator(text)
    try:
        return read(text_lines(text, separator), separator)
    except TableError:
        # Columns that were lined up by hand have runs of tabs, or tabs and spaces.
        if separator == "\t":
            with suppress(TableError):
                return read(text_lines(text, SPACES), SPACES)
        raise


@dataclass(frozen=True)
class _Rows:
    """Turns the lines of a grid into evaluations."""

    numbers: Numbers
    failures: bool
    logarithmic: bool

    @property
    def columns(self) -> Columns:
        return self.numbers.columns

    def table(self, skip_empty: bool) -> Table:
        grid, names = self.numbers.grid, self.columns.names
        axes, values = self.columns.axes, self.columns.values
        summaries = [line.number for line in find_summaries(self.numbers)]
        # Such as a run number, or a formula, that was filled down beyond the data.
        unused = [
            line.number
            for line in grid.lines
            if not any(line.cells[place] for place in axes)
            and all(is_failure(line.cells[place] or "-") for place in values)
        ]
        left_out = {*summaries, *unused}
        lines = [line for line in grid.lines if line.number not in left_out]
        if not lines:
            raise TableError(f"no row has a number under {names[axes[0]]!r}")
        for line in lines if grid.separator == "\t" else ():
            self._check_alignment(line)
        if skip_empty:
            lines = [line for line in lines if any(line.cells[place] for place in values)]
        ignored = [repr(names[p]) if names[p] else f"column {p + 1}" for p in self.columns.ignored]
        percent = [p for p in (*axes, *values) if any(x.cells[p].endswith("%") for x in lines)]
        notes: dict[str, Sequence[object]] = {
            "columns of numbers that are neither an axis nor a value are ignored": ignored,
            "rows that sum up others are left out": summaries,
            "rows that are no evaluations are left out": sorted(
                {*grid.remarks, *unused} - {*summaries}
            ),
            "percentages are read as fractions, 5% as 0.05": [repr(names[p]) for p in percent],
        }
        return Table(
            [names[place] for place in axes],
            [names[place] for place in values],
            [self._row(line) for line in lines],
            [f"{what}: {listing(items)}" for what, items in notes.items() if items],
        )

    def _check_alignment(self, line: Line) -> None:
        """Raise if a value only seems to be missing, because it stands one tab to the left."""
        for place in self.columns.values:
            beside_a_gap = place > 1 and not (line.cells[place] or self.columns.names[place - 1])
            if beside_a_gap and is_numeric(line.cells[place - 1]):
                raise TableError("the cells do not line up with the header", line.number)

    def _row(self, line: Line) -> Row:
        columns, noise = self.columns, None
        x, units = zip(*(self._finite(line, place) for place in columns.axes), strict=True)
        identifier = None if columns.id is None else line.cells[columns.id]
        y, failure = [], None
        for place in columns.values:
            try:
                y.append(self._finite(line, place).value)
            except TableError as error:
                cell = line.cells[place]
                if cell and not is_failure(cell) and self.numbers.find(line, place) is None:
                    raise
                if not self.failures:
                    unfinished = "" if cell else "; if it is yet to come, pass --skip-empty"
                    raise TableError(f"{error}{unfinished}; {IF_FAILED}") from error
                failure = failure or f"the table has {cell or 'no value'}"
        if failure:
            y = [math.nan] * len(columns.values)
        elif columns.noise is not None and (noise := self._finite(line, columns.noise).value) < 0:
            raise TableError(f"the noise, {noise}, is negative", line.number)
        return Row(line.number, x, units, tuple(y), noise, identifier, failure)

    def _finite(self, line: Line, place: int) -> Number:
        number = self.numbers.read(line, place)
        is_log = self.logarithmic and place in self.columns.values
        if not (math.isfinite(number.value) or (is_log and number.value == -math.inf)):
            text, name = line.cells[place], self.columns.names[place]
            raise TableError(f"{text!r:.60} under {name!r} is not a finite number", line.number)
        return number
