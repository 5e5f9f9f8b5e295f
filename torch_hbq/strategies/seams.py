"""What a cut may hide: neighbours that disagree on the face between them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from torch_hbq.box import Box
from torch_hbq.models.leaf import Leaf
from torch_hbq.sampling import Sampler
from torch_hbq.strategies.calibration import Calibration, Doubt, Memo
from torch_hbq.tree import Probe, Tree

__all__ = ["Seams"]

# How many of a leaf's points nearest to a face are looked at, per axis of the face.
NEAREST = 24
# A point bears witness against the neighbour's model if that misses it by this many deviations.
WITNESS_DEVIATIONS = 3.0
# Over this share of a face, an edge that was found at one place is believed to stay straight.
STRAIGHT_RANGE = 0.35
# Models disagree by what is left of their squared difference after this multiple of its variance.
SIGNIFICANCE = 2.0
# Scaled values lie in [-1, 1]. A surrogate may stray farther outside its box, but they do not.
LARGEST_DIFFERENCE = 2.0
MOST_PROBES = 3
# Both sides of a cut probe at once, so a third of the way in divides the gap evenly.
SECTION = 3


@dataclass(frozen=True)
class Seams(Calibration):
    """Counts what may lie between a leaf's points and its inner faces, and asks for points there.

    In that blind strip the neighbour's model may be the true one. Where the two differ, the error
    is that difference times a width that is uniform up to the strip's. The probes halve the strip
    at changing places along the face. With sliding cuts, they locate an edge that follows the
    cut by bisection, and expose one that does not.
    """

    def review(self, tree: Tree, memo: Memo) -> list[Doubt]:
        doubts = []
        for low, high, axis in tree.neighbours():
            for own, other, side in ((low, high, 1), (high, low, 0)):
                variance, probes = memo(_strip, own.leaf, other.leaf, axis, side)
                unit = max(tree.factor(own.leaf), tree.factor(other.leaf)) ** 2
                probes = tuple(Probe(probe.point, unit * probe.gain) for probe in probes)
                doubts.append(Doubt(own, variance=unit * variance, probes=probes))
        return doubts


@cache
def _stations(dim: int, axis: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """``m x d`` points on a unit face across ``axis``, and their ``m x m`` `_apart`."""
    if dim <= 2:
        line = torch.linspace(0.01, 0.99, 11 if dim == 2 else 1, dtype=torch.float64, device=device)
        points = line.unsqueeze(-1).repeat(1, dim)
    else:
        points = (1 - torch.cos(math.pi * Sampler(dim, 0, device).sobol(32))) / 2
    return points, _apart(points, points, axis)


def _apart(first: Tensor, second: Tensor, axis: int) -> Tensor:
    """``m x n`` mean squared distances over all axes but one."""
    squares = (first.unsqueeze(1) - second).square_()
    squares[..., axis] = 0
    return squares.sum(-1) / max(first.shape[1] - 1, 1)


def _widening(apart: Tensor) -> Tensor:
    """By what factor a strip that is known at one place is taken to be wider at another."""
    return (1 + apart / STRAIGHT_RANGE**2).square()


def _strip(own: Leaf, other: Leaf, axis: int, side: int) -> tuple[float, tuple[Probe, ...]]:
    """The doubt about ``own`` at its lower (0) or upper (1) face, in the larger leaf's units."""
    box, dim = own.box, own.box.dim
    log_scale = max(own.log_scale, other.log_scale)
    own_unit, other_unit = (math.exp(leaf.log_scale - log_scale) for leaf in (own, other))
    face = Box(box.lower.maximum(other.box.lower), box.upper.minimum(other.box.upper))
    grid, between = _stations(dim, axis, box.lower.device)
    stations = face.from_unit(grid)
    inward = torch.zeros_like(box.lower)
    inward[axis] = (1 - 2 * side) * box.width[axis]

    # How deep the strip is at each station, in widths of the leaf.
    X = own.gp.train_inputs[0]
    count = min(len(X), NEAREST * max(dim - 1, 1))
    depths, nearest = (X[:, axis] - side).abs().topk(count, largest=False)
    mean, std = other.predict(own.data.X[nearest])
    observed = own.sign * own_unit * own.data.values.linear[nearest]
    witness = (other_unit * mean - observed).abs() > WITNESS_DEVIATIONS * other_unit * std
    apart = _apart(box.to_unit(stations), X[nearest], axis)
    straight = (depths * _widening(apart)).where(witness, math.inf)
    blind = (depths + apart.sqrt()).minimum(straight).amin(1).clamp_max(1)

    # At a kink the models agree on the face itself, so look halfway into the strip too.
    points = torch.cat([stations, stations + blind.unsqueeze(-1) / 2 * inward])
    (own_mean, own_std), (other_mean, other_std) = own.predict(points), other.predict(points)
    expected = (own_unit * own_std).square() + (other_unit * other_std).square()
    excess = (own_unit * own_mean - other_unit * other_mean).square() - SIGNIFICANCE * expected
    difference = excess.nan_to_num().clamp(0, LARGEST_DIFFERENCE**2).sqrt().view(2, -1).amax(0)
    errors = difference * blind * ((face.width + inward.abs()).prod() / len(grid) / math.sqrt(3))
    if not (total := float(errors.sum())) > 0:
        return 0.0, ()

    closest, probes = float(depths.where(witness, 1.0).min()), []
    for _ in range(min(len(grid), MOST_PROBES)):
        pick = int(errors.argmax())
        # Bisection always fits some straight edge. Where the strip is much deeper than at the
        # closest witness, a point just behind that one puts straightness to the test instead.
        depth = float(blind[pick])
        depth = 1.5 * closest if depth > 3 * closest else depth / SECTION
        after = errors * (depth * _widening(between[pick]) / blind).clamp_max(1).nan_to_num()
        gain = float(errors.sum().square() - after.sum().square())
        probes.append(Probe(stations[pick] + depth * inward, gain))
        errors = after * (between[pick] > (STRAIGHT_RANGE / 2) ** 2)
    return total**2, tuple(probes)
