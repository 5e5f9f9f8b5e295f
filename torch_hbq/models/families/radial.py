"""The family of radial GPs, for a leaf with an edge that follows no axis.

A product kernel carries each value along the axes, which smears such an edge. A radial kernel does
not, and its errors stay where they arise. So they can guide new points and, among points that are
well spread and irregular, measure the error of the integral.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.kernels import Matern
from torch_hbq.kernels.radial import ORDERS
from torch_hbq.models.exact_batch import kernel_of
from torch_hbq.models.families.base import ModelFamily
from torch_hbq.models.fit_problem import Fit
from torch_hbq.models.gp_batch import GPBatch, Process
from torch_hbq.models.grouping import Footprint, in_groups
from torch_hbq.models.leaf import Leaf
from torch_hbq.models.likelihood import profile_log_likelihood
from torch_hbq.models.sample import Hypothesis
from torch_hbq.models.warped import integrals
from torch_hbq.support.pooling import pooled
from torch_hbq.warps import Identity

__all__ = ["Radial", "RadialLeaf"]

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
# Along each axis, a radial kernel is as rough as these.
PROFILES = {order: Matern(order) for order in ORDERS}


class RadialLeaf(Leaf):
    """A GP whose kernel is a Matérn function of the Euclidean distance, with no warp.

    Its output scale makes the variance of its integral the sum of its squared leave-one-out errors,
    each times its point's quadrature weight.

    Attributes:
        replaced: The GP of the method's kernels that it competes with.
    """

    replaced: Leaf

    @property
    def names(self) -> tuple[str, str]:
        return f"Radial {self.fit.hypothesis.kernels[0].name}", "Identity"

    def expecting(self, X: Tensor) -> Self:
        leaf = super().expecting(X)
        leaf.replaced = self.replaced.expecting(X)
        return leaf

    @cached_property
    def kernel(self) -> Kernel:
        return kernel_of(self.process)


@dataclass(frozen=True)
class Radial(ModelFamily):
    """Models a rough leaf with a kernel that favours no direction, if that predicts it better.

    Attributes:
        yields_to: As in `ModelFamily`.
    """

    yields_to: Sequence[str] = ("kernels", "mean")

    def fit(self, leaves: Sequence[Leaf]) -> list[Leaf | None]:
        rough = [leaf for leaf in leaves if _is_rough(leaf)]
        models = dict(zip(rough, _fitted(rough), strict=True))
        return [models.get(leaf) for leaf in leaves]

    def margin(self, model: Leaf, leaf: Leaf) -> float:
        """The logarithm of the leaf's weighted leave-one-out errors, squared, over the model's."""
        if leaf.fit.log_likelihood - model.fit.log_likelihood >= CLEAR_LEAD * len(leaf):
            return -math.inf
        errors = model.process.targets - leaf.warp.inverse(
            leaf.process.targets - leaf.leave_one_out[0]
        )
        to_beat = (model.integral.weights * errors).square().sum()
        return float((to_beat / model.integral.variance).log())


def _is_rough(leaf: Leaf) -> bool:
    dim = leaf.box.dim
    enough = dim > 1 and len(leaf) >= LEAST_POINTS * dim and leaf.data.noise is None
    plain = Identity() in leaf.fit.problem.sample.warps
    return enough and plain and not (leaf.analytic or leaf.exact or _is_grid(leaf.data.X))


def _is_grid(X: Tensor) -> bool:
    """Whether most coordinates repeat. Errors along an edge may then add up instead of cancel."""
    return bool((X.sort(0).values.diff(dim=0) == 0).double().mean() > 0.5)


@pooled(patience=2)
def _fitted(leaves: Sequence[Leaf]) -> list[Leaf | None]:
    return in_groups(_fit, leaves, lambda leaf: Footprint.of(leaf.process.X, matrices=len(ORDERS)))


def _fit(leaves: list[Leaf]) -> list[Leaf | None]:
    """The models of one batch of leaves, where their errors can measure that of the integral."""
    gps, densities = _most_likely([_process(leaf) for leaf in leaves])
    found = integrals(gps, Identity(), Box.unit(leaves[0].box.dim, gps.X.device))
    models: list[Leaf | None] = []
    columns = leaves, gps.singles(), found, gps.leave_one_out(), densities
    for leaf, single, integral, (errors, variances), density in zip(*columns, strict=True):
        sums = integral.weights.square() @ torch.stack([errors.square(), variances], 1)
        factor, exposure = (sums / integral.variance).tolist()
        if not (factor > 0 and exposure >= LEAST_EXPOSURE):
            models.append(None)
            continue
        (process,) = single.processes
        single = single.rescaled(factor)
        integral = replace(
            integral, variance=factor * integral.variance, floor=factor * integral.floor
        )
        profiles = (PROFILES[process.radial_order or 0],) * leaf.box.dim
        hypothesis = Hypothesis(profiles, Identity(), np.log(process.lengthscales))
        log_likelihood = len(leaf) * (density - leaf.log_scale)
        fit = Fit(leaf.fit.problem, hypothesis, log_likelihood, log_likelihood)
        model = RadialLeaf(fit, single, integral)
        model.replaced, model.leave_one_out = leaf, (errors, factor * variances)
        models.append(model)
    return models


def _process(leaf: Leaf) -> Process:
    values, widths = leaf.data.values.linear, leaf.box.width.tolist()
    lengthscales = [LENGTHSCALE * max(widths) / width for width in widths]
    X, mean, engine = leaf.process.X, float(values.mean()), leaf.process.engine
    return Process((), lengthscales, X, values, mean, 1.0, NUGGET, engine=engine)


def _most_likely(processes: Sequence[Process]) -> tuple[GPBatch, list[float]]:
    """Each process under the order that explains it best, and its log likelihood per point."""
    both = GPBatch.conditioned([replace(p, radial_order=nu) for p in processes for nu in ORDERS])
    sizes, squares = both.X.new_tensor(both.sizes), both.residuals.square().sum(1)
    log_determinants = 2 * both.factor.diagonal(dim1=1, dim2=2).log().sum(1)
    totals = profile_log_likelihood(squares, log_determinants, sizes, both.outputscale.squeeze(1))
    densities, best = (totals / sizes).view(len(processes), -1).max(1)
    rows = [len(ORDERS) * row + column for row, column in enumerate(best.tolist())]
    return both.select(rows), densities.tolist()
