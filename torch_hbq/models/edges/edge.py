"""One edge, whose degree is not known."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from scipy.special import softmax

from torch_hbq.models.edges.surface import Surface, fit_surface
from torch_hbq.models.priors import Array

__all__ = ["Edge", "fit_edge"]

# The degrees that a surface may have, as far as it has at most this many coefficients.
DEGREES, MOST_COEFFICIENTS = (1, 2, 3, 4, 6, 8), 90
# Each edge, and each step to the next degree, is less likely beforehand by this much in the log.
PENALTY = 1.5
# A lower degree is forgotten once it is this far behind.
BEHIND = 10.0


@dataclass(frozen=True, eq=False)
class Edge:
    """Surfaces of several degrees that separate the same points."""

    surfaces: tuple[Surface, ...]

    @cached_property
    def best(self) -> Surface:
        """The most probable surface."""
        return max(self.surfaces, key=_score)

    @property
    def log_evidence(self) -> float:
        """That of the best surface, with the prior of its degree."""
        return _score(self.best)

    @property
    def probabilities(self) -> Array:
        """Those of the surfaces."""
        return softmax([_score(surface) for surface in self.surfaces])


def _score(surface: Surface) -> float:
    return surface.log_evidence - PENALTY * (1 + DEGREES.index(surface.degree))


def fit_edge(X: Array, signs: Array, known: Sequence[Surface] = ()) -> Edge | None:
    """Raise the degree, from the lowest that is ``known``, until that no longer helps."""
    starts = {surface.degree: surface.sites for surface in known}
    found: list[Surface] = []
    sites = None
    for degree in (each for each in DEGREES if each >= min(starts, default=0)):
        if math.comb(degree + X.shape[1], degree) > MOST_COEFFICIENTS:
            break
        sites = starts.get(degree, sites)
        if (surface := fit_surface(X, signs, degree, sites)) is not None:
            found, sites = [*found, surface], surface.sites
            if surface is not max(found, key=_score):
                break
    least = max(map(_score, found), default=0) - BEHIND
    kept = [each for each in found if _score(each) > least or each is found[-1]]
    return Edge(tuple(kept)) if kept else None
