"""Which columns of a table hold the coordinates, the values and the rest."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from torch_hbq.cli.tables.cells import is_failure, readings
from torch_hbq.cli.tables.errors import TableError
from torch_hbq.cli.tables.grid import Grid
from torch_hbq.cli.tables.vocabulary import (
    is_summary_label,
    may_name_a_cost,
    names_a_cost,
    names_a_counter,
)
from torch_hbq.support.names import ID, NOISE, VALUE, default_axes, fold, without_unit

__all__ = ["Columns", "find_columns"]

VALUE_NAMES = (VALUE, "f", "result", "output", "integrand")
NUMBERED_AXIS = re.compile(r"x(\d{0,3})")
# Fewer whole numbers than this count upwards too often by chance.
LEAST_COUNTED = 4


@dataclass(frozen=True)
class Columns:
    """The name of every column, the places of those that matter, and of other ones of numbers."""

    names: list[str]
    axes: list[int]
    values: list[int]
    noise: int | None = None
    id: int | None = None
    ignored: list[int] = field(default_factory=list)


def find_columns(grid: Grid, axes: Sequence[str], values: Sequence[str]) -> Columns:
    """Locate the named ``axes`` and ``values``, and work out whichever of the two is empty."""
    if grid.header is None:
        return _by_position(grid, axes, values)
    header = _Header(grid.header.cells, grid.header.number)
    axis_places = [header.require(name) for name in axes]
    value_places = [header.require(name) for name in values]
    noise, identifier = header.find(NOISE), header.find(ID)
    taken = (*axis_places, *value_places, noise, identifier)
    spare = [place for place in range(len(header.names)) if place not in taken]
    numeric = [place for place in spare if grid.holds_numbers(place)]
    numbered = {
        place: int(match[1] or 0)
        for place in spare
        if not axes and (match := NUMBERED_AXIS.fullmatch(without_unit(header.keys[place])))
    }
    # Beside a plain x, a y may as well be the second axis.
    axes_are_known = bool(axes) or any(numbered.values())
    if not values:
        known = (*VALUE_NAMES, "y") if axes_are_known else VALUE_NAMES
        named = next((place for name in known if (place := header.find(name)) in spare), None)
        others = [place for place in spare if header.names[place] and place not in numbered]
        value_places = [_only_value(grid, header, others) if named is None else named]
    if not axes:
        places = sorted(numbered, key=numbered.__getitem__) if axes_are_known else numeric
        axis_places = [place for place in places if place not in value_places]
        if not axes_are_known:
            axis_places = _likely_axes(grid, header, axis_places, value_places)
        for place in axis_places:
            header.find(header.names[place])  # It raises if two columns share the name.
    ignored = [place for place in numeric if place not in (*axis_places, *value_places)]
    return Columns(header.names, axis_places, value_places, noise, identifier, ignored)


def _only_value(grid: Grid, header: _Header, places: list[int]) -> int:
    """The one column among ``places`` that can hold the values."""
    places = [place for place in places if not _is_run_number(grid, header, place)]
    numeric = [place for place in places if grid.holds_numbers(place)]
    results = [place for place in numeric if not names_a_cost(header.names[place])]
    # A column of values that are all missing must not leave their part to the run time.
    unfilled = [p for p in places if all(is_failure(x.cells[p] or "-") for x in grid.lines)]
    if all(may_name_a_cost(header.names[place]) for place in results):
        results += unfilled
    if len(found := results or numeric or places) != 1:
        raise header.error(f"cannot tell which column holds the values; name it {VALUE!r}")
    return found[0]


def _likely_axes(grid: Grid, header: _Header, places: list[int], values: list[int]) -> list[int]:
    """Those of the columns of numbers at ``places`` that are inputs. It raises where in doubt."""
    names = header.names
    places = [
        place
        for place in places
        if not (_is_run_number(grid, header, place) or names_a_cost(names[place]))
        and not _is_margin(grid, header, place)
    ]
    if not places:
        raise header.error("no column is left for the coordinates; name them with --axis")
    for place in places:
        if not names[place]:
            raise header.error(f"column {place + 1} has no name; name the axes with --axis")
        if len(places) == 1 or fold(without_unit(names[place])) in ("x", "y", "z"):
            continue
        if _counts_rows(grid, place):
            other = "the runs' numbers"
        elif may_name_a_cost(names[place]):
            other = "what the runs cost"
        elif places[0] < min(values) < place:
            other = "another result"
        else:
            continue
        raise header.error(f"{names[place]!r} may be an axis or {other}; name the axes with --axis")
    return places


def _is_margin(grid: Grid, header: _Header, place: int) -> bool:
    """Whether a column has no name and only a few cells, as where sums stand beside a table."""
    filled = sum(bool(line.cells[place]) for line in grid.lines)
    return not header.names[place] and 2 * filled <= len(grid.lines)


def _is_run_number(grid: Grid, header: _Header, place: int) -> bool:
    return names_a_counter(header.names[place]) and bool(_whole_numbers(grid, place))


def _counts_rows(grid: Grid, place: int) -> bool:
    """Whether a column numbers the rows, even if they were sorted or some were deleted since."""
    numbers = _whole_numbers(grid, place)
    if len(set(numbers)) < max(len(numbers), LEAST_COUNTED):
        return False
    return max(numbers) - min(numbers) < 2 * len(numbers) or numbers == sorted(numbers)


def _whole_numbers(grid: Grid, place: int) -> list[float]:
    """The numbers in a column if they are whole, leaving out rows such as their average."""
    numbers = []
    for line in grid.lines:
        number = next(iter(readings(line.cells[place]).values()), None)
        if number is None or any(map(is_summary_label, line.cells)):
            continue
        if number.value.is_integer():
            numbers.append(number.value)
        elif line is not grid.lines[-1]:
            return []
    return numbers


def _by_position(grid: Grid, axes: Sequence[str], values: Sequence[str]) -> Columns:
    first = grid.lines[0]
    # A table need not start in a sheet's first column.
    margin = min(next(i for i, cell in enumerate([*x.cells, "-"]) if cell) for x in grid.lines)
    width, outputs = len(first.cells) - margin, list(values) or [VALUE]
    names = [*(axes or default_axes(max(width - len(outputs), 1))), *outputs]
    if width > len(names):
        raise TableError(
            f"{width} cells and no header; add a header that names {', '.join(names)}", first.number
        )
    if width < len(names):
        raise TableError(f"the cell for {names[width]!r} is empty", first.number)
    places = list(range(margin, margin + width))
    axis_places, value_places = places[: -len(outputs)], places[-len(outputs) :]
    for place in axis_places if not axes and len(axis_places) > 1 else ():
        if _counts_rows(grid, place):
            raise TableError(
                f"column {place + 1} may be an axis or the runs' numbers; add a header, or give "
                "--axis for each axis"
            )
    return Columns([""] * margin + names, axis_places, value_places)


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
