"""What a cut between polynomial leaves may hide: a threshold that lies a little to one side."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.models.polynomial.leaf import PolynomialLeaf
from torch_hbq.strategies.calibration import Calibration, Doubt, Memo, Source
from torch_hbq.strategies.checks.seams import SECTION, SIGNIFICANCE, WITNESS_DEVIATIONS
from torch_hbq.support.sampling import Sampler
from torch_hbq.tree import Probe, Tree

__all__ = ["Thresholds"]

# The two models are compared at this many points of a strip.
STATIONS = 32


@dataclass(frozen=True)
class Thresholds(Calibration):
    """`Seams` for many axes, where no points could cover a face: a threshold is taken as straight.

    Between a cut and a leaf's nearest point that its neighbour fails to predict, the neighbour's
    model may be the true one. A probe narrows that strip.
    """

    reads: ClassVar[Source] = "models"

    def review(self, tree: Tree[Any], memo: Memo) -> list[Doubt]:
        doubts, reason = [], "a threshold may lie between its cut and its nearest point"
        for low, high, axis in tree.neighbours():
            for node, other, side in ((low, high, 1), (high, low, 0)):
                if finding := memo(_examine, node.leaf, other.leaf, axis, side):
                    variance = (tree.factor(node.leaf) * finding[0]) ** 2
                    probes = (Probe(finding[1], (1 - SECTION**-2) * variance),)
                    doubts.append(Doubt(node, variance=variance, probes=probes, reason=reason))
        return doubts


def _examine(
    own: PolynomialLeaf, other: PolynomialLeaf, axis: int, side: int
) -> tuple[float, Tensor] | None:
    """The error that the strip at a leaf's lower (0) or upper (1) face may hide, and its probe."""
    if own.laws.is_discrete(axis):
        return None
    unit, X = math.exp(min(other.log_scale - own.log_scale, 300.0)), own.data.X
    cut = (own.box.upper if side else own.box.lower)[axis]
    lower, upper = own.box.lower.maximum(other.box.lower), own.box.upper.minimum(other.box.upper)
    lower[axis], upper[axis] = own.box.lower[axis], own.box.upper[axis]
    depths, (mean, std) = (X[:, axis] - cut).abs(), other.predict(X)
    missed = (unit * mean - own.observed(own.data)).abs() > WITNESS_DEVIATIONS * unit * std
    witnesses = missed & Box(lower, upper).contains(X)
    depth = depths[witnesses].min() if witnesses.any() else depths.min()
    lower[axis], upper[axis] = (cut - depth, cut) if side else (cut, cut + depth)
    strip = Box(lower, upper)
    stations = own.laws.draw(strip, Sampler(strip.dim, 0, X.device).sobol(STATIONS))
    (first, first_std), (second, second_std) = own.predict(stations), other.predict(stations)
    spread = SIGNIFICANCE * (first_std.square() + (unit * second_std).square())
    differences = ((first - unit * second).square() - spread).clamp_min(0).sqrt()
    error = own.laws.mass(strip) * float(differences.mean()) / math.sqrt(3)
    # The probe goes where the two differ by most, for what they know there.
    probe = stations[(differences.square() / spread).argmax()].clone()
    probe[axis] = cut + (1 - 2 * side) * depth / SECTION
    return (error, probe) if error > 0 else None
