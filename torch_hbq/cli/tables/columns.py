"""Which columns of a table hold the coordinates, the values and the rest."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from torch_hbq.cli.tables.errors import TableError
from torch_hbq.cli.tables.grid import Grid
from torch_hbq.support.names import ID, NOISE, VALUE, default_axes, fold, without_unit
from torch_hbq.support.numbers import is_number

__all__ = ["Columns", "find_columns"]

VALUE_NAMES = (VALUE, "f", "result", "output", "integrand")
NUMBERED_AXIS = re.compile(r"x(\d{0,3})")


@dataclass(frozen=True)
class Columns:
    """The name of every column, and the places of those that matter."""

    names: list[str]
    axes: list[int]
    values: list[int]
    noise: int | None = None
    id: int | None = None


def find_columns(grid: Grid, axes: Sequence[str], values: Sequence[str]) -> Columns:
    """Locate the named ``axes`` and ``values``, and work out whichever of the two is empty."""
    if grid.header is None:
        return _by_position(grid, axes, values)
    header = _Header(grid.header.cells, grid.header.number)
    axis_places = [header.require(name) for name in axes]
    value_places = [header.require(name) for name in values]
    noise, identifier = header.find(NOISE), header.find(ID)
    spare = [
        place
        for place, name in enumerate(header.names)
        if name and place not in (*axis_places, *value_places, noise, identifier)
    ]
    numeric = [p for p in spare if any(is_number(line.cells[p]) for line in grid.lines)]
    numbered = {
        place: int(match[1] or 0)
        for place in spare
        if not axes and (match := NUMBERED_AXIS.fullmatch(without_unit(header.keys[place])))
    }
    # Beside a plain x, a y may as well be the second axis.
    axes_are_known = bool(axes) or any(numbered.values())
    if not values:
        known = (*VALUE_NAMES, "y") if axes_are_known else VALUE_NAMES
        named = [place for name in known if (place := header.find(name)) in spare]
        others = [place for place in numeric or spare if place not in numbered]
        if not named and len(others) != 1:
            raise header.error(f"cannot tell which column holds the values; name it {VALUE!r}")
        value_places = [named[0] if named and named[0] is not None else others[0]]
    if not axes:
        places = sorted(numbered, key=numbered.__getitem__) if axes_are_known else numeric
        axis_places = [place for place in places if place not in value_places]
        if not axis_places:
            raise header.error("no column is left for the coordinates")
        for place in axis_places:
            header.find(header.names[place])  # It raises if two columns share the name.
    return Columns(header.names, axis_places, value_places, noise, identifier)


def _by_position(grid: Grid, axes: Sequence[str], values: Sequence[str]) -> Columns:
    first = grid.lines[0]
    width, outputs = len(first.cells), list(values) or [VALUE]
    names = [*(axes or default_axes(max(width - len(outputs), 1))), *outputs]
    if width > len(names):
        raise TableError(
            f"{width} cells and no header; add a header that names {', '.join(names)}", first.number
        )
    if width < len(names):
        raise TableError(f"the cell for {names[width]!r} is empty", first.number)
    dim = width - len(outputs)
    return Columns(names, list(range(dim)), list(range(dim, width)))


class _Header:
    def __init__(self, names: list[str], row: int) -> None:
        self.names, self.row = names, row
        self.keys = [fold(name) for name in names]

    def find(self, name: str) -> int | None:
        for keys in (self.keys, map(without_unit, self.keys)):
            places = [place for place, key in enumerate(keys) if key == fold(name)]
            if len(places) > 1:
                raise self.error(f"{len(places)} columns are named {name!r}")
            if places:
                return places[0]
        return None

    def require(self, name: str) -> int:
        if (place := self.find(name)) is None:
            raise self.error(f"no column is named {name!r}")
        return place

    def error(self, cause: str) -> TableError:
        shown = ", ".join(repr(name) for name in self.names if name)
        return TableError(f"{cause} (the header has {shown:.200})", self.row)
