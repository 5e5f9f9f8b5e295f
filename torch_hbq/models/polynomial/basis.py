"""Polynomials that are orthonormal under each axis's law within a box."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hbq.coordinates.marginals import AxisRules

__all__ = ["Basis"]

# A law with k values has no polynomial of degree k: what is left of it is below this share.
EXHAUSTED = 1e-7
# A neighbour may ask for predictions this share of the range beyond the box.
OVERHANG = 0.25


@dataclass(frozen=True, eq=False)
class Basis:
    """The degrees 1 to ``m`` on each of ``d`` axes, by their three-term recurrence.

    Attributes:
        shifts: ``m x d`` terms that are subtracted from the variable.
        norms: ``m x d`` divisors, which are infinite once an axis has no more polynomials.
        limits: ``2 x d`` variables beyond which the polynomials are held constant.
    """

    shifts: Tensor
    norms: Tensor
    limits: Tensor

    @classmethod
    def of(cls, rules: AxisRules, degree: int) -> Basis:
        """Build them by the Stieltjes procedure."""
        t, weights = rules.variables, rules.weights / rules.weights.sum(0)
        t = t.where(weights > 0, (weights * t).sum(0))
        previous, current, shifts, norms = 0 * t, 1 + 0 * t, [], [0 * t[0]]
        for _ in range(degree):
            shifts.append((weights * t * current.square()).sum(0))
            following = (t - shifts[-1]) * current - norms[-1].nan_to_num(posinf=0.0) * previous
            norm = (weights * following.square()).sum(0).sqrt()
            scale = norms[1] if len(norms) > 1 else 1e-8
            used = (weights > 0).sum(0) <= len(norms)
            norms.append(norm.where((norm > EXHAUSTED * scale) & ~used, torch.inf))
            previous, current = current, following / norms[-1]
        low, high = t.aminmax(dim=0)
        limits = torch.stack([low - OVERHANG * (high - low), high + OVERHANG * (high - low)])
        return cls(torch.stack(shifts), torch.stack(norms[1:]), limits)

    def __call__(self, variables: Tensor) -> Tensor:
        """``... x d x q x m`` values at ``... x q x d`` variables."""
        t = variables.clamp(self.limits[0], self.limits[1])
        previous, current, lag, columns = 0 * t, 1 + 0 * t, 0 * self.shifts[0], []
        for shift, norm in zip(self.shifts, self.norms, strict=True):
            previous, current = current, ((t - shift) * current - lag * previous) / norm
            lag = norm.nan_to_num(posinf=0.0)
            columns.append(current)
        return torch.stack(columns, -1).transpose(-3, -2).contiguous()
