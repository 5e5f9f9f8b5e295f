"""The derivatives of an integral's mean and variance in the integrand's values.

Those of the mean are a quadrature rule, which backpropagation applies to the derivative of the
integrand. Each leaf's model gives its own, and this joins them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_hbq.analysis.parts import Part
from torch_hbq.coordinates.box import Box

__all__ = ["value_weights"]


def value_weights(parts: Sequence[Part], total: Tensor, shift_is_uniform: bool) -> Tensor:
    """Differentiate an integral in the tree's values, or in their logarithms if it holds those.

    Args:
        parts: The pieces of the box of integration.
        total: The mean and variance of the integral, in the tree's units.
        shift_is_uniform: Whether adding a constant to the integrand adds one to the tree's values.

    Returns:
        ``n x 2`` derivatives of the mean and of the variance, all in the tree's units.
    """
    data = parts[0].tree.data
    parts = [replace(p, box=Box(p.box.lower.detach(), p.box.upper.detach())) for p in parts]
    means, variances = torch.stack([part.moments() for part in parts]).unbind(-1)
    factors = means.new_tensor([part.factor for part in parts])

    # Recombination and doubt make the total differ from the sum. The leaves answer for that in
    # proportion to their variances, except those of zeros, which scaling leaves as they are.
    variances = variances * torch.stack([p.node.leaf.data.values.linear.any() for p in parts])
    summed = (factors.square() * variances).sum()
    summed = summed.where(summed > 0, math.inf)
    means = means + (total[0] - factors @ means) * (factors * variances / summed)
    widening = total[1] / summed
    # Noise of a known size does not grow with the integrand, and it sets the size of the error.
    degree = 2 * (data.noise is None or data.fit_noise or data.logarithmic)

    weights = data.X.new_zeros(len(data), 2)
    for part, mean, variance in zip(parts, means, variances, strict=True):
        leaf, factor = part.node.leaf, part.factor
        scaled = torch.stack([mean, degree * variance / part.node.widening])
        own = leaf.value_weights(part.box, scaled, shift_is_uniform)
        own[:, 1] *= part.node.widening * widening * factor
        rows = leaf.box.contains(data.X).nonzero().squeeze(-1)
        weights.index_add_(0, rows, own * factor if data.logarithmic else own)
    return weights
