"""Finding an edge in a leaf, and following it as points close in."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from torch_hbq.models.edges.boundary import Boundary
from torch_hbq.models.edges.groups import least_group
from torch_hbq.models.edges.layout import first_boundary
from torch_hbq.models.edges.leaf import EdgeLeaf
from torch_hbq.models.edges.search import POOR, first_sortings, may_win
from torch_hbq.models.edges.sides import Sorting, View, sort_points
from torch_hbq.models.families.learner import Learner, misfit
from torch_hbq.models.leaf import Leaf
from torch_hbq.support.arrays import AnyArray

__all__ = ["Edges"]

# The sides may leave this share of the plain GP's errors if they give the narrower error bar, and
# else this one. Below so many points per axis, a somewhat wider error bar counts as narrower.
USEFUL, CLEAN, GRACE_POINTS = 0.3, 0.08, 32
# A side with detail of its own keeps the errors high. Its edge is real if values beyond it are off
# by this many standard deviations.
BREAK = 4.0
# A rough kernel may hide an edge if it misses the values by this share of their spread.
FAIR = 5e-4
# Once the boundary's error is this share of the largest value, its layout is not reconsidered.
SETTLED = 1e-6


@dataclass(frozen=True)
class Edges(Learner[EdgeLeaf]):
    """Models a leaf as smooth regions with a learnt boundary, in two to five dimensions.

    The boundary is a jump or a kink, straight or curved. New points close in on it as in a
    bisection, and its uncertainty is part of the error bar.

    Attributes:
        yields_to: As in `ModelFamily`.
    """

    yields_to: Sequence[str] = ("kernels", "mean", "engine")
    least_points: ClassVar[int] = 10
    search_after: ClassVar[float] = 1.15
    back_off: ClassVar[float] = 1.03

    def margin(self, model: Leaf, leaf: Leaf) -> float:
        """The information criterion, if the sides also predict the values far better.

        The likelihood alone would also separate a smooth peak from its faint tails.
        """
        share = misfit(model) / min(misfit(leaf), 1.0)
        grace = max(GRACE_POINTS * leaf.box.dim / len(leaf), 1.0)
        sharp = model.figures.variance + model.doubt < grace**2 * leaf.figures.variance
        assert isinstance(model, EdgeLeaf)
        if any(side.rival for side in model.sorting.sides):  # the features may deserve the credit
            real = (sharp or share < CLEAN) and _is_break(model.sorting)
        else:
            plausible = sharp and not leaf.analytic
            real = share < CLEAN or (plausible and (share < USEFUL or _is_break(model.sorting)))
        return super().margin(model, leaf) if real else -math.inf

    def worth_searching(self, model: Leaf) -> bool:
        if isinstance(model, EdgeLeaf) and model.analytic:  # the edges may have a simpler layout
            degrees = [level.degree for level in model.boundary.levels]
            return degrees != [1] and model.doubt > SETTLED**2
        return not model.exact and misfit(model) > (POOR if model.analytic else FAIR)

    def searched(self, leaf: Leaf, lead: EdgeLeaf | None) -> tuple[Leaf, EdgeLeaf] | None:
        known = [lead.sorting] if lead is not None and lead.analytic else None
        options = [
            (sorting, boundary)
            for sorting in known or first_sortings(leaf)
            if (boundary := first_boundary(_points(leaf), sorting.labels, sorting.sure))
        ]
        best = max(options, key=lambda o: o[0].log_likelihood + o[1].log_evidence, default=None)
        return best and _model(*best)

    def tracked(self, leaf: Leaf, lead: EdgeLeaf) -> tuple[Leaf, EdgeLeaf] | None:
        if lead.warp not in leaf.fit.problem.sample.warps:
            return None
        prior = lead.boundary.log_probabilities(lead.box.to_unit(leaf.data.X).cpu().numpy())
        sorting = sort_points(View.of(leaf, lead.warp), lead.sorting.sides, prior)
        if sorting is None or not may_win(sorting):
            return None
        X, labels, sure = _points(leaf), sorting.labels, sorting.sure
        if not torch.equal(lead.box.width, leaf.box.width):  # the edges are in other coordinates
            return _model(sorting, first_boundary(X, labels, sure))
        seen, rows = lead.find(leaf.data.X)
        boundary = lead.boundary.refitted(X, labels, sure, rows.where(seen, -1).cpu().numpy())
        options = [boundary]
        # An edge that bends further may stand for one that is missing, or for one too many.
        if boundary is None or _bends(boundary) > max(_bends(lead.boundary), 1):
            options.append(first_boundary(X, labels, sure))
        best = max(filter(None, options), key=lambda each: each.log_evidence, default=None)
        return _model(sorting, best)


def _bends(boundary: Boundary) -> int:
    return sum(level.degree for level in boundary.levels) - 1


def _points(leaf: Leaf) -> AnyArray:
    return leaf.process.X.cpu().numpy()


def _is_break(sorting: Sorting) -> bool:
    """Whether even the vaguest side rules out several values of the others."""
    for side in sorting.sides:
        _, errors, variances = side.plain.errors(sorting.view.data)
        if (errors.square() > BREAK**2 * variances).sum() < least_group(side.plain.box.dim):
            return False
    return True


def _model(sorting: Sorting, boundary: Boundary | None) -> tuple[Leaf, EdgeLeaf] | None:
    if boundary is None:
        return None
    sides = [side if side.rival else side.with_features() for side in sorting.sides]
    model = EdgeLeaf(replace(sorting, sides=sides), boundary)
    return model, model
