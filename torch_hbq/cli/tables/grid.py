"""From text to rows of cells: finding the separator and the header."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple

from torch_hbq.cli.tables.errors import TableError
from torch_hbq.support.names import VALUE, fold, without_unit
from torch_hbq.support.numbers import is_number

__all__ = ["MAX_ROWS", "SPACES", "Grid", "Line", "find_separator", "split"]

MAX_ROWS = 100_000
MAX_COLUMNS = 1_000
# The separator and the header are looked for among this many rows that are not empty.
HEAD_ROWS = 200

SPACES = " "
# The rarer a character is inside a cell, the earlier it stands.
SEPARATORS = ("\t", ";", "|", ",", SPACES)
# A spreadsheet's errors, such as #N/A and #DIV/0!, are not comments.
COMMENT = re.compile(r"#(?!N/A|NV\b|[A-Z/0]+[!?]|#{3,}\s*$)")
UNIT = re.compile(r"\[.*\]|\(.*\)|-?")
RULE = re.compile(r"[-=_+:]{2,}|```\w*|")


class Line(NamedTuple):
    """The cells of one row, with its number as a spreadsheet or an editor shows it."""

    number: int
    cells: list[str]
    comment: bool = False


@dataclass(frozen=True)
class Grid:
    """A table as text. Every line has one cell for each column."""

    header: Line | None
    lines: list[Line]
    separator: str


def find_separator(text: str) -> str:
    """The character between the cells of ``text``."""
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE):
        return declared[1]
    heads = {
        separator: [line.cells for line in _head(_lines(text, separator)) if not line.comment]
        for separator in SEPARATORS
    }
    counts = {
        separator: sum(len(cells) > 1 and any(map(is_number, cells)) for cells in head)
        for separator, head in heads.items()
    }
    best = max(counts.values())
    if not best:
        return next((s for s in SEPARATORS if any(len(cells) > 1 for cells in heads[s])), ",")
    separator = next(s for s in SEPARATORS if 2 * counts[s] >= best)
    if separator == ",":
        # In "0,5 1,5" the commas are decimal marks.
        numeric = {s: sum(map(_all_numbers, heads[s])) for s in (",", SPACES)}
        return SPACES if numeric[SPACES] > numeric[","] and 2 * numeric[SPACES] > best else ","
    return separator


def split(text: str, separator: str, names: Sequence[str]) -> Grid:
    """The header and the data of ``text``. A row that has all ``names`` is the header."""
    lines = _lines(text, separator)
    head = _head(lines)
    place = _find_header(head, names)
    if place is None:
        header = None
        starts = (i for i, line in enumerate(head) if not line.comment and _starts_data(line.cells))
        if (start := next(starts, None)) is None:
            raise TableError("found no rows of numbers; a table needs coordinates and a value")
        width = min(len(head[start].cells), max(len(_trimmed(x.cells)) for x in head[start:]))
    else:
        header, start = head[place], _below_units(head, place + 1)
        width = len(header.cells)
    if width > MAX_COLUMNS:
        raise TableError(f"the table has more than the limit of {MAX_COLUMNS:,} columns")
    data: list[Line] = []
    for line in chain(head[start:], lines):
        # Joined files repeat their header.
        if line.comment or (header and line.cells == header.cells):
            continue
        if len(data) == MAX_ROWS:
            raise TableError(f"the table has more than the limit of {MAX_ROWS:,} rows")
        data.append(_fitted(line, width, separator, "the header" if header else "the first row"))
    if not data:
        raise TableError("the table has a header but no rows")
    return Grid(header, data, separator)


def _lines(text: str, separator: str) -> Iterator[Line]:
    """The rows of ``text`` that hold something."""
    source: Iterator[str] = io.StringIO(text, newline=None)
    if separator == SPACES:
        source = (" ".join(line.split()) for line in source)
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    number, open_quote = 1, text.count('"') % 2
    try:
        for raw in reader:
            if open_quote and reader.line_num > number:
                raise TableError("a quotation mark is never closed", number)
            cells = [cell.strip() for cell in raw]
            if not all(map(RULE.fullmatch, cells)):
                if comment := bool(COMMENT.match(cells[0])):
                    first = cells[0].lstrip("# ")
                    cells = cells[1:] if separator == SPACES and not first else [first, *cells[1:]]
                yield Line(number, cells, comment)
            number = reader.line_num + 1
    except csv.Error as error:
        raise TableError(f"not readable as a table ({error})", number) from error


def _head(lines: Iterator[Line]) -> list[Line]:
    return list(islice(lines, HEAD_ROWS))


def _find_header(head: list[Line], names: Sequence[str]) -> int | None:
    wanted = set(map(fold, names))
    keys = [{k for c in line.cells for k in (fold(c), without_unit(fold(c)))} for line in head]
    # A title may mention the names too, so the row must have data beneath it.
    above_data = [
        place
        for place in range(len(head))
        if (below := _next_data(head, place)) is None or any(map(is_number, below.cells))
    ]
    named = [place for place in range(len(head)) if wanted and wanted <= keys[place]]
    first_data = next(
        (i for i, line in enumerate(head) if not line.comment and _all_numbers(line.cells)),
        len(head),
    )
    if named:
        above = [place for place in named if place in above_data and place < first_data]
        # Of comments that share the data below them, the nearest is the header.
        return next((p for p in above if not head[p].comment), above[-1] if above else named[0])
    found = None
    for place in above_data:
        line = head[place]
        filled = [cell for cell in line.cells if cell]
        if place >= first_data or len(filled) < 2 or any(map(is_number, filled)):
            continue
        if line.comment and not keys[place] & {VALUE, "x", "x1"}:
            continue
        below = _next_data(head, place)
        if below and not line.comment and sum(map(is_number, below.cells)) > 1:
            return place
        found = place if found is None else found
    return found


def _next_data(head: list[Line], place: int) -> Line | None:
    return next((line for line in head[_below_units(head, place + 1) :] if not line.comment), None)


def _below_units(head: list[Line], place: int) -> int:
    """``place``, or the next one if it holds units such as ``[m]``."""
    return place + (place < len(head) and all(map(UNIT.fullmatch, head[place].cells)))


def _fitted(line: Line, width: int, separator: str, model: str) -> Line:
    count = len(_trimmed(line.cells))
    # Between spaces an empty cell leaves no trace, so there is no telling which one it was.
    if count > width or (count < width and separator == SPACES):
        if count < width:
            hint = "a value is empty, or a name holds a space and needs quotation marks"
        elif separator == ",":
            hint = "if the numbers have decimal commas, separate the cells by semicolons"
        else:
            hint = "each column needs a name"
        raise TableError(f"{count} cells, where {model} has {width}; {hint}", line.number)
    return line._replace(cells=(line.cells + [""] * width)[:width])


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _all_numbers(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and all(map(is_number, filled))


def _starts_data(cells: list[str]) -> bool:
    numbers = sum(map(is_number, cells))
    return len(cells) > 1 and numbers > 0 and 2 * numbers >= sum(map(bool, cells))
