"""Sorting a leaf's points into sides for the first time."""

from __future__ import annotations

import math

import numpy as np

from torch_hbq.models.edges.groups import smooth_groups
from torch_hbq.models.edges.sides import Sorting, View, fit_sides, sort_points
from torch_hbq.models.families.learner import misfit
from torch_hbq.models.leaf import Leaf
from torch_hbq.support.arrays import AnyArray
from torch_hbq.warps import Identity, Log

__all__ = ["POOR", "first_sortings", "may_win"]

# A search sorts this many points per axis. The sides that it finds then sort the others.
SORTED_POINTS = 48
# Even an analytic kernel may hide an edge if it misses the values by this share of their spread.
POOR = 0.02


def may_win(sorting: Sorting) -> bool:
    """Whether the sides are more likely than the leaf's GP, before the boundary is paid for."""
    leaf, sides = sorting.view.leaf, sorting.sides
    # One of two sides may be rough. Beyond that, the edges only slice up something that is smooth.
    if sum(not (side.flat or side.gp.analytic) for side in sides) > (len(sides) == 2):
        return False
    return sorting.log_likelihood > leaf.fit.log_likelihood + math.log(len(leaf))


def first_sortings(leaf: Leaf) -> list[Sorting]:
    """The ways to sort the points that may beat the leaf's GP."""
    X, y = (each.cpu().numpy() for each in (leaf.process.X, leaf.process.targets))
    rows = np.unique(np.linspace(0, len(X) - 1, SORTED_POINTS * leaf.box.dim).astype(int))
    # The likelihood of the warped values, as far as a share of the points could reach it.
    slopes = leaf.warp.log_slope(leaf.process.targets)
    to_beat = leaf.fit.log_likelihood / len(X) + leaf.log_scale + float(slopes.mean())
    to_beat -= math.log(len(X) / len(rows))
    if y[rows].std() == 0 or (groups := smooth_groups(X[rows], y[rows], to_beat)) is None:
        return []
    labels = np.full(len(X), -1)
    labels[rows] = groups
    found = _sorted(leaf, labels)
    clean = any(all(s.flat or misfit(s.gp) < POOR for s in each.sides) for each in found)
    if groups.max() > 1 and not clean:
        # Some of the groups may be parts of one side, such as a peak and its surroundings.
        for label in range(groups.max()):
            found += _sorted(leaf, np.where(labels < 0, -1, labels != label))
    return found


def _sorted(leaf: Leaf, labels: AnyArray) -> list[Sorting]:
    """The sides that grow from some labels, of the values or their logarithms, if they may win."""
    sortings = []
    for warp in (Identity(), Log()):
        if warp.linear or (warp in leaf.fit.problem.sample.warps and not leaf.warp.linear):
            view = View.of(leaf, warp)
            sides = fit_sides(view, labels, [None] * (labels.max() + 1))
            sortings.append(sort_points(view, sides, 0.0) if sides else None)
    best = max(filter(None, sortings), key=lambda each: each.log_likelihood, default=None)
    return [best] if best and may_win(best) else []
