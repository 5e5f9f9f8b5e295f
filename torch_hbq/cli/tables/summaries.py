"""Finding the rows that sum up other rows, such as a total or an average."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from itertools import groupby

import numpy as np

from torch_hbq.cli.tables.cells import Line, is_numeric
from torch_hbq.cli.tables.errors import TableError
from torch_hbq.cli.tables.numbers import Numbers
from torch_hbq.cli.tables.vocabulary import is_summary_label

__all__ = ["find_summaries"]

# A row without a label is taken for a summary only if a coincidence is this rare.
MAX_CHANCE = 1e-3
# However many digits one column matches, it may be the centre of a design. So two must.
LEAST_CHANCE = 0.02
# Without labels, we look for a total and an average below at least three rows.
MAX_UNLABELLED, LEAST_SUMMED = 2, 3


def find_summaries(numbers: Numbers) -> list[Line]:
    """The rows of a grid that sum up others, going by their labels and by arithmetic.

    Raises:
        TableError: For a row that is labelled as a summary but may be an evaluation.
    """
    lines, columns = numbers.grid.lines, numbers.columns
    read = [*columns.values, *columns.axes]
    # What stands beyond an empty column is a note in the margin, and says nothing of its row.
    span = range([*columns.names, ""].index("", max(read)))
    labels = {
        line.number: place
        for line in lines
        for place in span
        if is_summary_label(line.cells[place])
    }
    plain = [line for line in lines if line.number not in labels]
    if not labels or not plain:
        return _unlabelled(numbers, plain)
    everything, found = _Statistics(numbers, plain), []
    group = everything

    @cache
    def holds_words(place: int) -> bool:
        return any(line.cells[place] and not is_numeric(line.cells[place]) for line in plain)

    for labelled, block in groupby(lines, lambda line: line.number in labels):
        if not labelled:
            group = _Statistics(numbers, list(block))
            continue
        for line in block:
            place = labels[line.number]
            is_point = all(is_numeric(line.cells[axis]) for axis in columns.axes)
            if is_point and not any(is_numeric(line.cells[value]) for value in columns.values):
                continue  # a run that failed, perhaps with a note such as "max steps reached"
            if not is_point or any(
                each.chance(line, read) is not None for each in (group, everything)
            ):
                found.append(line)
            elif place > max(read) and len(line.cells[place].split()) > 1:
                continue  # a note on the run, such as "maximum load"
            # Among other names, "mean" or "max" may be the name of a run.
            elif not holds_words(place) or _is_lone_footer(line, place, plain, lines):
                raise TableError(
                    f"the row is labelled {line.cells[place]!r}, but does not sum up the others; "
                    "delete the row, or only its label if it is an evaluation",
                    line.number,
                )
    return found


def _is_lone_footer(line: Line, place: int, plain: list[Line], lines: list[Line]) -> bool:
    at_an_end = not plain[0].number < line.number < plain[-1].number
    return at_an_end and sum(each.cells[place] == line.cells[place] for each in lines) == 1


def _unlabelled(numbers: Numbers, lines: list[Line]) -> list[Line]:
    """The last rows, if each of their numbers is the sum or the mean of those above."""
    columns = numbers.columns
    places = [*columns.values, *columns.axes, *columns.ignored]
    places += [] if columns.id is None else [columns.id]
    for count in range(min(MAX_UNLABELLED, len(lines) - LEAST_SUMMED), 0, -1):
        above = _Statistics(numbers, lines[:-count], only_sum_and_mean=True)

        def sums_up(line: Line, above: _Statistics = above) -> bool:
            filled = [place for place in places if is_numeric(line.cells[place])]
            chance = above.chance(line, filled) if columns.values[0] in filled else None
            # A gap where the others have a number shows that the row is of another kind.
            gaps = any(is_numeric(lines[0].cells[p]) for p in places if p not in filled)
            return chance is not None and (gaps or chance < MAX_CHANCE)

        if all(map(sums_up, lines[-count:])):
            return lines[-count:]
    return []


class _Statistics:
    """What a summary of some rows could hold."""

    def __init__(self, numbers: Numbers, lines: list[Line], only_sum_and_mean: bool = False):
        self._numbers, self._lines, self._only_sum_and_mean = numbers, lines, only_sum_and_mean
        self._of = cache(self._compute)

    def chance(self, line: Line, places: Sequence[int]) -> float | None:
        """How often an evaluation would match as well as ``line`` does, or None for no match."""
        chance = 1.0
        for place in places:
            number, (statistics, seen) = self._numbers.find(line, place), self._of(place)
            if number is None:
                continue
            reaches = [
                reach
                for value, error in statistics
                if abs(number.value - value) <= (reach := error + number.unit / 2)
            ]
            if not reaches:
                return None
            # Few levels, or one that is met again, are the marks of a design and prove nothing.
            if len(seen) >= LEAST_SUMMED and number.value not in seen:
                chance *= min(max(2 * reaches[0] / (max(seen) - min(seen)), LEAST_CHANCE), 1.0)
        return chance

    @np.errstate(all="ignore")
    def _compute(self, place: int) -> tuple[list[tuple[float, float]], set[float]]:
        """A column's statistics, each with the error that rounding allows, and its numbers."""
        cells = (self._numbers.find(line, place) for line in self._lines)
        finite = [number for number in cells if number and math.isfinite(number.value)]
        if len(finite) < 2:
            return [], set()
        values, units = np.array(finite).T
        error = units.min() / 2 + 1e-12 * np.abs(values).max()
        found = [(values.mean(), error), (values.sum(), 2 * error * len(values) ** 0.5)]
        if not self._only_sum_and_mean:
            others = [np.median(values), values.min(), values.max(), len(values)]
            others += [each(values, ddof=ddof) for each in (np.std, np.var) for ddof in (0, 1)]
            found += [(value, error) for value in others]
        return [(float(value), float(error)) for value, error in found], set(values.tolist())
