"""From text to rows of cells: finding the separator, and splitting at it."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from torch_hbq.cli.tables.cells import Line, is_numeric, line_of
from torch_hbq.cli.tables.errors import TableError
from torch_hbq.cli.tables.header import HEAD_ROWS, all_numbers

__all__ = ["SPACES", "find_separator", "text_lines"]

SPACES = " "
# The rarer a character is inside a cell, the earlier it stands.
SEPARATORS = ("\t", ";", "|", ",", SPACES)


def find_separator(text: str) -> str:
    """The character between the cells of ``text``."""
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE):
        return declared[1]
    heads = {
        s: [line.cells for line in islice(text_lines(text, s), HEAD_ROWS) if not line.comment]
        for s in SEPARATORS
    }
    counts = {
        separator: sum(len(cells) > 1 and any(map(is_numeric, cells)) for cells in head)
        for separator, head in heads.items()
    }
    best = max(counts.values())
    if not best:
        return next((s for s in SEPARATORS if any(len(cells) > 1 for cells in heads[s])), ",")
    separator = next(s for s in SEPARATORS if 2 * counts[s] >= best)
    if separator == ",":
        # In "0,5 1,5" the commas are decimal marks.
        numeric = {s: sum(map(all_numbers, heads[s])) for s in (",", SPACES)}
        return SPACES if numeric[SPACES] > numeric[","] and 2 * numeric[SPACES] > best else ","
    return separator


def text_lines(text: str, separator: str) -> Iterator[Line]:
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
            if line := line_of(number, [cell.strip() for cell in raw]):
                bare_sign = line.comment and separator == SPACES and not line.cells[0]
                yield line._replace(cells=line.cells[1:]) if bare_sign else line
            number = reader.line_num + 1
    except csv.Error as error:
        raise TableError(f"not readable as a table ({error})", number) from error
