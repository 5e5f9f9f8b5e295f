"""From rows of cells to a header and data of one width."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice, zip_longest

from torch_hbq.cli.tables.cells import COMMENT, Line, is_entry, is_numeric, trimmed
from torch_hbq.cli.tables.delimited import SPACES
from torch_hbq.cli.tables.errors import TableError
from torch_hbq.cli.tables.header import (
    HEAD_ROWS,
    NUMBER_START,
    all_numbers,
    below_captions,
    find_header,
    has_names,
    is_prose,
)
from torch_hbq.cli.tables.vocabulary import is_summary_label
from torch_hbq.support.names import VALUE

__all__ = ["MAX_COLUMNS", "MAX_ROWS", "Grid", "split", "too_wide"]

MAX_ROWS = 100_000
MAX_COLUMNS = 1_000
NUMBER_AND_WORD = re.compile(r"\(?[-+]?[\d.,]+ [^\W\d]\D*")


@dataclass(frozen=True)
class Grid:
    """A table as text. Every line has one cell for each column.

    Attributes:
        header: The names of the columns, if the table has them.
        lines: The data.
        separator: What stood between the cells; nothing in a workbook.
        remarks: The rows of text among or below the data, and those of numbers above the header.
    """

    header: Line | None
    lines: list[Line]
    separator: str
    remarks: list[int] = field(default_factory=list)

    def holds_numbers(self, place: int) -> bool:
        """Whether a column is one of numbers, as opposed to one of text with a stray number."""
        filled = list(islice(filter(None, (line.cells[place] for line in self.lines)), HEAD_ROWS))
        # Numbers that were spoilt count too, so that their column is refused and not dropped.
        alike = sum(is_entry(cell) or bool(NUMBER_START.match(cell)) for cell in filled)
        some = any(is_numeric(cell) or NUMBER_AND_WORD.fullmatch(cell) for cell in filled)
        return some and 2 * alike >= len(filled)


def split(lines: Iterator[Line], separator: str, names: Sequence[str]) -> Grid:
    """The header and the data among ``lines``. A row that has all ``names`` is the header."""
    head = list(islice(lines, HEAD_ROWS))
    if _runs_across(head, names):
        return split(_transposed(head), "", names)
    header, start = None, next((i for i, line in enumerate(head) if _starts_data(line)), None)
    if found := find_header(head, names):
        header, start = found[1], below_captions(head, found[0] + 1)
        above, width = [line.cells for line in head[found[0] : start]], len(header.cells)
    elif start is None:
        raise TableError("found no rows of numbers; a table needs coordinates and a value")
    else:
        above = []
        width = min(len(head[start].cells), max(len(trimmed(x.cells)) for x in head[start:]))
    if width > MAX_COLUMNS:
        raise too_wide()
    # Joined files repeat their header.
    body = (x for x in chain(head[start:], lines) if not x.comment and x.cells not in above)
    data = list(islice(body, MAX_ROWS + 1))
    if len(data) > MAX_ROWS:
        raise TableError(f"the table has more than the limit of {MAX_ROWS:,} rows")
    remarks = _remarks(data)
    model = "the header" if header else "the first row"
    data = [_fitted(x, width, separator, model) for x in data if x.number not in remarks]
    if not data:
        raise TableError("the table has a header but no rows")
    remarks |= {x.number for x in head[:start] if all_numbers(x.cells) and not x.comment}
    return Grid(header, data, separator, sorted(remarks))


def too_wide() -> TableError:
    """The error for a table with too many columns."""
    return TableError(f"the table has more than the limit of {MAX_COLUMNS:,} columns")


def _runs_across(head: list[Line], names: Sequence[str]) -> bool:
    """Whether each row is a variable with its name in front, and each column an evaluation."""
    rows = [line.cells for line in head if len(trimmed(line.cells)) > 1]
    labels = Line(0, [cells[0] for cells in rows])
    return (
        len(rows) > 1
        and len(head) < HEAD_ROWS
        and has_names(labels, names or [VALUE])
        and is_prose(labels.cells)
        and all(is_entry(cell) for cells in rows for cell in cells[1:] if cell)
    )


def _transposed(head: list[Line]) -> Iterator[Line]:
    rows = [line.cells for line in head if len(trimmed(line.cells)) > 1 and not line.comment]
    for number, cells in enumerate(zip_longest(*rows, fillvalue=""), start=1):
        if any(cells):
            yield Line(number, list(cells))


def _remarks(data: list[Line]) -> set[int]:
    """The rows that are a footer, or a heading within the data."""
    end = len(data)
    while end and _is_footer(data[end - 1].cells):
        end -= 1
    headings = (x for x in data[:end] if sum(map(bool, x.cells)) == 1 and is_prose(x.cells))
    return {line.number for line in chain(headings, data[end:])}


def _is_footer(cells: list[str]) -> bool:
    """Whether a row is text, or a count such as "(12 rows)"."""
    return is_prose(cells) or (
        len(trimmed(cells)) == 1
        and not is_numeric(cells[0])
        and bool(NUMBER_AND_WORD.fullmatch(cells[0]))
    )


def _fitted(line: Line, width: int, separator: str, model: str) -> Line:
    count = len(trimmed(line.cells))
    if count > width and COMMENT.match(line.cells[width]):
        count = width
    # Between spaces an empty cell leaves no trace, so there is no telling which one it was.
    if count > width or (count < width and separator == SPACES):
        if is_summary_label(line.cells[0]):
            return line._replace(cells=[line.cells[0], *[""] * (width - 1)])
        if count < width:
            hint = "a value is empty, or a name holds a space and needs quotation marks"
        elif separator == ",":
            hint = "if the numbers have decimal commas, separate the cells by semicolons"
        else:
            hint = "each column needs a name"
        raise TableError(f"{count} cells, where {model} has {width}; {hint}", line.number)
    return line._replace(cells=(line.cells + [""] * width)[:width])


def _starts_data(line: Line) -> bool:
    cells = line.cells
    mostly_numbers = 2 * sum(map(is_entry, cells)) >= sum(map(bool, cells))
    return not line.comment and len(cells) > 1 and any(map(is_numeric, cells)) and mostly_numbers
