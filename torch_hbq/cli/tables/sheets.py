"""Which sheet of a workbook holds the evaluations."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import TYPE_CHECKING

from torch_hbq.cli.tables.errors import TableError, listing
from torch_hbq.cli.tables.grid import split
from torch_hbq.cli.tables.header import HEAD_ROWS, has_names
from torch_hbq.support.names import fold

if TYPE_CHECKING:
    from torch_hbq.cli.tables.workbook import Sheet

__all__ = ["choose_sheet"]

NO_TABLE, NO_HEADER, OTHER_NAMES, FITTING = range(4)


def choose_sheet(sheets: list[Sheet], wanted: str | None, names: Sequence[str]) -> Sheet:
    """The sheet called ``wanted``, or else the only visible one with a table that has ``names``."""
    if wanted is not None:
        for key in (str, fold):
            if found := [sheet for sheet in sheets if key(sheet.name) == key(wanted)]:
                return found[0]
        choices = listing([repr(sheet.name) for sheet in sheets])
        raise TableError(f"no sheet is named {wanted!r}; the workbook has {choices}")
    sheets = [sheet for sheet in sheets if sheet.visible] or sheets
    if len(sheets) == 1:
        return sheets[0]
    fits = [_fit(sheet, names) for sheet in sheets]
    best = [sheet for sheet, fit in zip(sheets, fits, strict=True) if fit == max(fits)]
    if len(best) > 1 and max(fits) in (NO_HEADER, FITTING):
        choices = listing([repr(sheet.name) for sheet in best])
        raise TableError(f"the sheets {choices} each hold a table; choose one with --sheet")
    return best[0]


def _fit(sheet: Sheet, names: Sequence[str]) -> int:
    """How well a sheet's first rows fit. A mistake in a number must not rule the sheet out."""
    head = list(islice(sheet.lines(), HEAD_ROWS))
    try:
        grid = split(iter(head), "", names)
    except TableError:
        return NO_TABLE
    if names and grid.header and has_names(grid.header, names):
        return FITTING
    if sum(map(grid.holds_numbers, range(len(grid.lines[0].cells)))) < 2:
        return NO_TABLE
    if grid.header is None:
        return NO_HEADER
    return OTHER_NAMES if names else FITTING
