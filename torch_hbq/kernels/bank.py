"""The kernels of many GPs at once, each axis with a kernel and a lengthscale of its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.kernels.product import ProductKernel
from torch_hbq.kernels.series import SeriesKernel

__all__ = ["KernelBank", "Points"]

# Series of different lengths are summed apart once that saves about this many terms in all.
SERIES_TERMS = 2**10
# Factors are multiplied up in slices of this many entries, which bounds the memory.
SLICE_ENTRIES = 2**20

# Points as a bank needs them: for each of its groups, ``r x n x m`` coordinates or features.
Points = list[Tensor]


class _Axes:
    """``r`` axes that share a kernel. Its points are their coordinates."""

    def __init__(self, kernel: ProductKernel, lengthscales: Sequence[float], like: Tensor) -> None:
        self.kernel, self.lengthscale = kernel, like.new_tensor(lengthscales).view(-1, 1, 1)

    def points(self, x: Tensor) -> Tensor:
        return x

    def factor(self, first: Tensor, second: Tensor) -> Tensor:
        return self.kernel.factor(first, second, self.lengthscale)

    def variance(self, points: Tensor) -> Tensor:
        return self.kernel.factor_variance(points, self.lengthscale)

    def integral(self, points: Tensor, faces: Tensor) -> Tensor:
        return self.kernel.factor_integral(points, faces, self.lengthscale)

    def double_integral(self, faces: Tensor) -> Tensor:
        return self.kernel.factor_double_integral(faces, faces, self.lengthscale)


class _SeriesAxes(_Axes):
    """Its points are their features times the roots of the weights, which are worth keeping."""

    kernel: SeriesKernel

    def __init__(self, kernel: SeriesKernel, lengthscales: Sequence[float], like: Tensor) -> None:
        super().__init__(kernel, lengthscales, like)
        self._terms = kernel.terms_needed(min(lengthscales))
        self._roots = kernel.weights(self.lengthscale, self._terms).sqrt()

    def points(self, x: Tensor) -> Tensor:
        return self.kernel.features(x, self._terms) * self._roots

    def factor(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.bmm(first, second.mT)

    def variance(self, points: Tensor) -> Tensor:
        return points.square().sum(-1, keepdim=True)

    def integral(self, points: Tensor, faces: Tensor) -> Tensor:
        return self.factor(points, self._integrals(faces))

    def double_integral(self, faces: Tensor) -> Tensor:
        return self.variance(self._integrals(faces))

    def _integrals(self, faces: Tensor) -> Tensor:
        return self.kernel.feature_integrals(faces, self._terms) * self._roots


@dataclass(frozen=True)
class _Group:
    axes: _Axes
    rows: slice  # among all axes, once they are sorted by group


class KernelBank:
    """``b`` product kernels on ``d`` axes. Axes with the same kernel object share each call.

    Args:
        kernels: ``b x d`` kernels, of which only the one-dimensional factors are used.
        lengthscales: ``b x d`` lengthscales.
        like: A float64 tensor on the device of the points.
    """

    def __init__(
        self,
        kernels: Sequence[Sequence[ProductKernel]],
        lengthscales: Sequence[Sequence[float]],
        like: Tensor,
    ) -> None:
        self._shape = count, dim = len(kernels), len(kernels[0])
        members: dict[tuple[ProductKernel, int], dict[int, float]] = {}
        for owner, axes in enumerate(zip(kernels, lengthscales, strict=True)):
            for axis, (kernel, lengthscale) in enumerate(zip(*axes, strict=True)):
                terms = kernel.terms_needed(lengthscale) if isinstance(kernel, SeriesKernel) else 0
                key = kernel, (terms * count // SERIES_TERMS).bit_length()
                members.setdefault(key, {})[owner * dim + axis] = lengthscale
        self._groups, order = [], list[int]()
        for (kernel, _), rows in members.items():
            own = list(rows.values())
            group = (
                _SeriesAxes(kernel, own, like)
                if isinstance(kernel, SeriesKernel)
                else _Axes(kernel, own, like)
            )
            self._groups.append(_Group(group, slice(len(order), len(order) + len(rows))))
            order += rows
        self._orders: Sequence[Tensor] = ()
        if order != sorted(order):
            both = torch.from_numpy(np.array([order, np.argsort(order)]))
            self._orders = both.to(like.device).unbind()

    def points(self, X: Tensor) -> Points:
        """Prepare ``b x n x d`` points."""
        columns = self._deal(X.mT.unsqueeze(-1).contiguous())
        return [group.axes.points(x) for group, x in zip(self._groups, columns, strict=True)]

    def pick(self, points: Points, index: Tensor) -> Points:
        """One of each kernel's points, by ``b x 1`` indices."""
        indices = self._deal(index.view(-1, 1, 1, 1).expand(*self._shape, 1, 1))
        return [
            own.gather(1, each.expand(-1, 1, own.shape[-1]))
            for own, each in zip(points, indices, strict=True)
        ]

    def factors(self, first: Points, second: Points) -> Tensor:
        """``b x d x n1 x n2`` factors, whose product over the axes is `gram`."""
        pairs = zip(self._groups, first, second, strict=True)
        return self._collect([group.axes.factor(x1, x2) for group, x1, x2 in pairs])

    def gram(self, first: Points, second: Points) -> Tensor:
        """``b x n1 x n2`` covariances."""
        step = max(SLICE_ENTRIES // max(self._shape[0] * self._shape[1] * second[0].shape[1], 1), 1)
        if first[0].shape[1] <= step:
            return _product(self.factors(first, second))
        slices = zip(*(each.split(step, 1) for each in first), strict=True)
        return torch.cat([_product(self.factors(list(each), second)) for each in slices], 1)

    def variance(self, points: Points) -> Tensor:
        """``b x n`` prior variances."""
        parts = [group.axes.variance(x) for group, x in zip(self._groups, points, strict=True)]
        return _product(self._collect(parts)).squeeze(-1)

    def scaled(self, nugget: Tensor, points: Points) -> Tensor:
        """What ``b x 1`` nuggets add to the variances of ``n`` points: ``b x 1`` or ``b x n``."""
        return nugget

    def mean_embedding(self, points: Points, box: Box) -> Tensor:
        """``b x n`` integrals of the kernels over ``b`` boxes."""
        triples = zip(self._groups, points, self._faces(box), strict=True)
        parts = [group.axes.integral(x, faces) for group, x, faces in triples]
        return _product(self._collect(parts)).squeeze(-1)

    def box_variance(self, box: Box) -> Tensor:
        """``b`` integrals of the kernels over a box each, in both arguments."""
        pairs = zip(self._groups, self._faces(box), strict=True)
        parts = [group.axes.double_integral(faces) for group, faces in pairs]
        return _product(self._collect(parts)).view(-1)

    def _faces(self, box: Box) -> list[Tensor]:
        return self._deal(torch.stack([box.lower, box.upper], -1).unsqueeze(-2))

    def _deal(self, tensor: Tensor) -> list[Tensor]:
        """Each group's ``r x ...`` share of a ``b x d x ...`` tensor."""
        rows = tensor.flatten(0, 1)
        if len(self._groups) == 1:
            return [rows]
        rows = rows.index_select(0, self._orders[0]) if self._orders else rows
        return [rows[group.rows] for group in self._groups]

    def _collect(self, parts: list[Tensor]) -> Tensor:
        """Undo `_deal`."""
        rows = parts[0] if len(parts) == 1 else torch.cat(parts)
        rows = rows.index_select(0, self._orders[1]) if self._orders else rows
        return rows.view(*self._shape, *rows.shape[1:])


def _product(factors: Tensor) -> Tensor:
    return reduce(torch.mul, factors.unbind(1))
