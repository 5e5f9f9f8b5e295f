"""From an Excel workbook to rows of cells."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import openpyxl
from defusedxml.ElementTree import iterparse
from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

from torch_hbq.cli.tables import text
from torch_hbq.cli.tables.cells import Line, Stored, Uncomputed, line_of
from torch_hbq.cli.tables.errors import TableError
from torch_hbq.cli.tables.grid import MAX_COLUMNS, too_wide

__all__ = ["Sheet", "open_sheets"]

LAST_ROW = 2**20  # of a sheet in Excel
# A sparse sheet is small when packed, however many empty cells lie between its corners.
MAX_CELLS = 2**25
REMEDY = "save it as .xlsx or CSV"


def open_sheets(data: bytes) -> list[Sheet]:
    """The worksheets of the ``.xlsx`` file with these bytes, which are read on demand."""
    with _reading():
        archive = zipfile.ZipFile(io.BytesIO(data))
        # zipfile never unpacks more than an entry declares.
        if sum(entry.file_size for entry in archive.infolist()) > text.MAX_BYTES:
            limit = text.MAX_BYTES >> 20
            raise TableError(f"the workbook unpacks to more than the limit of {limit} MiB")
        parts = archive.namelist()
        if "content.xml" in parts:
            raise TableError(f"this is an OpenDocument file, such as .ods; {REMEDY}")
        main = [name for name in parts if re.fullmatch(r"xl/workbook\d*\.xml", name)]
        if not main:
            raise TableError(f"this is an archive, or a workbook of another kind; {REMEDY}")
        stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(main[0])))
        book = openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=True, keep_links=False
        )
    if not book.worksheets:
        raise TableError(f"found no worksheet; if the workbook is Strict Open XML, {REMEDY}")
    return [Sheet(each, stale) for each in book.worksheets]


class Sheet:
    """A worksheet. ``stale`` says that its workbook asks to be recalculated when it is opened."""

    def __init__(self, sheet: Any, stale: bool) -> None:
        self.name: str = sheet.title
        self.visible: bool = sheet.sheet_state == "visible"
        self._sheet, self._stale = sheet, stale
        self._layout: _Layout | None = None

    @property
    def hidden_rows(self) -> set[int]:
        """The rows that a filter or the user has hidden."""
        return self._scanned().hidden

    def lines(self) -> Iterator[Line]:
        """The rows that hold something. A cell that is merged downwards counts in each row."""
        layout = self._scanned()
        if not layout.width:
            return
        if layout.width > MAX_COLUMNS:
            raise too_wide()
        if layout.height > LAST_ROW or layout.height * layout.width > MAX_CELLS:
            raise TableError(f"the sheet spans more than the limit of {MAX_CELLS:,} cells")
        rows = self._sheet.iter_rows(max_row=layout.height, max_col=layout.width, values_only=True)
        merged: dict[int, tuple[int, str]] = {}
        for number in range(1, layout.height + 1):
            with _reading():
                cells = [_as_text(value) for value in next(rows, ())]
            for column in layout.uncomputed.get(number, ()):
                cells[column - 1] = Uncomputed("=")
            merged = {place: entry for place, entry in merged.items() if entry[0] >= number}
            for place, (_, cell) in merged.items():
                cells[place] = cell
            for column, last in layout.merged.get(number, ()):
                if column <= len(cells):
                    merged[column - 1] = last, cells[column - 1]
            if line := line_of(number, cells):
                yield line

    def _scanned(self) -> _Layout:
        if self._layout is None:
            # openpyxl has no public way to these facts short of loading every cell into memory.
            with _reading(), self._sheet._get_source() as source:
                self._layout = _Layout.of(source, self._stale)
        return self._layout


@dataclass
class _Layout:
    """What a stream of values does not tell. Rows and columns count from 1.

    Attributes:
        height: The last row with a value. The size that a sheet declares is often wrong.
        width: The last such column.
        hidden: The hidden rows.
        uncomputed: By row, the columns of formulas without a result.
        merged: By first row, the first column and the last row of merged cells.
    """

    height: int = 0
    width: int = 0
    hidden: set[int] = field(default_factory=set)
    uncomputed: dict[int, list[int]] = field(default_factory=dict)
    merged: dict[int, list[tuple[int, int]]] = field(default_factory=dict)

    @classmethod
    def of(cls, source: Any, stale: bool) -> _Layout:
        layout, row = cls(), 0
        formulas: dict[tuple[int, int], str | None] = {}
        for _, element in iterparse(source):
            tag = element.tag.rpartition("}")[2]
            if tag == "mergeCell":
                left, top, _, bottom = (end or 1 for end in range_boundaries(element.get("ref")))
                layout.merged.setdefault(top, []).append((left, bottom))
            elif tag == "row":
                row = int(element.get("r", row + 1))
                layout._add(element, row, formulas)
                element.clear()
        # Programs that write formulas without computing them leave no result, or 0 for each.
        placeholders = stale and set(formulas.values()) <= {"0", None}
        for (row, column), result in formulas.items():
            if result is None or placeholders:
                layout.uncomputed.setdefault(row, []).append(column)
        return layout

    def _add(self, cells: Any, row: int, formulas: dict[tuple[int, int], str | None]) -> None:
        if cells.get("hidden") in ("1", "true"):
            self.hidden.add(row)
        column = 0
        for cell in cells:
            column = coordinate_to_tuple(name)[1] if (name := cell.get("r")) else column + 1
            if len(cell):
                self.height, self.width = max(self.height, row), max(self.width, column)
            if cell.find("{*}f") is not None:
                result = cell.findtext("{*}v")
                formulas[row, column] = result if cell.get("t") == "str" else result or None


def _as_text(value: Any) -> str:
    if type(value) in (int, float):
        return Stored(repr(value))
    return "" if value is None else str(value).strip()


@contextmanager
def _reading() -> Iterator[None]:
    """Word whatever a damaged file makes the parsers raise, and mute their remarks on styles."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except TableError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {' '.join(str(error).split())}"
        raise TableError(
            f"the workbook is damaged ({cause:.200}); save the sheet as CSV"
        ) from error
