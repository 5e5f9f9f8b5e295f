"""What a cut may hide: neighbours that disagree on the face between them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.models.grouping import MIDDLE, Footprint, in_groups, padded, real_rows
from torch_hbq.models.leaf import Leaf
from torch_hbq.models.lookahead import Query, marginals
from torch_hbq.strategies.calibration import Calibration, Doubt, Memo, Source
from torch_hbq.support.pooling import pooled
from torch_hbq.support.sampling import Sampler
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

    reads: ClassVar[Source] = "models"

    def review(self, tree: Tree, memo: Memo) -> list[Doubt]:
        nodes, strips = [], []
        for low, high, axis in tree.neighbours():
            nodes += [low, high]
            strips += [_Strip(low.leaf, high.leaf, axis, 1), _Strip(high.leaf, low.leaf, axis, 0)]
        doubts, findings = [], memo.each(_findings, strips)
        for node, strip, (variance, probes) in zip(nodes, strips, findings, strict=True):
            unit = max(tree.factor(strip.own), tree.factor(strip.other)) ** 2
            scaled = tuple(Probe(probe.point, unit * probe.gain) for probe in probes)
            reason = "its neighbour disagrees with it, on a face where neither has points"
            doubts.append(Doubt(node, variance=unit * variance, probes=scaled, reason=reason))
        return doubts


class _Strip(NamedTuple):
    """The blind strip of ``own`` at its lower (0) or upper (1) face, where ``other`` lies."""

    own: Leaf
    other: Leaf
    axis: int
    side: int


# The doubt about a strip and its probes, in the larger leaf's units.
_Finding = tuple[float, tuple[Probe, ...]]


class _Leaves:
    """``b`` leaves, each in units of its own ``exp(log_scale)``."""

    def __init__(self, leaves: Sequence[Leaf], log_scales: Sequence[float]) -> None:
        # A leaf has several strips, and its factor is read once for all of them.
        self._rows: dict[Leaf, list[int]] = {}
        for row, leaf in enumerate(leaves):
            self._rows.setdefault(leaf, []).append(row)
        corners = [corner for leaf in leaves for corner in (leaf.box.lower, leaf.box.upper)]
        self.box = Box(*torch.stack(corners).view(len(leaves), 2, -1).unbind(1))
        pairs = zip(leaves, log_scales, strict=True)
        units = [[leaf.sign * math.exp(leaf.log_scale - log_scale)] for leaf, log_scale in pairs]
        self.units, self._warps = self.box.lower.new_tensor(units), [leaf.warp for leaf in leaves]
        order = [row for rows in self._rows.values() for row in rows]
        self._order = self.units.new_tensor(order, dtype=torch.long)

    def _latent(self, X: Tensor) -> list[Tensor]:
        """The GPs' ``b x q`` means and variances at ``b x q x d`` points."""
        counts = [len(rows) * X.shape[1] for rows in self._rows.values()]
        parts = self.box.to_unit(X)[self._order].flatten(0, 1).split(counts)
        pairs = zip(self._rows, parts, strict=True)
        found = marginals([Query(leaf.single, leaf.integral, part) for leaf, part in pairs])
        places = self._order.argsort()
        return [torch.cat(column).view(len(X), -1)[places] for column in zip(*found, strict=True)]

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """``b x q`` linearised means and variances at ``b x q x d`` points."""
        latent, variance = self._latent(X)
        first, *others = dict.fromkeys(self._warps)
        mean, slope = first.inverse(latent), first.slope(latent)
        for warp in others:
            own = X.new_tensor([[each == warp] for each in self._warps], dtype=torch.bool)
            mean, slope = (
                warp.inverse(latent).where(own, mean),
                warp.slope(latent).where(own, slope),
            )
        return self.units * mean, (self.units * slope).square() * variance


@cache
def _stations(dim: int, device: torch.device) -> Tensor:
    """``m x d`` points in the unit cube that cover each face if one axis is flattened."""
    if dim > 2:
        return (1 - torch.cos(math.pi * Sampler(dim, 0, device).sobol(32))) / 2
    # An edge may clip a tiny corner off a leaf, so the stations reach to the very ends.
    line = torch.linspace(1e-4, 1 - 1e-4, 11 if dim == 2 else 1, dtype=torch.float64, device=device)
    return line.unsqueeze(-1).repeat(1, dim)


def _nearest(dim: int) -> int:
    return NEAREST * max(dim - 1, 1)


def _apart(first: Tensor, second: Tensor, along: Tensor) -> Tensor:
    """``b x m x n`` mean squared distances, over the axes that ``b x d`` ones mark."""
    squares = (first.unsqueeze(-2) - second.unsqueeze(-3)).square_()
    return (squares * along[:, None, None]).sum(-1) / max(along.shape[1] - 1, 1)


def _widening(apart: Tensor) -> Tensor:
    """By what factor a strip that is known at one place is taken to be wider at another."""
    return (1 + apart / STRAIGHT_RANGE**2).square()


