"""Telling the header from the titles above it and the units below it."""

from __future__ import annotations

import re
from collections.abc import Sequence

from torch_hbq.cli.tables.cells import UNIT, Line, is_entry, is_failure, is_numeric, trimmed
from torch_hbq.support.names import VALUE, fold, without_unit
from torch_hbq.support.numbers import is_number

__all__ = [
    "HEAD_ROWS",
    "NUMBER_START",
    "all_numbers",
    "below_captions",
    "find_header",
    "has_names",
    "is_prose",
]

# The separator and the header are looked for among this many rows that are not empty.
HEAD_ROWS = 200
# Rows of units or descriptions between the header and the data.
MAX_CAPTIONS = 3
# Names that mark a row as the header, the surest first.
TELLING_NAMES = (VALUE, "x1", "result", "integrand", "output", "x", "y", "f")
BRACKETED = re.compile(r"\[.*\]|\([^\d.,].*\)|\(1(/.*|0\^.*)?\)|-?")
# A cell that starts so is a number, perhaps mistyped. The units 1/s and 10^3 Pa are not.
NUMBER_START = re.compile(r"(?!1/\D|10\^)[-+.,(]*\d")


def find_header(head: list[Line], names: Sequence[str]) -> tuple[int, Line] | None:
    """The header among the first rows, with its place. It has all ``names``, if any row does."""
    first_data = next(
        (i for i, line in enumerate(head) if not line.comment and all_numbers(line.cells)),
        len(head),
    )
    rows: dict[int, Line] = {}
    for place, line in enumerate(head):
        # Of a header that is repeated, as in joined files, the first counts.
        is_new = all(line.cells != head[other].cells for other in rows)
        if is_new and (place < first_data or (is_prose(line.cells) and not line.comment)):
            rows[place] = _completed(head, place)
    named = [place for place, line in rows.items() if names and has_names(line, names)]
    places = named or [
        place
        for place, line in rows.items()
        if _may_name_columns(line) and (place < first_data or has_names(line, [VALUE]))
    ]
    # A title or a block of settings may mention the names too, so look at what lies beneath.
    data = {place: _next_data(head, place) for place in places}
    fits = {place: _fit(rows[place], data[place]) for place in places}
    if not any(fit[0] for fit in fits.values()):
        return (named[0], rows[named[0]]) if named else None
    below = data[max(places, key=fits.__getitem__)]
    place = max(
        (place for place in places if data[place] is below),
        key=lambda place: _merit(rows[place], head[place], below),
    )
    return place, rows[place]


def below_captions(head: list[Line], place: int) -> int:
    """``place``, or a later one if the rows there hold units or descriptions."""
    end = min(place + MAX_CAPTIONS, len(head))
    return next((p for p in range(place, end) if not _is_caption(head, p)), end)


def has_names(line: Line, names: Sequence[str]) -> bool:
    """Whether ``line`` has a cell for each of ``names``."""
    return set(map(fold, names)) <= _keys(line)


def all_numbers(cells: list[str]) -> bool:
    """Whether there are several numbers, and nothing else."""
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and all(map(is_number, filled))


def is_prose(cells: list[str]) -> bool:
    """Whether a row has words and no trace of a number, so that it cannot be an evaluation."""
    if any(NUMBER_START.match(cell) or is_numeric(cell) for cell in cells):
        return False
    return any(cell and not is_failure(cell) for cell in cells)


def _is_caption(head: list[Line], place: int) -> bool:
    cells = head[place].cells
    if head[place].comment or is_prose(cells) or all(map(BRACKETED.fullmatch, cells)):
        return True
    # A 1 is the unit of a ratio, if other columns of numbers have units beside it.
    below = head[place + 1].cells if place + 1 < len(head) else []
    units = [
        cell for cell, under in zip(cells, below, strict=False) if is_number(under) and cell != "1"
    ]
    return is_prose(units) and _only_units(units)


def _only_units(cells: list[str]) -> bool:
    return all(
        UNIT.fullmatch(cell.removeprefix("1/")) or BRACKETED.fullmatch(cell) or cell == "%"
        for cell in cells
    )


def _next_data(head: list[Line], place: int) -> Line | None:
    return next(
        (line for line in head[below_captions(head, place + 1) :] if not line.comment), None
    )


def _completed(head: list[Line], place: int) -> Line:
    """A row with its gaps filled from the row above, as where a name spans two header rows."""
    line, above = head[place], head[place - 1]
    if not place or above.comment or above.number + 1 != line.number:
        return line
    if sum(map(bool, above.cells)) < 2 or not (is_prose(above.cells) and is_prose(line.cells)):
        return line
    upper = above.cells + [""] * len(line.cells)
    return line._replace(cells=[cell or upper[i] for i, cell in enumerate(line.cells)])


def _may_name_columns(line: Line) -> bool:
    words = [cell for cell in line.cells if cell and not is_number(cell)]
    if len(words) < 2 or all(map(is_entry, words)):
        return False
    plain = not line.comment and not any(map(is_number, line.cells))
    return plain or bool(_keys(line) & {VALUE, "x", "x1"})


def _fit(line: Line, below: Line | None) -> tuple[int, ...]:
    """How much the row ``below`` looks like the data of the header ``line``."""
    if below is None:
        return (1,)
    numbers = min(sum(map(is_entry, below.cells)), 2)
    is_telling = bool(_keys(line).intersection(TELLING_NAMES))
    return numbers, is_telling, len(trimmed(below.cells)) <= len(line.cells)


def _merit(line: Line, own: Line, below: Line | None) -> tuple[int, ...]:
    """How well a row serves as the header, among the rows of text above the data ``below``."""
    cells = below.cells if below else []
    # The first column may be an index without a name.
    above = [
        line.cells[i] if i < len(line.cells) else ""
        for i, cell in enumerate(cells)
        if is_numeric(cell) and (i or line.cells[0])
    ]
    complete = all(above) and len(set(above)) == len(above) and not any(map(is_number, above))
    # Names that came from the row above speak for that row.
    telling = [-rank for rank, name in enumerate(TELLING_NAMES) if name in _keys(own)]
    best = max(telling, default=0)
    return complete, bool(telling), not line.comment, best, not _only_units(own.cells), line.number


def _keys(line: Line) -> set[str]:
    return {key for cell in line.cells for key in (fold(cell), without_unit(fold(cell)))}
