"""A leaf whose kernel was learnt from its values, and whose surrogate is integrated numerically."""

from __future__ import annotations

import math
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.kernels.learnt import LearntKernel
from torch_hbq.models.cubature import cubature
from torch_hbq.models.fit_problem import Fit
from torch_hbq.models.functionals import PointSum
from torch_hbq.models.gp import LeafGP, gp_of
from torch_hbq.models.gp_batch import GPBatch
from torch_hbq.models.leaf import Leaf
from torch_hbq.models.linearisation import displacement
from torch_hbq.models.warped import Integral
from torch_hbq.support.devices import cumsum
from torch_hbq.warps import Warp

__all__ = ["LearntFit", "LearntLeaf", "learnt_integral", "room_around"]

# The rule's error should be this share of a typical error of prediction over the root of the number
# of points, which is above that of the integral.
NEGLIGIBLE = 0.15
LEAST_TOLERANCE = 1e-10
# The variance is that of a sum over this many nodes per point, within limits.
NODES_PER_POINT, FEWEST_NODES, MOST_NODES = 3, 256, 1536
# The derivative in a face of the box is the integral over a slab this thin, over its thickness.
SLAB = 1e-6


@dataclass(frozen=True, eq=False)
class LearntFit(Fit):
    """The fit of a learnt kernel. Its hypothesis says only how smooth that kernel is.

    Attributes:
        count: The number of continuous parameters.
    """

    count: int

    @property
    def num_parameters(self) -> int:
        return self.count


def learnt_integral(single: GPBatch, warp: Warp, part: Box) -> Integral:
    """The integral of a GP with a `LearntKernel`, over a part of its unit cube."""

    def latent(X: Tensor) -> Tensor:
        return single.mean_at(X[None])[0]

    ((errors, _),), (process,) = single.leave_one_out(), single.processes
    typical = float((errors * warp.slope(process.targets)).detach().abs().mean())
    tolerance = max(NEGLIGIBLE * typical / math.sqrt(len(errors)), LEAST_TOLERANCE)
    kernel = process.kernels
    assert isinstance(kernel, LearntKernel)
    detail = kernel.detailed(process.X)
    rule = cubature(lambda X: warp.inverse(latent(X)), part, kernel.levels, detail, tolerance)
    count = min(max(NODES_PER_POINT * len(errors), FEWEST_NODES), MOST_NODES)
    nodes, shares = _thinned(rule.nodes, rule.weights, count)
    shares = shares if warp.linear else shares * warp.slope(latent(nodes))
    functional = PointSum(nodes[None], shares[None])
    whitened, weights, _, variance, floor = (each[0] for each in single.project(functional))
    mean = rule.weights @ rule.values
    return Integral(functional, whitened, weights, mean, variance, floor, rule.error**2)


def room_around(X: Tensor) -> Tensor:
    """Roughly the share of the unit cube that is nearest to each of ``n x d`` points."""
    dim = X.shape[1]
    rooms = torch.cdist(X, X).topk(dim + 2, largest=False).values[:, 1:].mean(1) ** dim
    return rooms / rooms.sum()


def _thinned(nodes: Tensor, weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """About ``count`` of a rule's nodes. Light ones mark a fine feature, so some of them stay."""
    if len(nodes) <= count:
        return nodes, weights
    shares = weights / weights.sum() + weights.sqrt() / weights.sqrt().sum()
    chances = (count / 2 * shares).clamp_max(1)
    kept = (cumsum(chances, 0) + 0.5).floor().diff(prepend=chances.new_zeros(1)) > 0
    heavier = weights[kept] / chances[kept]
    return nodes[kept], heavier * (weights.sum() / heavier.sum())


class LearntLeaf(Leaf):
    """A GP with a `LearntKernel`."""

    @cached_property
    def gp(self) -> LeafGP:
        # A LeafGP has one nugget for all points, so what some need beyond the least is their noise.
        nuggets = self.single.kernels.scaled(self.single.nugget, self.single.points)[0]
        least = float(nuggets.min())
        return gp_of(replace(self.process, nugget=least, noise_ratio=nuggets - least))

    def expecting(self, X: Tensor) -> Self:
        plain, leaf = Leaf(self.fit, self.single, self.integral).expecting(X), copy(self)
        for name in ("_moments", "figures", "leave_one_out", "round_off", "gp"):
            vars(leaf).pop(name, None)
        leaf.single, leaf.process, leaf.integral = plain.single, plain.process, plain.integral
        return leaf

    def _integrate(self, single: GPBatch, part: Box) -> Integral:
        return learnt_integral(single, self.warp, part)

    def integral_over(self, corners: Tensor) -> Tensor:
        # The rule's nodes depend on the box in a way that autograd cannot follow.
        fixed = corners.detach()
        moments = super().integral_over(fixed)
        if not corners.requires_grad:
            return moments
        slopes = torch.zeros_like(fixed)
        for axis, width in enumerate(self.box.width.tolist()):
            for side, inward in ((0, 1), (1, -1)):
                slab = fixed.clone()
                slab[1 - side, axis] = fixed[side, axis] + inward * SLAB * width
                mean = super().integral_over(slab.sort(0).values)[0]
                slopes[side, axis] = -inward * mean / (SLAB * width)
        change = (slopes * displacement(corners)).sum()
        return moments + torch.stack([change, 0 * change])
