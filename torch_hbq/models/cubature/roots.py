"""Where smooth functions cross zero along many segments at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from torch_hbq.support.arrays import AnyArray

__all__ = ["Level", "crossings", "crossings_along"]

# From ``n x d`` points, ``n`` values. The geometry is kept on the host, since its arrays are small.
Level = Callable[[AnyArray], AnyArray]

MOST_STEPS, PRECISION = 30, 1e-13
# A line across the whole cube is searched in this many parts.
PARTS = 16


def crossings(level: Level, starts: AnyArray, ends: AnyArray) -> AnyArray:
    """For ``n`` segments whose ends differ in sign, the share of the way to a zero; else 1."""
    at_start, at_end = level(np.concatenate([starts, ends])).reshape(2, -1)
    shares, rows = np.ones(len(starts)), np.flatnonzero((at_start > 0) != (at_end > 0))
    origin, step = starts[rows], ends[rows] - starts[rows]
    old, new = np.zeros(len(rows)), np.ones(len(rows))
    at_old, at_new = at_start[rows], at_end[rows]
    size = np.abs(at_old - at_new)
    # False position with the damping of Anderson and Björck (1973), which keeps both ends moving.
    for _ in range(MOST_STEPS):
        if (np.abs(at_new) <= PRECISION * size).all():
            break
        guess = new - at_new * (new - old) / np.where(at_new == at_old, np.inf, at_new - at_old)
        value = level(origin + guess[:, None] * step)
        crossed = (value > 0) != (at_new > 0)
        damping = 1 - value / np.where(at_new == 0, np.inf, at_new)
        old = np.where(crossed, new, old)
        at_old = np.where(crossed, at_new, at_old * np.where(damping > 0, damping, 0.5))
        new, at_new = guess, value
    shares[rows] = new.clip(0, 1)
    return shares


def crossings_along(level: Level, starts: AnyArray, ends: AnyArray) -> tuple[AnyArray, AnyArray]:
    """All zeros on ``n`` long lines: ``n x k`` shares of the way, and which of them are zeros."""
    knots = np.linspace(0, 1, PARTS + 1)
    points = starts[:, None] + knots[:, None] * (ends - starts)[:, None]
    positive = level(points.reshape(-1, starts.shape[1])).reshape(len(starts), -1) > 0
    found = positive[:, 1:] != positive[:, :-1]
    shares = np.ones(found.shape)
    inner = crossings(level, points[:, :-1][found], points[:, 1:][found])
    shares[found] = (np.nonzero(found)[1] + inner) / PARTS
    return shares, found
