"""Writing a table as text or as a workbook, in which a user's text stays text."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from torch_hbq.cli.tables.errors import TableError
from torch_hbq.support.names import ID

__all__ = ["Cell", "check_new_table", "format_points", "format_rows", "point_rows", "write_rows"]

Cell = str | float | None

# A spreadsheet may start a cell after any separator, whichever one the file was written with.
FORMULA = re.compile(r"(^|[,;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")
# A solver's output may hold what neither XML nor UTF-8 can.
UNWRITABLE = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
OTHER_WORKBOOKS = (".xls", ".xlsm", ".xlsb", ".ods", ".numbers")
COLUMN_WIDTH = 20  # in characters, for a number with all its digits


def point_rows(
    points: Mapping[int, Sequence[float]], axes: Sequence[str], values: Sequence[str]
) -> list[list[Cell]]:
    """A header, and a row with empty values for each of ``points``, which are keyed by their id."""
    rows: list[list[Cell]] = [[key, *x, *[None] * len(values)] for key, x in points.items()]
    return [[ID, *axes, *values], *rows]


def format_points(
    points: Mapping[int, Sequence[float]], axes: Sequence[str], values: Sequence[str]
) -> str:
    """`point_rows` as CSV."""
    return format_rows(point_rows(points, axes, values))


def format_rows(rows: Iterable[Sequence[Cell]], separator: str = ",") -> str:
    """CSV. Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(
        [FORMULA.sub(r"\1'", _plain(cell)) if isinstance(cell, str) else cell for cell in row]
        for row in rows
    )
    return text.getvalue()


def check_new_table(path: Path) -> None:
    """Raise `TableError` if `write_rows` cannot make a table at ``path``."""
    if path.exists():
        raise TableError(f"{path} exists and may hold results; choose another name")
    if not path.parent.is_dir():
        raise TableError(f"there is no folder {path.parent}")
    if path.suffix.lower() in OTHER_WORKBOOKS:
        raise TableError(f"cannot write {path.suffix} files; end the name in .xlsx or .csv")


def write_rows(path: Path, rows: Sequence[Sequence[Cell]]) -> None:
    """Write a new file: a workbook for ``.xlsx``, with tabs for ``.tsv``, and otherwise CSV."""
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        data = _workbook(rows)
    else:
        text = format_rows(rows, "\t" if suffix == ".tsv" else ",")
        # Excel takes a file for UTF-8 only if it has the mark, which trips simpler programs.
        data = text.encode("ascii" if text.isascii() else "utf-8-sig")
    with path.open("xb") as file:
        file.write(data)


def _workbook(rows: Sequence[Sequence[Cell]]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    sheet = book.create_sheet("evaluations")
    sheet.freeze_panes = "A2"
    for column in range(1, len(rows[0]) + 1):
        sheet.column_dimensions[get_column_letter(column)].width = COLUMN_WIDTH

    def stored(value: str | float) -> object:
        is_number = not isinstance(value, str) and math.isfinite(value)
        cell = WriteOnlyCell(sheet, _plain(str(value)))
        # Left to itself, openpyxl makes a formula of "=..." and rounds numbers to 16 digits.
        cell.data_type = "n" if is_number else "s"
        if not is_number and FORMULA.match(str(value)):
            cell.quotePrefix = True  # so that it stays text when the user edits it
        return cell

    for row in rows:
        sheet.append([None if value is None else stored(value) for value in row])
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


def _plain(text: str) -> str:
    return UNWRITABLE.sub(" ", text)
