"""A sum of kernels ``s (prod_j (1 + k_j / s) - 1)``, in which each ``k_j`` is a series on one axis.

Each term has the main effects ``k_j`` and all their interactions, which fade as ``s`` grows. One
term suits a product of the inputs' effects, and two suit a sum of unlike parts. Each ``k_j`` has
the mean 0 under its axis's law, so the terms have too.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

__all__ = ["Spectrum", "excess"]

# Up to this many entries, all axes at once cost less than one after another.
SMALL_GRAM = 2**16


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The prior variance of each polynomial's coefficient, in each of ``c`` terms.

    The kernel takes ``... x d x q x m`` features. It is linear in those of each axis, so their
    means under independent laws stand for the integral under these laws, as if it were a point.

    Attributes:
        ratios: ``c x d x 1 x m`` variances over their term's scale.
        scales: The ``c`` scales ``s``.
    """

    ratios: Tensor
    scales: tuple[float, ...]

    @cached_property
    def offset(self) -> float:
        """The variance of the constant. It equals that of all the rest, so that it stays free."""
        totals = self.ratios.sum(-1).log1p().sum((1, 2)).expm1().tolist()
        return sum(scale * total for scale, total in zip(self.scales, totals, strict=True))

    @property
    def main_effects(self) -> Tensor:
        """``d x 1 x m`` prior variances of the polynomials on their own."""
        return torch.tensordot(self.ratios.new_tensor(self.scales), self.ratios, 1)

    def gram(self, first: Tensor, second: Tensor) -> Tensor:
        """``... x p x q`` covariances."""
        total = first.new_tensor(self.offset)
        for ratios, scale in zip(self.ratios, self.scales, strict=True):
            rows, columns = first * ratios, second.mT
            if first[..., 0].numel() * second.shape[-2] <= SMALL_GRAM:
                series: Iterable[Tensor] = (rows @ columns).unbind(-3)
            else:
                series = map(torch.matmul, rows.unbind(-3), columns.unbind(-3))
            total = total.add(excess(series), alpha=scale)
        return total

    def variances(self, features: Tensor) -> Tensor:
        """``... x q`` prior variances."""
        total, squares = features.new_tensor(self.offset), features.square()
        for ratios, scale in zip(self.ratios, self.scales, strict=True):
            total = total + scale * (squares * ratios).sum(-1).log1p().sum(-2).expm1()
        return total


def excess(series: Iterable[Tensor]) -> Tensor:
    """The product of ``1 + k`` over some tensors ``k``, less 1, which keeps small ones' digits."""
    return reduce(lambda total, each: torch.addcmul(total, total, each).add_(each), series)
