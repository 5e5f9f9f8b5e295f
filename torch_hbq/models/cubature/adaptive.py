"""Dividing the cube into cells until two Gauss rules agree in each."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial.legendre import legvander
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.models.cubature.cells import Nodes, cut_rule, plain_rule, survey, unit_rule
from torch_hbq.models.cubature.lines import REPLICATES, line_rule
from torch_hbq.models.cubature.roots import Level
from torch_hbq.support.arrays import AnyArray

__all__ = ["Rule", "cubature"]

Function = Callable[[Tensor], Tensor]

# For each dimension, the orders of the two rules in a cell: in a plain one, and in one that is cut.
PLAIN_ORDERS = {2: (12, 10), 3: (10, 8), 4: (9, 7), 5: (7, 6)}
CUT_ORDERS = {2: (10, 8), 3: (6, 5)}
# No cell is divided once the surrogate has been evaluated this often.
MOST_NODES, MOST_ROUNDS = 40_000, 40
# Surfaces that fold are untangled down to this many cells.
MOST_CELLS = 64
# The points crowd where the surrogate has detail, so a cell starts with no more than this share of
# its number of nodes.
POINTS_PER_NODE = 0.4
# A cell on a face that is this thin already has a singularity there, and is cut at this share.
THIN, GRADING = 0.26, 0.2
# About this share of a cell lies between its face and its nearest nodes.
UNSEEN_SHARE = 0.01
RESOLUTION = 1e-13
FEWEST_LINES, MOST_LINES = 256, 2048


class Rule(NamedTuple):
    """``n x d`` nodes, their weights, a function's values there, and the error of their sum."""

    nodes: Tensor
    weights: Tensor
    values: Tensor
    error: float


def cubature(f: Function, box: Box, levels: Sequence[Level], X: Tensor, tolerance: float) -> Rule:
    """A rule for a function on a part of the unit cube.

    Args:
        f: Maps ``q x d`` points to ``q`` values, which may have a graph.
        box: The part.
        levels: Functions at whose zeros ``f`` may jump or kink.
        X: ``n x d`` points that crowd where ``f`` has detail.
        tolerance: The error to aim for, per volume.
    """
    lower, upper = (corner.detach().cpu().numpy() for corner in (box.lower, box.upper))
    tolerance *= (upper - lower).prod()
    if not tolerance > 0:
        nodes = box.lower.detach()[None]
        return Rule(nodes, nodes.new_zeros(1), f(nodes), 0.0)
    if levels and box.dim not in CUT_ORDERS:
        return _along_lines(f, X, levels, lower, upper, tolerance)
    cells = _Cells(f, X, levels)
    cells.add(*_first_cells(levels, lower[None], upper[None], X.cpu().numpy()))
    for _ in range(MOST_ROUNDS):
        if cells.errors.sum() <= tolerance or cells.cost > MOST_NODES:
            break
        cells.divide(tolerance)
    return cells.rule()


def _along_lines(
    f: Function,
    like: Tensor,
    levels: Sequence[Level],
    lower: AnyArray,
    upper: AnyArray,
    tolerance: float,
) -> Rule:
    for count in (FEWEST_LINES, MOST_LINES):
        rule = line_rule(levels, lower, upper, count)
        nodes = like.new_tensor(rule.points)
        values = f(nodes)
        sums = REPLICATES * np.bincount(rule.cells, rule.weights * values.detach().cpu().numpy())
        if (error := sums.std(ddof=1) / math.sqrt(REPLICATES)) <= tolerance:
            break
    return Rule(nodes, like.new_tensor(rule.weights), values, error)


def _first_cells(
    levels: Sequence[Level], lower: AnyArray, upper: AnyArray, X: AnyArray
) -> tuple[AnyArray, AnyArray]:
    most = POINTS_PER_NODE * PLAIN_ORDERS[X.shape[1]][0] ** X.shape[1]
    while len(lower) < MOST_CELLS:
        held = ((lower[:, None] <= X) & (upper[:, None] >= X)).all(2).sum(1)
        coarse = survey(levels, lower, upper).tangled | (held > most)
        if not coarse.any():
            break
        low, high = _halves(lower[coarse], upper[coarse], (upper - lower)[coarse].argmax(1))
        lower, upper = np.concatenate([lower[~coarse], low]), np.concatenate([upper[~coarse], high])
    return lower, upper


def _halves(
    lower: AnyArray, upper: AnyArray, axes: AnyArray, graded: bool = False
) -> tuple[AnyArray, AnyArray]:
    rows = np.arange(len(lower))
    low, high = lower[rows, axes], upper[rows, axes]
    toward = graded * (high - low < THIN) * ((high == 1).astype(float) - (low == 0))
    middle = low + (0.5 + (0.5 - GRADING) * toward) * (high - low)
    inner_upper, inner_lower = upper.copy(), lower.copy()
    inner_upper[rows, axes] = inner_lower[rows, axes] = middle
    return np.concatenate([lower, inner_lower]), np.concatenate([inner_upper, upper])


@cache
def _highest_degrees(order: int) -> AnyArray:
    """What turns values at Gauss nodes into the last two Legendre coefficients."""
    nodes, weights = unit_rule(order)
    return weights[:, None] * legvander(2 * nodes - 1, order - 1)[:, -2:]


