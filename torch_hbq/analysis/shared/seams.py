"""What the cuts of a shared tree may hide from each member."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.models.shared.faces import face_rule
from torch_hbq.models.shared.leaf import SharedLeaf
from torch_hbq.tree import Node, Tree

__all__ = ["seam_variances"]

STATIONS = 16
# Models disagree by what is left of their squared difference after this multiple of its variance.
SIGNIFICANCE = 2.0


def seam_variances(tree: Tree[Any], leaves: Mapping[Node[Any], SharedLeaf]) -> Tensor | float:
    """For each member, the variance of what lies in the strips beside the cuts.

    In a strip without points, the neighbour's model may be the true one. The last member is the
    guide, whose own error checks have probed the strips, and know how much narrower they are than
    the gaps between the points suggest.
    """
    total: Tensor | float = 0.0
    for low, high, axis in tree.neighbours():
        laws = leaves[low].rule.laws
        if laws is not None and laws.is_discrete(axis):
            continue
        errors = _errors(leaves[low], leaves[high], axis)
        if doubt := low.doubt + high.doubt:
            errors = errors * (math.sqrt(doubt) / errors[-1]).clamp_max(1)
        total = total + errors.square()
    return total


def _errors(low: SharedLeaf, high: SharedLeaf, axis: int) -> Tensor:
    """``m`` standard deviations, if each strip reaches as far as the nearest point."""
    first, second = low.rule.leaf.box, high.rule.leaf.box
    face = Box(first.lower.maximum(second.lower), first.upper.minimum(second.upper))
    stations, areas = face_rule(face, axis, float(face.lower[axis]), STATIONS, low.rule.laws)
    # A surrogate may stray far outside its box, but the values do not.
    largest = 2 * low.values.abs().amax(0).maximum(high.values.abs().amax(0))
    errors = []
    for own, direction in ((low, -1), (high, 1)):
        leaf = own.rule.leaf
        depths = (torch.cdist(leaf.box.to_unit(stations), leaf.box.to_unit(leaf.data.X))).amin(1)
        depths = depths.clamp_max(1) * leaf.box.width[axis]
        # At a kink the models agree on the face itself, so look halfway into the strip too.
        inside = stations.clone()
        inside[:, axis] += direction * depths / 2
        X = torch.cat([stations, inside])
        (mean, variance), (other_mean, other_variance) = low.predict(X), high.predict(X)
        excess = (mean - other_mean).square() - SIGNIFICANCE * (variance + other_variance)
        gaps = excess.nan_to_num().clamp_min(0).sqrt().minimum(largest).unflatten(0, (2, -1))
        errors.append((areas * depths) @ gaps.amax(0) / math.sqrt(3))
    return torch.hypot(*errors)
