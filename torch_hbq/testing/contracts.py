"""What each kind of strategy promises.

A contract gets the name of a method, the strategy, the method's answer and then its arguments.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.observations import Observations, Values
from torch_hbq.models.leaf import Leaf
from torch_hbq.models.priors import Array
from torch_hbq.recombination import Recombination
from torch_hbq.strategies import (
    Calibration,
    Candidate,
    Context,
    Doubt,
    GaussLattice,
    InitialDesign,
    LeafSelection,
    LengthscalePrior,
    Refinement,
    Revision,
    SplitSearch,
    SplitTest,
    StoppingRule,
)
from torch_hbq.support.sampling import Sampler
from torch_hbq.support.status import Status
from torch_hbq.testing.errors import require
from torch_hbq.tree import Cut, Node, Tree
from torch_hbq.warps import Warp

__all__ = ["CONTRACTS"]

STEP, TOLERANCE = 1e-6, 1e-5  # of finite differences


def _points_in(name: str, points: Any, box: Box, most: int) -> None:
    require(
        isinstance(points, Tensor)
        and points.shape[1:] == (box.dim,)
        and (points.dtype, points.device) == (torch.float64, box.lower.device),
        f"{name} must give float64 points of shape (q, {box.dim}) on the run's device",
    )
    require(len(points) <= most, f"{name} must give at most {most} points, got {len(points)}")
    require(
        box.contains(points).all(),
        f"{name} must give points in the box {box.lower.tolist()} to {box.upper.tolist()}",
    )


def _design(name: str, _: Any, points: Any, sampler: Sampler, budget: int) -> None:
    _points_in(name, points, Box.unit(sampler.dim, sampler.device), budget)
    require(len(points), f"{name} must give at least one point")
    require(((points > 0) & (points < 1)).all(), f"{name} must keep off the boundary")
    require(len(points.unique(dim=0)) == len(points), f"{name} must not repeat a point")


def _proposal(name: str, _: Any, points: Any, leaf: Leaf, count: int, context: Context) -> None:
    _points_in(name, points, leaf.box, count)
    require(
        len(context.fresh(points)) == len(points),
        f"{name} must give new points only; pass them through context.fresh",
    )


def _doubts(name: str, _: Any, doubts: Any, tree: Tree, *__: Any) -> None:
    require(
        isinstance(doubts, list)
        and all(isinstance(doubt, Doubt) and doubt.node in tree.leaves() for doubt in doubts),
        f"{name} must give a list of Doubt objects about leaves of the tree",
    )
    for doubt in doubts:
        require(
            0 < doubt.inflation < math.inf
            and 0 <= doubt.variance < math.inf
            and math.isfinite(doubt.shift),
            f"{name} must give a positive inflation, a variance that is not negative and a shift, "
            f"all finite; got {doubt.inflation}, {doubt.variance} and {doubt.shift}",
        )
        for probe in doubt.probes:
            _points_in(f"{name}, for probes,", probe.point.unsqueeze(0), doubt.node.box, 1)
            require(math.isfinite(probe.gain), f"{name} must give each probe a finite gain")


def _moved(name: str, _: Any, cut: Any, node: Node, __: Observations) -> None:
    require(
        isinstance(cut, Cut)
        and node.cut is not None
        and cut.axis == node.cut.axis
        and node.box.lower[cut.axis] < cut.position < node.box.upper[cut.axis],
        f"{name} must give a Cut through the branch's box, on the axis of its old one, got {cut}",
    )


def _count(name: str, _: Any, count: Any, *__: Any) -> None:
    require(isinstance(count, Integral) and int(count) > 0, f"{name} must be a positive integer")


def _decision(name: str, _: Any, answer: Any, *__: Any, **___: Any) -> None:
    require(
        isinstance(answer, (bool, np.bool_))
        or (isinstance(answer, Tensor) and (answer.dtype, answer.shape) == (torch.bool, ())),
        f"{name} must give True or False, got {answer!r}",
    )


def _nodes(name: str, _: Any, nodes: Any, whole: Leaf, __: Any, context: Context) -> None:
    if nodes is not None:
        _points_in(name, nodes, whole.box, context.remaining)
        require(((nodes > 0) & (nodes < 1)).all(), f"{name} must keep off the boundary")


def _batch(name: str, _: Any, points: Any, tree: Tree, missing: Tensor, __: Any) -> None:
    if points is not None:
        _points_in(name, points, tree.root.box, len(missing))
        require(
            len(points) and (points.unsqueeze(1) == missing).all(-1).any(1).all(),
            f"{name} must give some of the missing nodes, or None to drop them",
        )


def _selection(name: str, _: Any, batches: Any, tree: Tree, __: Any, context: Context) -> None:
    require(
        isinstance(batches, dict) and set(batches) <= set(tree.leaves()),
        f"{name} must give a dict whose keys are leaves of the tree",
    )
    for node, points in batches.items():
        _points_in(name, points, node.box, context.remaining)


def _candidates(name: str, _: Any, candidates: Any, leaf: Leaf, *__: Any) -> None:
    require(
        isinstance(candidates, list) and all(isinstance(c, Candidate) for c in candidates),
        f"{name} must give a list of Candidate objects",
    )
    lower, upper = leaf.box.lower.tolist(), leaf.box.upper.tolist()
    for cut in (candidate.cut for candidate in candidates):
        require(
            cut.axis in range(len(lower)) and lower[cut.axis] <= cut.position <= upper[cut.axis],
            f"{name} must cut the leaf's box, {lower} to {upper}, but gave {cut}",
        )


def _margin(name: str, _: Any, margin: Any, *__: Any) -> None:
    require(
        isinstance(margin, Real) and not isinstance(margin, bool) and not math.isnan(margin),
        f"{name} must give a float, positive to split, got {margin!r}",
    )


def _verdict(name: str, _: Any, status: Any, *__: Any) -> None:
    require(
        status is None or (isinstance(status, Status) and status is not Status.RUNNING),
        f"{name} must give the Status to stop with, or None to go on, got {status!r}",
    )


def _density(name: str, prior: LengthscalePrior, answer: Any, x: Array, anchor: Array) -> None:
    density, slope = answer
    require(np.shape(density) == np.shape(slope) == x.shape, f"{name} must act elementwise")
    above, below = (prior.log_density(x + step, anchor)[0] for step in (STEP, -STEP))
    require(
        np.allclose(slope, (above - below) / (2 * STEP), rtol=TOLERANCE, atol=TOLERANCE),
        f"{name} must give the log density and then its derivative",
    )


def _warped(name: str, warp: Warp, warped: Tensor, values: Values) -> None:
    applies = warped.isfinite()
    warped, original = warped[applies], values.linear[applies]
    require(torch.allclose(warp.inverse(warped), original), f"inverse must undo {name}")
    slope = (warp.inverse(warped + STEP) - warp.inverse(warped - STEP)) / (2 * STEP)
    for found in (warp.slope(warped), warp.log_slope(warped).exp()):
        require(
            torch.allclose(found, slope, rtol=TOLERANCE, atol=TOLERANCE),
            f"slope and log_slope must match the derivative of the inverse of {name}",
        )


def _combined(name: str, _: Any, answer: Any, means: Tensor, *__: Any) -> None:
    mean, variance = answer
    require(
        mean.shape == variance.shape == means.shape[:-1],
        f"{name} must reduce the last dimension and keep the others",
    )
    require((variance >= 0).all(), f"{name} must not give a negative variance")


CONTRACTS: dict[tuple[type, str], Callable[..., None]] = {
    (InitialDesign, "points"): _design,
    (Refinement, "propose"): _proposal,
    (LeafSelection, "select"): _selection,
    (SplitSearch, "candidates"): _candidates,
    (SplitTest, "margin"): _margin,
    (SplitTest, "least_size"): _count,
    (Revision, "moved_cut"): _moved,
    (Revision, "look_ahead"): _count,
    **{(Revision, name): _decision for name in ("due", "weighs", "pays", "replaces")},
    (GaussLattice, "due"): _decision,
    (GaussLattice, "choose"): _nodes,
    (GaussLattice, "advance"): _batch,
    (Calibration, "review"): _doubts,
    (StoppingRule, "check"): _verdict,
    (LengthscalePrior, "log_density"): _density,
    (Warp, "forward"): _warped,
    (Recombination, "forward"): _combined,
}