class _Cells:
    """All cells so far, with their nodes. Those that were divided have an error of 0."""

    def __init__(self, f: Function, like: Tensor, levels: Sequence[Level]) -> None:
        self.f, self.like, self.levels, self.cost = f, like, levels, 0
        self.lower = self.upper = np.zeros((0, like.shape[1]))
        self.errors, self.axes, self.alive = np.zeros(0), np.zeros(0, int), np.zeros(0, bool)
        self._known = like.cpu().numpy(), f(like).detach().cpu().numpy() if len(like) else None
        self._parts: list[tuple[Nodes, Tensor]] = []

    def add(self, lower: AnyArray, upper: AnyArray) -> None:
        (count, dim), found = lower.shape, survey(self.levels, lower, upper)
        plain, cut = np.flatnonzero(~found.cut), np.flatnonzero(found.cut)
        rules = []
        for which in (0, 1):
            parts = [(plain, plain_rule(lower[plain], upper[plain], PLAIN_ORDERS[dim][which]))]
            if len(cut):
                cells = lower[cut], upper[cut], found.slopes[cut]
                parts.append((cut, cut_rule(self.levels, *cells, CUT_ORDERS[dim][which])))
            columns = zip(*(n._replace(cells=rows[n.cells]) for rows, n in parts), strict=True)
            rules.append(Nodes(*map(np.concatenate, columns)))
        fine, coarse = rules
        values = self.f(self.like.new_tensor(np.concatenate([fine.points, coarse.points])))
        on_fine, on_coarse = np.split(values.detach().cpu().numpy(), [len(fine.points)])
        errors = np.bincount(fine.cells, fine.weights * on_fine, count)
        errors -= np.bincount(coarse.cells, coarse.weights * on_coarse, count)
        axes = (upper - lower).argmax(1)
        axes[plain] = _roughest_axes(on_fine, len(plain), dim)
        errors = np.abs(errors)
        for cell, error, axis in self._overlooked(lower, upper, fine.cells, on_fine):
            if error > errors[cell]:
                errors[cell], axes[cell] = error, axis
        self._parts.append(
            (fine._replace(cells=fine.cells + len(self.axes)), values[: len(on_fine)])
        )
        self.lower, self.upper = np.vstack([self.lower, lower]), np.vstack([self.upper, upper])
        self.errors, self.axes = np.append(self.errors, errors), np.append(self.axes, axes)
        self.alive, self.cost = np.append(self.alive, np.ones(count, bool)), self.cost + len(values)

    def _overlooked(
        self, lower: AnyArray, upper: AnyArray, cells: AnyArray, values: AnyArray
    ) -> Iterator[tuple[int, float, int]]:
        """Cells with a known value far beyond those at their nodes, the error, and the axis to cut.

        Both rules miss a layer or a spike that is thinner than the gaps between their nodes.
        """
        X, known = self._known
        for cell, (low, high) in enumerate(zip(lower, upper, strict=True)):
            own, inside = values[cells == cell], ((low <= X) & (high >= X)).all(1)
            if known is None or not inside.any():
                continue
            excess = np.abs(known[inside] - (own.max() + own.min()) / 2) - np.ptp(own)
            if excess.max() > 0:
                place = (X[inside][excess.argmax()] - low) / (high - low)
                error = excess.max() * (high - low).prod() * UNSEEN_SHARE
                yield cell, error, int(np.abs(place - 0.5).argmax())

    def divide(self, tolerance: float) -> None:
        """Halve the cells with the largest errors."""
        worst = self.errors >= max(self.errors.max() / 20, tolerance / self.alive.sum())
        # The halves of these cells must not overrun the limit by much.
        room = (MOST_NODES - self.cost) * len(self.errors) // (2 * self.cost)
        worst[np.argsort(-self.errors)[max(room, 1) :]] = False
        worst[self.errors.argmax()] = True
        self.errors[worst], self.alive[worst] = 0, False
        self.add(*_halves(self.lower[worst], self.upper[worst], self.axes[worst], graded=True))

    def rule(self) -> Rule:
        parts, values = zip(*self._parts, strict=True)
        points, weights, cells = map(np.concatenate, zip(*parts, strict=True))
        kept, tensor = np.flatnonzero(self.alive[cells]), self.like.new_tensor
        own = torch.cat(values)[tensor(kept, dtype=torch.long)]
        nodes, shares = tensor(points[kept]), tensor(weights[kept])
        # If a singularity holds mass this close to a face, it holds as much beyond reach.
        blurred = nodes.minimum(1 - nodes).amin(1) < RESOLUTION
        lost = float((shares * own.detach().abs() * blurred).sum())
        return Rule(nodes, shares, own, float(self.errors.sum()) + lost)


def _roughest_axes(values: AnyArray, count: int, dim: int) -> AnyArray:
    """For the ``count`` plain cells whose values come first, the axis that is resolved worst."""
    order = PLAIN_ORDERS[dim][0]
    grid = values[: count * order**dim].reshape(count, *[order] * dim)
    inner = tuple(range(1, dim + 1))
    tails = [np.moveaxis(grid, axis, -1) @ _highest_degrees(order) for axis in inner]
    return np.argmax([np.abs(tail).sum(inner) for tail in tails], 0)
