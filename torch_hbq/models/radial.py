"""A second GP for a leaf with an edge that follows no axis.

A product kernel carries each value along the axes, which smears such an edge. A radial kernel does
not, and its errors stay where they arise. So they can guide new points and, among points that are
well spread and irregular, measure the error of the integral.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.kernels.radial import ORDERS
from torch_hbq.models.gp_batch import GPBatch, Process
from torch_hbq.models.grouping import Footprint, in_groups, padded
from torch_hbq.models.leaf import Leaf
from torch_hbq.models.likelihood import profile_log_likelihood
from torch_hbq.models.warped import Integral, integrals
from torch_hbq.support.pooling import pooled
from torch_hbq.warps import Identity

__all__ = ["Radial", "radial_models"]

# Fewer points per axis cannot tell which of two models predicts better.
LEAST_POINTS = 12
# In widths of the leaf's longest side. Far above the spacing of the points, it hardly matters.
LENGTHSCALE = 0.5
NUGGET = 1e-10
# A leaf's own GP that leads by this much log likelihood per point knows the integrand, say through
# its warp, and a few poor predictions do not unseat it.
CLEAR_LEAD = 0.5
# Among well-spread points, the GP expects the sum of squared errors to be at least this multiple of
# its integral's variance. Points in clusters predict each other, and say little about the gaps.
LEAST_EXPOSURE = 2.0


@dataclass(frozen=True, eq=False)
class Radial:
    """A radial GP on a leaf's values without the warp, in the leaf's unit cube and units.

    Attributes:
        single: The GP, as a batch of one.
        integral: The posterior of its integral.
        leave_one_out: ``n`` errors of predicting each value from the others, and their variances.
        mean: The estimate of the integral.
        variance: The sum of the squared errors, each times its point's quadrature weight.
    """

    single: GPBatch
    integral: Integral
    leave_one_out: tuple[Tensor, Tensor]
    mean: float
    variance: float


_known: WeakKeyDictionary[Leaf, Radial | None] = WeakKeyDictionary()


def radial_models(leaves: Sequence[Leaf]) -> list[Radial | None]:
    """For each leaf, the radial model if that predicts its values better than its own GP does."""
    new = [leaf for leaf in leaves if leaf not in _known and _is_rough(leaf)]
    _known.update(zip(new, _compete(new), strict=True))
    return [_known.get(leaf) for leaf in leaves]


def _is_rough(leaf: Leaf) -> bool:
    dim = leaf.box.dim
    enough = dim > 1 and len(leaf) >= LEAST_POINTS * dim and leaf.data.noise is None
    return enough and not (leaf.analytic or leaf.exact or _is_grid(leaf.data.X))


def _is_grid(X: Tensor) -> bool:
    """Whether most coordinates repeat. Errors along an edge may then add up instead of cancel."""
    return bool((X.sort(0).values.diff(dim=0) == 0).double().mean() > 0.5)


@pooled(patience=2)
def _compete(leaves: Sequence[Leaf]) -> list[Radial | None]:
    return in_groups(
        _winners, leaves, lambda leaf: Footprint.of(leaf.process.X, matrices=len(ORDERS))
    )


def _winners(leaves: list[Leaf]) -> list[Radial | None]:
    """Fit the radial models of one batch of leaves, and keep those that beat the leaves' own."""
    gps, densities = _most_likely([_process(leaf) for leaf in leaves])
    found = integrals(gps, Identity(), Box.unit(leaves[0].box.dim, gps.X.device))
    left_out, weights = gps.leave_one_out(), padded([each.weights for each in found])
    leaf_errors = [
        process.targets - leaf.warp.inverse(leaf.process.targets - leaf.leave_one_out[0])
        for leaf, process in zip(leaves, gps.processes, strict=True)
    ]
    variances, to_beat = (
        (weights * padded(errors)).square().sum(1).tolist()
        for errors in ([errors for errors, _ in left_out], leaf_errors)
    )
    expected = (weights.square() * padded([variance for _, variance in left_out])).sum(1)
    exposures = (expected / torch.stack([each.variance for each in found])).tolist()
    leads = [
        leaf.fit.log_likelihood / len(leaf) + leaf.log_scale - density
        for leaf, density in zip(leaves, densities, strict=True)
    ]
    return [
        Radial(single, found[k], left_out[k], float(found[k].mean), variances[k])
        if 0 < variances[k] < to_beat[k]
        and leads[k] < CLEAR_LEAD
        and exposures[k] >= LEAST_EXPOSURE
        else None
        for k, single in enumerate(gps.singles())
    ]


def _process(leaf: Leaf) -> Process:
    values, widths = leaf.warp.inverse(leaf.process.targets), leaf.box.width.tolist()
    lengthscales = [LENGTHSCALE * max(widths) / width for width in widths]
    return Process((), lengthscales, leaf.process.X, values, float(values.mean()), 1.0, NUGGET)


def _most_likely(processes: Sequence[Process]) -> tuple[GPBatch, list[float]]:
    """Each process under the order that explains it best, and its log likelihood per point."""
    both = GPBatch.conditioned([replace(p, radial_order=nu) for p in processes for nu in ORDERS])
    sizes, squares = both.X.new_tensor(both.sizes), both.residuals.square().sum(1)
    log_determinants = 2 * both.factor.diagonal(dim1=1, dim2=2).log().sum(1)
    totals = profile_log_likelihood(squares, log_determinants, sizes, both.outputscale.squeeze(1))
    densities, best = (totals / sizes).view(len(processes), -1).max(1)
    rows = [len(ORDERS) * row + column for row, column in enumerate(best.tolist())]
    return both.select(rows), densities.tolist()
