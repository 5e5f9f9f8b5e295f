"""Gauss rules for cells that smooth surfaces may cut.

A cut cell is integrated axis by axis, and each axis is divided wherever a surface meets an edge of
what remains of the cell. The pieces are then smooth. The idea is from Saye (2015).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import roots_legendre

from torch_hbq.models.cubature.roots import Level, crossings
from torch_hbq.support.arrays import AnyArray

__all__ = ["Nodes", "Survey", "cut_rule", "divided", "plain_rule", "survey", "unit_rule"]

# A surface is seen as a graph over a cell if its slope along one axis keeps this share of its size.
STEADY_SLOPE = 0.25


class Nodes(NamedTuple):
    """``n x d`` points, their ``n`` weights, and the cell that each belongs to."""

    points: AnyArray
    weights: AnyArray
    cells: AnyArray


class Survey(NamedTuple):
    """How surfaces meet ``c`` cells.

    Attributes:
        cut: Whether any may pass through.
        tangled: Whether one may fold back, so that the cell must be divided first.
        slopes: ``c x d`` sizes of their normals' components.
    """

    cut: AnyArray
    tangled: AnyArray
    slopes: AnyArray


@cache
def unit_rule(order: int) -> tuple[AnyArray, AnyArray]:
    """The Gauss-Legendre nodes and weights on ``[0, 1]``."""
    nodes, weights = roots_legendre(order)
    return (nodes + 1) / 2, weights / 2


@cache
def _grid(values: tuple[float, ...], dim: int) -> AnyArray:
    return np.array(list(product(values, repeat=dim))).reshape(len(values) ** dim, dim)


def survey(levels: Sequence[Level], lower: AnyArray, upper: AnyArray) -> Survey:
    """Look at the surfaces on a small grid in each of ``c x d`` cells."""
    (count, dim), side = lower.shape, 5
    cut, tangled, slopes = np.zeros(count, bool), np.zeros(count, bool), np.zeros((count, dim))
    for level in levels:
        points = (
            lower[:, None] + _grid(tuple(np.linspace(0, 1, side)), dim) * (upper - lower)[:, None]
        )
        values = level(points.reshape(-1, dim)).reshape(count, *[side] * dim)
        steps = np.stack([np.diff(values, axis=1 + j).reshape(count, -1) for j in range(dim)], 1)
        flat, largest = values.reshape(count, -1), np.abs(steps).max(2)
        near = np.maximum(flat.min(1), -flat.max(1)) < largest.sum(1) / 4
        least = np.maximum(steps.min(2), -steps.max(2)).clip(0)
        tangled |= near & (least.max(1) < STEADY_SLOPE * largest.max(1))
        slopes += near[:, None] * least / (largest.max(1, keepdims=True) + 1e-300)
        cut |= near
    return Survey(cut, tangled, slopes)


def plain_rule(lower: AnyArray, upper: AnyArray, order: int) -> Nodes:
    """The product rule in each cell."""
    (count, dim), width = lower.shape, upper - lower
    nodes, weights = (_grid(tuple(each), dim) for each in unit_rule(order))
    points = (lower[:, None] + nodes * width[:, None]).reshape(-1, dim)
    weights = np.outer(width.prod(1), weights.prod(1)).ravel()
    return Nodes(points, weights, np.repeat(np.arange(count), order**dim))


def divided(breaks: AnyArray, order: int) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Gauss nodes on ``n`` unit lines with ``n x k`` breaks: their lines, places and weights."""
    ends = np.pad(np.sort(breaks, 1), ((0, 0), (1, 1)), constant_values=(0, 1))
    lengths, (nodes, weights) = np.diff(ends), unit_rule(order)
    rows, pieces = np.nonzero(lengths)
    starts, lengths = ends[rows, pieces, None], lengths[rows, pieces, None]
    return np.repeat(rows, order), (starts + lengths * nodes).ravel(), (lengths * weights).ravel()


def cut_rule(
    levels: Sequence[Level], lower: AnyArray, upper: AnyArray, slopes: AnyArray, order: int
) -> Nodes:
    """A rule in each cell whose pieces no surface crosses. The steepest axis comes last."""
    count, dim = lower.shape
    # For each cell, its edges as vectors, in the order of integration.
    edges = np.eye(dim)[slopes.argsort(1)] * (upper - lower)[:, None]
    points, weights, cells = lower, (upper - lower).prod(1), np.arange(count)
    for axis in range(dim):
        along, corners = edges[cells, axis], _grid((0.0, 1.0), dim - 1 - axis)
        starts = points[:, None] + corners @ edges[cells, axis + 1 :]
        pair = starts.reshape(-1, dim), (starts + along[:, None]).reshape(-1, dim)
        breaks = [crossings(level, *pair).reshape(len(points), len(corners)) for level in levels]
        rows, places, shares = divided(np.concatenate(breaks, 1), order)
        points = points[rows] + places[:, None] * along[rows]
        weights, cells = weights[rows] * shares, cells[rows]
    return Nodes(points, weights, cells)
