"""A GP for each side of an edge, and the side that each point belongs to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_hbq.coordinates.observations import Observations
from torch_hbq.kernels import Matern
from torch_hbq.models.edges.groups import least_group
from torch_hbq.models.families.learner import Memory, misfit
from torch_hbq.models.features import Features
from torch_hbq.models.fit_problem import Effort, FitProblem
from torch_hbq.models.fitting import fit
from torch_hbq.models.leaf import Leaf, leaves_of
from torch_hbq.models.sample import Hypothesis, Sample
from torch_hbq.support.arrays import AnyArray
from torch_hbq.warps import Identity, Warp

__all__ = ["Side", "Sorting", "View", "fit_sides", "sort_points"]

# A side searches for its kernel anew when it has grown by this factor.
SEARCH_AFTER = 1.3
# It also does when a value is this many of its standard deviations off.
SURPRISE = 6.0
# A label is sure if the value is more likely there than elsewhere, by this much in the logarithm.
SURE = 6.0
MOST_ROUNDS = 3
# Any kernel fits equal values. This one gives sound weights to their derivatives.
FLAT_KERNEL = Matern(2.5)
# A side is searched for features if it misses its values by this share of their spread.
POOR = 0.03


class View(NamedTuple):
    """A leaf, and its observations as all sides see them: as they are, or as logarithms."""

    leaf: Leaf
    warp: Warp
    data: Observations

    @classmethod
    def of(cls, leaf: Leaf, warp: Warp) -> View:
        """The view under `Identity` or `Log`. It does not change with the largest value."""
        data = leaf.data
        return cls(leaf, warp, data if warp.linear else replace(data, Y=data.Y.abs().log()))


@dataclass(frozen=True, eq=False)
class Side:
    """The GP of one region's points, which extends over the whole leaf.

    Attributes:
        plain: The best GP of the method's kernels.
        searched_at: Its number of points when it last compared kernels.
        memory: What is known of features in the region.
        rival: A model with those, if it is better.
    """

    plain: Leaf
    searched_at: int
    memory: Memory[Any] | None = None
    rival: Leaf | None = None

    @property
    def gp(self) -> Leaf:
        """The side's model."""
        return self.plain if self.rival is None else self.rival

    def with_features(self) -> Side:
        """The side with a model of any peak, tip or the like that its plain GP cannot follow."""
        search = not self.flat and misfit(self.plain) > POOR
        rival, memory = Features().follow(self.plain, self.memory, None, search)
        return replace(self, memory=memory, rival=rival)

    @property
    def flat(self) -> bool:
        """Whether all its values are the same."""
        return _is_flat(self.gp.data)


@dataclass(frozen=True, eq=False)
class Sorting:
    """A leaf's points, sorted into sides.

    Attributes:
        view: The values that the sides see.
        sides: The ``k`` sides.
        labels: The side of each of the ``n`` points.
        sure: Which of the labels the values put beyond doubt.
    """

    view: View
    sides: Sequence[Side]
    labels: AnyArray
    sure: AnyArray

    @property
    def log_likelihood(self) -> float:
        """That of the leaf's own values, given their labels."""
        total = sum(side.gp.fit.log_likelihood for side in self.sides)
        return total - (0.0 if self.view.warp.linear else float(self.view.data.Y.sum()))


def _is_flat(data: Observations) -> bool:
    return bool((data.Y[0] == data.Y).all())


def fit_sides(view: View, labels: AnyArray, earlier: Sequence[Side | None]) -> list[Side] | None:
    """A GP for the points with each label, or None if one has too few."""
    rows = [np.flatnonzero(labels == label) for label in range(len(earlier))]
    if min(map(len, rows)) < least_group(view.leaf.box.dim):
        return None
    parts = [view.data.select(view.data.X.new_tensor(each, dtype=torch.long)) for each in rows]
    problems = [_problem(view.leaf, *pair) for pair in zip(parts, earlier, strict=True)]
    return [
        Side(
            gp,
            side.searched_at if side and problem.effort is Effort.KEEP else len(gp),
            side.memory if side else None,
        )
        for gp, problem, side in zip(leaves_of(fit(problems)), problems, earlier, strict=True)
    ]


def _problem(leaf: Leaf, data: Observations, earlier: Side | None) -> FitProblem:
    problem = replace(leaf.fit.problem, sample=Sample(leaf.box, data, (Identity(),), True))
    if _is_flat(data):
        dim = leaf.box.dim
        start = Hypothesis((FLAT_KERNEL,) * dim, Identity(), np.zeros(dim))
        return replace(problem, starts=(start,), effort=Effort.KEEP)
    if earlier is None or earlier.flat:
        return replace(problem, starts=(), effort=Effort.SEARCH)
    gp = earlier.plain
    _, errors, variances = gp.errors(data)
    seen = gp.find(data.X)[0]
    surprised = bool(((errors.square() > SURPRISE**2 * variances) & ~seen).any())
    # A point that has left may have been what made the side look rough.
    freed = int(seen.sum()) < len(gp) and not gp.analytic
    grown = len(data) >= SEARCH_AFTER * earlier.searched_at and not gp.exact
    effort = Effort.SEARCH if surprised or freed or grown else Effort.KEEP
    return replace(problem, starts=(gp.fit.hypothesis.moved(gp.box, leaf.box),), effort=effort)


def sort_points(view: View, sides: Sequence[Side], log_prior: AnyArray | float) -> Sorting | None:
    """Give each point to the side that predicts it best, and refit the sides, until none moves.

    Args:
        view: All the points.
        sides: Sides that were fitted to any points.
        log_prior: ``k x n`` logarithms of the probabilities of the labels, before the values.
    """
    log_prior = np.maximum(log_prior, -SURE)  # the values have the last word
    labels = (_densities(view, sides) + log_prior).argmax(0)
    for rounds_left in reversed(range(MOST_ROUNDS)):
        if (fitted := fit_sides(view, labels, sides)) is None:
            return None
        sides, densities = fitted, _densities(view, fitted)
        own = densities[labels, np.arange(len(labels))]
        totals = densities + log_prior
        # Moving a point for a small gain would only cost another fit.
        moved = totals.max(0) > totals[labels, np.arange(len(labels))] + 1
        if not (moved.any() and rounds_left):
            break
        labels = np.where(moved, totals.argmax(0), labels)
    return Sorting(view, sides, labels, own > np.sort(densities, 0)[-2] + SURE)


def _densities(view: View, sides: Sequence[Side]) -> AnyArray:
    return torch.stack([side.gp.log_predictive(view.data) for side in sides]).cpu().numpy()
