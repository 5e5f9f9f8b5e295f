"""The leaves of a result, as the user sees them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property
from itertools import starmap

import torch
from torch import Tensor

from torch_hbq.analysis import Estimate
from torch_hbq.models.gp import LeafGP
from torch_hbq.models.leaf_model import LeafModel
from torch_hbq.support.digits import aligned

__all__ = ["LeafSummary", "summaries", "table_of"]


@dataclass(frozen=True, eq=False)
class LeafSummary:
    """One box of the final partition.

    Under dependent inputs a leaf is sheared, and this is the box around it.

    Attributes:
        lower: Its ``d`` lower limits, in the user's units.
        upper: Its ``d`` upper limits.
        num_points: The evaluations in it.
        kernel: The name of its kernel.
        warp: The name of its warp.
        variance_share: Its share of the sum of all leaves' variances.
        output: The integrand that it belongs to, if there are several.
        rule_error: The standard deviation that integrating its surrogate numerically adds to the
            result's. It is 0 if its kernel means have a closed form and it has no warp.
    """

    lower: Tensor
    upper: Tensor
    num_points: int
    kernel: str
    warp: str
    variance_share: float
    output: int
    rule_error: float
    _model: LeafModel = field(repr=False)

    @cached_property
    def gp(self) -> LeafGP:
        """A copy of its fitted `ExactGP`, on its own unit cube and its scaled, warped values."""
        return deepcopy(self._model.gp)


def summaries(estimate: Estimate, output: int) -> list[LeafSummary]:
    """The leaves of one integrand's tree."""
    tree, domain = estimate.tree, estimate.domain
    means, variances = tree.leaf_estimates()
    if tree.data.logarithmic:
        unit = float(1 / means.sum()) if means.sum() > 0 else 0.0
    else:
        unit = math.exp(tree.log_scale) * abs(domain.measure)
    found = []
    for node, share in zip(tree.leaves(), (variances / variances.sum()).tolist(), strict=True):
        lower, upper = domain.chart.image(torch.stack([node.box.lower, node.box.upper]))
        leaf = node.leaf
        error = unit * tree.factor(leaf) * math.sqrt(leaf.rule_variance)
        size = len(node.data)
        found.append(LeafSummary(lower, upper, size, *leaf.names, share, output, error, leaf))
    return found


def table_of(leaves: Sequence[LeafSummary], with_outputs: bool, names: Sequence[str]) -> str:
    """Each leaf's box, points, model and share of the variance, as text."""
    rows = [("output", *(names or ["box"]), "points", "kernel", "warp", "variance")]
    for leaf in leaves:
        sides = list(starmap(_side, zip(leaf.lower.tolist(), leaf.upper.tolist(), strict=True)))
        box, share = sides if names else [" x ".join(sides)], f"{leaf.variance_share:.1%}"
        rows.append((str(leaf.output), *box, str(leaf.num_points), leaf.kernel, leaf.warp, share))
    first, alignments = 0 if with_outputs else 1, ">" + "<" * (len(names) or 1) + "><<>"
    return aligned([row[first:] for row in rows], alignments[first:])


def _side(lower: float, upper: float) -> str:
    """An interval, with enough digits to show its width, or a single value."""
    if lower == upper:
        return f"{lower:.10g}"
    digits = 4
    if 0 < upper - lower < math.inf:
        digits += max(0, math.floor(math.log10(max(-lower, upper) / (upper - lower))))
    return f"[{lower:.{digits}g}, {upper:.{digits}g}]"
