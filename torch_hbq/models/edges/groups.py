"""Sorting points into groups that are each smooth, before anything is known of an edge.

A group grows from a seed, and always takes the point that its GP predicts best. It crosses an edge
only when nothing else is left, and its likelihood then drops. So any shape of edge can be found.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.spatial.distance import cdist

from torch_hbq.support.arrays import AnyArray

__all__ = ["least_group", "smooth_groups"]

# The lengthscales of the Gaussian kernels, in diagonals of the unit cube.
LENGTHSCALES = (0.2, 0.55, 2.0)
NUGGET = 1e-11
# Values are of order one, so no group counts as flatter than this variance.
LEAST_VARIANCE = 1e-12
SEEDS, FINALISTS, MOST_MOVES, MOST_GROUPS = 10, 3, 6, 4
# What the labels cost in log likelihood: for each group, and each point that borders on another.
GROUP_PENALTY, BORDER_PENALTY = 6.0, 0.5
TAIL_DEGREES = 4


def least_group(dim: int) -> int:
    """The fewest points that show a side to be smooth."""
    return dim + 3


def smooth_groups(X: AnyArray, y: AnyArray, to_beat: float) -> AnyArray | None:
    """Labels from 0 up for ``n x d`` points with values ``y``, or None if one group is best.

    The groups must have a higher log likelihood per point than ``to_beat``.
    """
    sorter = _Sorter(X, (y - y.mean()) / y.std())
    groups, rest = list[AnyArray](), np.ones(len(y), bool)
    while len(groups) + 1 < MOST_GROUPS and (halves := sorter.halves(rest)):
        groups.append(halves[0])
        rest = halves[1]
    if not groups:
        return None
    total = sum(sorter.judged(group)[0] for group in (*groups, rest)) - GROUP_PENALTY * len(groups)
    density = total / len(y) - math.log(y.std()) - math.log(2 * math.pi * math.e) / 2
    return np.argmax([*groups, rest], 0) if density > to_beat else None


class _Sorter:
    def __init__(self, X: AnyArray, y: AnyArray) -> None:
        self.y, self.least = y, least_group(X.shape[1])
        self.distances = distances = cdist(X, X) / math.sqrt(X.shape[1])
        # Each kernel has an unknown constant. The last one is rough, for a group with an edge.
        smooth = [np.exp(-np.square(distances / length) / 2) for length in LENGTHSCALES]
        self.kernels = np.array([*smooth, np.exp(-distances)]) + 1 + NUGGET * np.eye(len(y))
        self.neighbours = distances.argsort(1)[:, 1 : 1 + X.shape[1]]

    def halves(self, group: AnyArray) -> tuple[AnyArray, AnyArray] | None:
        """A smooth part of a group and the rest, if that is more likely than the whole."""
        if (size := group.sum()) < 2 * self.least:
            return None
        whole = self.judged(group)[0]
        parts = self._grown(np.flatnonzero(group), whole / size)
        options = [self._settled(part, group & ~part) for part in parts]
        score, halves = max(options, key=lambda option: option[0], default=(whole, None))
        return halves if score > whole + GROUP_PENALTY else None

    def _grown(self, rows: AnyArray, baseline: float) -> list[AnyArray]:
        """The most promising smooth parts of some points, given their log likelihood per point."""
        size, seeds = len(rows), np.linspace(0, len(rows) - 1, SEEDS).astype(int)
        kernels = self.kernels[:-1, rows[:, None], rows]
        kind, picks = np.repeat(np.arange(len(kernels)), SEEDS), np.tile(seeds, len(kernels))
        runs, steps = np.arange(len(kind)), size - self.least
        residuals = self.y[rows] - self.y[rows[picks], None]
        variances, taken = np.full(residuals.shape, 2 + NUGGET), np.zeros(residuals.shape)
        factor, order = np.zeros((len(runs), steps, size)), np.zeros((len(runs), steps), int)
        squares, pivots = np.zeros((2, steps, len(runs)))
        total = np.zeros(len(runs))
        for step in range(steps):  # a Cholesky factorisation, pivoted by the errors
            order[:, step], taken[runs, picks] = picks, np.inf
            pivots[step] = pivot = np.sqrt(np.maximum(variances[runs, picks], NUGGET))
            known = factor[runs, :step, picks][:, None] @ factor[:, :step]
            factor[:, step] = column = (kernels[kind, picks] - known[:, 0]) / pivot[:, None]
            score = residuals[runs, picks] / pivot
            residuals, variances = residuals - score[:, None] * column, variances - column**2
            squares[step] = total = total + score**2
            scale = total[:, None] / step if step else 1.0
            picks = (residuals**2 + (scale + LEAST_VARIANCE) * variances + taken).argmin(1)
        counts = np.arange(1, steps + 1)[:, None]
        gains = _profiled(squares, np.log(pivots).cumsum(0), counts) - baseline * counts
        gains[: self.least - 1] = -np.inf
        parts: dict[bytes, AnyArray] = {}
        for run in np.argsort(-gains.max(0)):
            part = np.zeros(len(self.y), bool)
            part[rows[order[run, : gains[:, run].argmax() + 1]]] = True
            if gains[:, run].max() > GROUP_PENALTY and len(parts) < FINALISTS:
                parts[part.tobytes()] = part
        return list(parts.values())

    def judged(self, group: AnyArray) -> tuple[float, AnyArray]:
        """A group's log likelihood, and the log density of every value given the group's others."""
        rows, y = np.flatnonzero(group), self.y - self.y[group].mean()
        options = []
        for kernel in self.kernels:
            factor, failed = dpotrf(kernel[rows[:, None], rows], lower=True, clean=True)
            if not failed:
                inverse = dtrtri(factor, lower=True)[0]
                squares = np.square(inverse @ y[rows]).sum()
                likelihood = _profiled(squares, np.log(np.diag(factor)).sum(), len(rows))
                options.append((likelihood, squares, inverse, kernel))
        likelihood, squares, inverse, kernel = max(options, key=lambda option: option[0])
        whitened, residuals = inverse @ kernel[rows], inverse @ y[rows]
        errors, variances = y - residuals @ whitened, 2 + NUGGET - np.square(whitened).sum(0)
        variances[rows] = 1 / np.square(inverse).sum(0)
        errors[rows] = residuals @ inverse * variances[rows]
        variances = variances.clip(NUGGET)
        # A member's own error must not widen the scale by which it is judged.
        scale = (squares - group * errors**2 / variances).clip(0) / len(rows) + LEAST_VARIANCE
        tails = (TAIL_DEGREES + 1) * np.log1p(errors**2 / (scale * variances * TAIL_DEGREES))
        return float(likelihood), -(tails + np.log(scale * variances)) / 2

    def _settled(
        self, first: AnyArray, second: AnyArray
    ) -> tuple[float, tuple[AnyArray, AnyArray] | None]:
        """Move points to the group that predicts them better. Returns the best score and groups."""
        best: tuple[float, tuple[AnyArray, AnyArray] | None] = (-math.inf, None)
        for _ in range(MOST_MOVES):
            if min(first.sum(), second.sum()) < self.least:
                break
            (one, densities), (other, rivals) = self.judged(first), self.judged(second)
            # For each point, by how many more neighbours it would agree with if it moved.
            side = first.astype(float) - second
            border = -side * side[self.neighbours].sum(1)
            strangers = (side[:, None] * side[self.neighbours] < 0).sum()
            if (score := one + other - BORDER_PENALTY * strangers) <= best[0]:
                break
            best = score, (first, second)
            gains = side * (rivals - densities) + BORDER_PENALTY * border
            moved = gains > max(gains.max() / 2, 0)
            if not moved.any():
                break
            first, second = first ^ moved, second ^ moved
        return best


def _profiled(squares: AnyArray, log_root: AnyArray, count: AnyArray | int) -> AnyArray:
    """The log likelihood at the best output scale, without the terms that all groupings share."""
    return -count / 2 * np.log(squares / count + LEAST_VARIANCE) - log_root
