"""Undoing what a spreadsheet's rounding did to coordinates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from torch_hbq.cli.tables.errors import TableError
from torch_hbq.cli.tables.reader import Row

__all__ = ["Point", "into_limits", "restore_points"]

Point = tuple[float, ...]

# A row without an id is taken for a point that was asked for only if a coincidence is this rare.
MAX_CHANCE = 0.01
# The share of an axis by which rounding may carry a point over a limit.
MAX_OVERSHOOT = 1e-3
REMEDY = "keep the id column, or pass --as-written if these are points of your own"


def into_limits(row: Row, lower: Sequence[float], upper: Sequence[float]) -> Row:
    """``row``, moved onto a limit that rounding took it past, as with 3.1416 for pi."""
    x = []
    for value, unit, ends in zip(row.x, row.units, zip(lower, upper, strict=True), strict=True):
        low, high = sorted(ends)
        x.append(min(max(value, low), high))
        if abs(x[-1] - value) > min(unit / 2, MAX_OVERSHOOT * (high - low or abs(low))):
            raise TableError(f"{value} lies outside the limits, {low} to {high}", row.number)
    return replace(row, x=tuple(x))


def restore_points(
    rows: Sequence[Row], asked: Sequence[Point], told: Mapping[Point, Sequence[Point]]
) -> list[Row]:
    """``rows`` with the exact coordinates of the points that they were rounded from.

    Args:
        rows: A table's rows. Those with an empty id, or that match no point, stay as they are.
        asked: The points that were handed out. Their ids count from 1.
        told: The values that are known already, by point.

    Raises:
        TableError: If an id does not fit its row, or it is unclear which point a row stands for.
    """
    if not (asked and rows):
        return list(rows)
    # A point that was abandoned may have been handed out again.
    distinct, exact = list(dict.fromkeys(asked)), set(asked)
    points, pending = np.array(distinct), np.array([point not in told for point in distinct])
    spread = np.ptp(points, axis=0) + np.finfo(float).tiny
    restored, chances = [], {}
    for row in rows:
        if row.id:
            row = replace(row, x=_by_id(row, row.id, asked))
        elif row.id is None and row.x not in exact:
            near = np.flatnonzero(_within_rounding(row, points)).tolist()
            # A point that has its value already can be meant only by a row that repeats it.
            matches = [place for place in near if row.y in told.get(distinct[place], ())]
            if repeat := bool(matches):
                matches = matches[:1]
            matches = matches or [place for place in near if pending[place]]
            if len(matches) > 1:
                raise TableError(
                    f"{list(row.x)} is rounded so far that it fits {len(matches)} of the points "
                    f"that were asked for; {REMEDY}",
                    row.number,
                )
            if matches:
                share = np.prod(np.minimum(2 * np.array(row.units), spread) / spread)
                chances[row.number] = 0.0 if repeat else min(float(pending.sum() * share), 1.0)
                row = replace(row, x=distinct[matches[0]])
        restored.append(row)
    # Where every row fits a point, each is evidence for the others.
    if not (all(r.x in exact for r in restored) and np.prod([*chances.values()]) < MAX_CHANCE):
        for row in rows:
            if chances.get(row.number, 0.0) >= MAX_CHANCE:
                raise TableError(
                    f"{list(row.x)} may be a point that was asked for, rounded, or another one; "
                    + REMEDY,
                    row.number,
                )
    return restored


def _by_id(row: Row, key: str, asked: Sequence[Point]) -> Point:
    # A spreadsheet may have formatted the id as 3.00.
    digits, _, fraction = key.replace(",", ".").partition(".")
    whole = digits.isdecimal() and len(digits) < 10 and not fraction.strip("0")
    if not (whole and 1 <= int(digits) <= len(asked)):
        raise TableError(
            f"no point with the id {key!r:.40} was asked for; leave the id empty for a point "
            "of your own, or pass --as-written",
            row.number,
        )
    point = asked[int(digits) - 1]
    if not _within_rounding(row, np.array([point]))[0]:
        raise TableError(
            f"the point with the id {digits} is {list(point)}, not {list(row.x)}; leave the id "
            "empty for a point of your own, or pass --as-written",
            row.number,
        )
    return point


def _within_rounding(row: Row, points: NDArray[np.float64]) -> NDArray[np.bool_]:
    # A whole unit, since some programs cut digits off rather than round.
    reach = np.array(row.units) + 4 * np.spacing(np.abs(row.x))
    return np.asarray((np.abs(points - row.x) <= reach).all(axis=1))