@pooled(patience=2)
def _findings(strips: Sequence[_Strip]) -> list[_Finding]:
    def footprint(strip: _Strip) -> Footprint:
        X = strip.own.process.X
        dim, nearest = X.shape[1], min(len(X), _nearest(X.shape[1]))
        return Footprint(
            nearest, X.device, dim, matrices=0, queries=_stations(dim, X.device).numel()
        )

    return in_groups(_examine, strips, footprint)


def _examine(strips: list[_Strip]) -> list[_Finding]:
    owners, others, axes, sides = zip(*strips, strict=True)
    log_scales = [max(strip.own.log_scale, strip.other.log_scale) for strip in strips]
    own, other = _Leaves(owners, log_scales), _Leaves(others, log_scales)
    box, X = own.box, padded([leaf.process.X for leaf in owners], MIDDLE)
    face = Box(box.lower.maximum(other.box.lower), box.upper.minimum(other.box.upper))
    grid, side = _stations(box.dim, X.device), X.new_tensor(sides).unsqueeze(1)
    across = X.new_tensor([[j == axis for j in range(box.dim)] for axis in axes])
    stations, inward = face.from_unit(grid), across * (1 - 2 * side) * box.width

    # How deep the strip is at each station, in widths of the leaf.
    depths = ((X * across.unsqueeze(1)).sum(-1) - side).abs()
    depths = depths.where(real_rows([len(leaf.process.X) for leaf in owners], X.device), math.inf)
    depths, rows = depths.topk(min(X.shape[1], _nearest(box.dim)), largest=False)
    nearest = X.take_along_dim(rows.unsqueeze(-1), 1)
    places = box.from_unit(nearest)
    mean, variance = other.predict(places)
    observed = own.units * padded([leaf.data.values.linear for leaf in owners]).gather(1, rows)
    missed = (mean - observed).abs() > WITNESS_DEVIATIONS * variance.sqrt()
    # A point beyond the ends of the face has another neighbour, and says nothing about this edge.
    beyond = (places < face.lower.unsqueeze(1)) | (places > face.upper.unsqueeze(1))
    witnesses = depths.where(missed & ~(beyond & (across == 0).unsqueeze(1)).any(-1), math.inf)
    apart = _apart(box.to_unit(stations), nearest, 1 - across)
    straight = witnesses.unsqueeze(1) * _widening(apart)
    blind = (depths.unsqueeze(1) + apart.sqrt()).minimum(straight).amin(2).clamp_max(1)

    # At a kink the models agree on the face itself, so look halfway into the strip too.
    points = torch.cat([stations, stations + blind.unsqueeze(-1) / 2 * inward.unsqueeze(1)], 1)
    both = _Leaves(owners + others, 2 * log_scales).predict(points.repeat(2, 1, 1))
    (mean, other_mean), (variance, other_variance) = (each.chunk(2) for each in both)
    excess = (mean - other_mean).square() - SIGNIFICANCE * (variance + other_variance)
    difference = excess.nan_to_num().clamp(0, LARGEST_DIFFERENCE**2).sqrt()
    volume = (face.width + inward.abs()).prod(1, keepdim=True) / len(grid)
    errors = difference.view(len(strips), 2, -1).amax(1) * blind * volume / math.sqrt(3)

    closest = witnesses.amin(1, keepdim=True).clamp_max(1)
    picks, depths, gains = _probes(errors, blind, closest, _apart(grid, grid, 1 - across))
    points = stations.take_along_dim(picks[..., None], 1) + depths[..., None] * inward[:, None]
    return [
        (total**2, tuple(map(Probe, places, worth))) if total > 0 else (0.0, ())
        for total, places, worth in zip(errors.sum(1).tolist(), points, gains.tolist(), strict=True)
    ]


def _probes(errors: Tensor, blind: Tensor, closest: Tensor, between: Tensor) -> list[Tensor]:
    """The stations, depths and gains of each strip's probes, all ``b x k``.

    Args:
        errors: ``b x m`` standard deviations of what each station may hide.
        blind: ``b x m`` depths of the strips.
        closest: ``b x 1`` depths of the nearest witnesses.
        between: ``b x m x m`` values of `_apart` among the stations.
    """
    probes = []
    for _ in range(min(errors.shape[1], MOST_PROBES)):
        pick = errors.argmax(1, keepdim=True)
        # Bisection always fits some straight edge. Where the strip is much deeper than at the
        # closest witness, a point just behind that one puts straightness to the test instead.
        depth, apart = blind.gather(1, pick), between.take_along_dim(pick[..., None], 1)[:, 0]
        depth = (1.5 * closest).where(depth > 3 * closest, depth / SECTION)
        after = errors * (depth * _widening(apart) / blind).clamp_max(1).nan_to_num()
        gain = errors.sum(1, keepdim=True).square() - after.sum(1, keepdim=True).square()
        probes.append((pick, depth, gain))
        errors = after * (apart > (STRAIGHT_RANGE / 2) ** 2)
    return [torch.cat(column, 1) for column in zip(*probes, strict=True)]
