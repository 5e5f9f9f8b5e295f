"""Polynomials that are derived in exact arithmetic and evaluated on tensors."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from itertools import pairwise

import torch
from torch import Tensor

__all__ = ["Polynomial"]


class Polynomial:
    """A polynomial that costs one tensor operation per degree.

    It is held as ``c x^m (1 + a x (1 + b x (...)))``. Each bracket is a single ``addcmul`` with a
    Python number, so no table of coefficients has to follow the input to its device.

    Args:
        coefficients: From the constant term up, not all zero.
    """

    def __init__(self, coefficients: Iterable[Fraction]) -> None:
        terms = [(power, term) for power, term in enumerate(coefficients) if term]
        self._scale = float(terms[0][1])
        # From the innermost bracket out. None stands for a bare factor of x.
        self._ratios: list[float | None] = [None] * terms[0][0]
        for (low_power, low), (high_power, high) in pairwise(terms):
            self._ratios += [float(high / low)] + [None] * (high_power - low_power - 1)
        self._ratios.reverse()

    def __call__(self, x: Tensor) -> Tensor:
        """Evaluate elementwise, into a new tensor of the shape of ``x``."""
        if not self._ratios:
            return torch.full_like(x, self._scale)
        scale = x.new_full((), self._scale)
        first, *others = self._ratios
        value = x * scale if first is None else torch.add(scale, x, alpha=self._scale * first)
        out = None if value.requires_grad else value
        for ratio in others:
            if ratio is None:
                value = torch.mul(value, x, out=out)
            else:
                value = torch.addcmul(scale, value, x, value=ratio, out=out)
        return value
