"""The regions into which some edges divide the unit cube."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr

from torch_hbq.models.edges.edge import Edge, fit_edge
from torch_hbq.models.edges.surface import Surface
from torch_hbq.support.arrays import AnyArray

__all__ = ["Boundary", "patterns"]

# A point binds an edge if its label is this much more likely, in the logarithm, on one side of it.
NEEDED = 5.0
# That side must also have these log odds, or another edge might account for the label instead.
PROBABLE = 2.0
MOST_PASSES = 3


def patterns(count: int) -> AnyArray:
    """For each of the ``2^e`` ways to lie beside ``e`` edges, which of them are positive."""
    return (np.arange(2**count)[:, None] >> np.arange(count)) % 2 == 1


@dataclass(frozen=True, eq=False)
class Boundary:
    """Edges, and the region for each combination of their sides.

    Attributes:
        edges: ``e`` edges.
        table: The region of each of their `patterns`.
    """

    edges: tuple[Edge, ...]
    table: AnyArray

    @property
    def log_evidence(self) -> float:
        """The logarithm of the prior probability that the points lie in their regions."""
        return sum(edge.log_evidence for edge in self.edges)

    @cached_property
    def levels(self) -> list[Surface]:
        """The most probable surface of each edge."""
        return [edge.best for edge in self.edges]

    def regions(self, X: AnyArray) -> AnyArray:
        """The regions of ``n x d`` points."""
        return self.table[sum((level(X) > 0) << k for k, level in enumerate(self.levels))]

    def outlines(self, X: AnyArray) -> AnyArray:
        """``e x n`` values of the edges' polynomials, with NaN where one separates nothing."""
        values = np.array([level(X) for level in self.levels])
        bits = 1 << np.arange(len(values))[:, None]
        pattern = (bits * (values > 0)).sum(0)
        return np.where(self.table[pattern ^ bits] != self.table[pattern], values, np.nan)

    def log_probabilities(self, X: AnyArray) -> AnyArray:
        """``k x n`` logarithms of the probabilities that ``n x d`` points lie in each region."""
        joint = self._log_sides(X).sum(1)
        return np.array(
            [np.logaddexp.reduce(joint[self.table == k]) for k in range(self.table.max() + 1)]
        )

    def _log_sides(self, X: AnyArray) -> AnyArray:
        """``2^e x e x n`` log probabilities that each edge has the points on a pattern's side."""
        scores = np.array([level.scores(X) for level in self.levels])
        positive = patterns(len(self.edges))[..., None]
        return np.where(positive, log_ndtr(scores), log_ndtr(-scores))

    def refitted(
        self, X: AnyArray, labels: AnyArray, sure: AnyArray, rows: AnyArray
    ) -> Boundary | None:
        """The boundary for other points, or None if their labels allow none.

        Args:
            X: ``n x d`` points.
            labels: Their regions.
            sure: Which of the labels are beyond doubt.
            rows: The row that each point had before, or -1 for a new one.
        """
        (signs, likeliest), edges = self._signs(X, labels), list(self.edges)
        for _ in range(MOST_PASSES):
            for k, edge in enumerate(self.edges):
                known = [
                    replace(s, sites=s.sites[rows] * (rows >= 0)[:, None]) for s in edge.surfaces
                ]
                if (fitted := fit_edge(X, signs[k] * sure, known)) is None:
                    return None
                edges[k] = fitted
            boundary = Boundary(tuple(edges), self.table)
            if not (missed := sure & (boundary.regions(X) != labels)).any():
                return boundary
            # Each of several edges could account for these labels, but one of them has to.
            signs[:, missed] = likeliest[:, missed]
        return None

    def _signs(self, X: AnyArray, labels: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The ``e x n`` sides that the points must have, with 0 for either, and the likeliest."""
        each, sides = self._log_sides(X), patterns(len(self.edges))
        joint = np.where(self.table[:, None] == labels, each.sum(1), -np.inf)
        signs = []
        for k, positive in enumerate(sides.T):
            needed, probable = (
                np.logaddexp.reduce(terms[positive]) - np.logaddexp.reduce(terms[~positive])
                for terms in (joint - each[:, k], joint)
            )
            sign = np.sign(needed)
            signs.append(sign * (sign * needed > NEEDED) * (sign * probable > PROBABLE))
        return np.array(signs), np.where(sides[joint.argmax(0)].T, 1.0, -1.0)
