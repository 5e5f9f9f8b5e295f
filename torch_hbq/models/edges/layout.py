"""Which edges there are, given labelled points: one curved edge, or several that meet."""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np

from torch_hbq.models.edges.boundary import Boundary, patterns
from torch_hbq.models.edges.edge import Edge, fit_edge
from torch_hbq.models.edges.surface import Surface, fit_surface
from torch_hbq.support.arrays import AnyArray

__all__ = ["first_boundary"]

MOST_EDGES = 6
# A facet tries to take in the points that are at most this many deviations short of it.
WITHIN_REACH = 2.0
MOST_TRIES = 6


class _Fork(NamedTuple):
    """An edge, with a region's label or a further fork on each side."""

    edge: Edge
    positive: _Fork | int
    negative: _Fork | int


def first_boundary(X: AnyArray, labels: AnyArray, sure: AnyArray) -> Boundary | None:
    """The most probable boundary that a greedy search finds, from the labels that are ``sure``."""
    if not np.isin(labels, labels[sure]).all():
        return None
    root = _divide(X, np.where(sure, labels, -1))
    if root is None or len(edges := _edges(root)) > MOST_EDGES:
        return None
    table = []
    for pattern in patterns(len(edges)):
        node = root
        while isinstance(node, _Fork):
            node = node.positive if pattern[edges.index(node.edge)] else node.negative
        table.append(node)
    boundary = Boundary(tuple(edges), np.array(table))
    return boundary if (boundary.regions(X) == labels)[sure].all() else None


def _edges(node: _Fork | int) -> list[Edge]:
    if not isinstance(node, _Fork):
        return []
    return [node.edge, *_edges(node.positive), *_edges(node.negative)]


def _log_evidence(node: _Fork) -> float:
    return sum(edge.log_evidence for edge in _edges(node))


def _divide(X: AnyArray, labels: AnyArray) -> _Fork | int | None:
    """Separate the labels, of which -1 marks a point that does not count."""
    first, *others = np.unique(labels[labels >= 0]).tolist()
    if not others:
        return int(first)
    options = []
    for group in (each for size in range(len(others)) for each in combinations(others, size)):
        signs = np.where(np.isin(labels, (first, *group)), 1.0, -1.0) * (labels >= 0)
        if edge := fit_edge(X, signs):
            options.append((edge, signs))
    if not options:
        return None
    edge, signs = max(options, key=lambda option: option[0].log_evidence)
    positive, negative = (_divide(X, np.where(signs == side, labels, -1)) for side in (1, -1))
    if positive is None or negative is None:
        return None
    forks = [_Fork(edge, positive, negative)]
    if len(others) == 1 and edge.best.degree > 1:  # the curve may only round off some corners
        normals = edge.best.gradient(X[labels >= 0])
        for inner, outer in ((first, *others), (*others, first)):
            if polytope := _polytope(X, labels == inner, labels == outer, normals, inner, outer):
                forks.append(polytope)
    return max(forks, key=_log_evidence)


def _polytope(
    X: AnyArray, inside: AnyArray, outside: AnyArray, normals: AnyArray, inner: int, outer: int
) -> _Fork | None:
    """Planes that cut off all points ``outside`` and none ``inside``, from some trial normals."""
    heights = X @ np.vstack([normals, -normals]).T
    beyond, facets = heights > heights[inside].max(0), list[Edge]()
    while outside.any():
        taken = outside & beyond[:, beyond[outside].sum(0).argmax()]
        if len(facets) == MOST_EDGES or not taken.any():
            return None
        if (found := _facet(X, inside, outside, taken)) is None:
            return None
        facets.append(Edge((found[0],)))
        outside = outside & ~found[1]
    node = _Fork(facets.pop(), outer, inner)
    for facet in facets:
        node = _Fork(facet, outer, node)
    return node


def _facet(
    X: AnyArray, inside: AnyArray, outside: AnyArray, taken: AnyArray
) -> tuple[Surface, AnyArray] | None:
    """A plane that cuts off the ``taken`` points, and as many more as it can; and all of those."""
    if (plane := fit_surface(X, taken - 1.0 * inside, 1)) is None:
        return None
    left = outside & ~taken
    for _ in range(MOST_TRIES):
        scores = np.where(left, plane.scores(X), -np.inf)
        if scores.max() < -WITHIN_REACH:
            break
        more = scores >= min(scores.max(), 0)
        left = left & ~more
        if (wider := fit_surface(X, (taken | more) - 1.0 * inside, 1, plane.sites)) is not None:
            plane, taken = wider, taken | more
    return plane, taken | (outside & (plane(X) > 0))
