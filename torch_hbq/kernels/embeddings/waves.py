"""Sums of Gaussians times cosines, which make up most of GPyTorch's stationary kernels."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.kernels.embeddings.embedding import Axes
from torch_hbq.kernels.embeddings.wave_integrals import wave_integral

__all__ = ["Waves"]


@dataclass(frozen=True, eq=False)
class Waves:
    """The kernel ``sum_i weight_i prod_j exp(-rate_ij r_j^2) cos(frequency_ij r_j)``.

    Here ``r = x - y``, on ``k`` axes. A product of two such kernels is another.

    Attributes:
        weights: ``... x m``.
        rates: ``... x m x k``, none of them negative.
        frequencies: ``... x m x k``.
    """

    weights: Tensor
    rates: Tensor
    frequencies: Tensor

    def __len__(self) -> int:
        return self.weights.shape[-1]

    def mean_embedding(self, x: Tensor, box: Box) -> Tensor:
        rates, frequencies = self.rates.unsqueeze(-3), self.frequencies.unsqueeze(-3)
        above, below = (
            wave_integral((face.unsqueeze(-2) - x).unsqueeze(-2), rates, frequencies, 1)
            for face in (box.upper, box.lower)
        )
        return ((above - below).prod(-1) * self.weights.to(x).unsqueeze(-2)).sum(-1)

    def box_covariance(self, box_a: Box, box_b: Box) -> Tensor:
        def between(first: Tensor, second: Tensor) -> Tensor:
            return wave_integral((first - second).unsqueeze(-2), self.rates, self.frequencies, 2)

        above, below = (
            between(face, box_b.lower) - between(face, box_b.upper)
            for face in (box_a.upper, box_a.lower)
        )
        return ((above - below).prod(-1) * self.weights.to(above)).sum(-1)

    def extended(self, axes: Axes, to: Axes) -> Waves:
        """This kernel on ``axes``, as one on the axes ``to``, constant along the new ones."""
        placing = self.rates.new_tensor([[old == new for new in to] for old in axes])
        return Waves(self.weights, self.rates @ placing, self.frequencies @ placing)

    def __mul__(self, other: Waves) -> Waves:
        """The product with a kernel on the same axes."""
        # Where both oscillate, cos a cos b = (cos(a + b) + cos(a - b)) / 2.
        first, second = (each.frequencies.flatten(0, -2).any(0) for each in (self, other))
        choices = [(1, -1) if both else (1,) for both in (first & second).tolist()]
        signs = self.rates.new_tensor(list(product(*choices)))
        weights = self.weights[..., :, None, None] * other.weights[..., None, :, None]
        rates = self.rates[..., :, None, None, :] + other.rates[..., None, :, None, :]
        shifts = signs * other.frequencies[..., None, :, None, :]
        frequencies = self.frequencies[..., :, None, None, :] + shifts
        return Waves(
            weights.flatten(-3).repeat_interleave(len(signs), -1) / len(signs),
            rates.flatten(-4, -2).repeat_interleave(len(signs), -2),
            frequencies.flatten(-4, -2),
        )
