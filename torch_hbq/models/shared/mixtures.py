"""One integrand that stands for many: their sum, with random signs.

Its covariance is the sum of the members' own, so the hyperparameters that suit it suit them, and
its squared error is on average the sum of theirs. A jump in any member is a jump in it.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torch_hbq.coordinates.observations import Observations

__all__ = ["mixture", "random_factors"]

TINY = torch.finfo(torch.float64).tiny


def random_factors(count: int, seed: int, device: torch.device) -> Tensor:
    """``count`` numbers of either sign, near 1. Unequal sizes keep twins from cancelling."""
    draws = np.random.default_rng(seed).uniform(-1, 1, count)
    return torch.as_tensor(draws + np.copysign(0.5, draws), device=device)


def mixture(
    like: Observations,
    columns: Tensor,
    weights: Tensor,
    density: Tensor,
    least: float = 0.0,
    first: int | None = None,
) -> Observations:
    """The weighted sum of some integrands, less a constant so that it takes both signs.

    Args:
        like: The points, the precision of the columns, and their ``n x m`` or ``n x 1`` noise.
        columns: The ``n x m`` values of the integrands, without ``density``.
        weights: Their ``m`` weights.
        density: The ``n`` factors that make them the values of a tree.
        least: The round-off of a column is at least that of a number of this size.
        first: The constant is the median of this many values, so that later ones do not move it.
    """
    total = columns @ weights
    values = (total - total[:first].sort().values[len(total[:first]) // 2]) * density
    sizes = (columns * density[:, None]).abs().amax(0) + least * density.max()
    lost = float((sizes * weights).norm() / values.abs().max().clamp_min(TINY))
    precision = min(like.precision * max(lost, 1.0), 1.0) if values.any() else like.precision
    # The members' noise has no common size beside their values, so the sum's own is fitted.
    noise = like.noise
    noise = None if noise is None else (noise / noise.amax(0).clamp_min(TINY)).mean(1)
    ends = like.batch_ends
    return Observations(like.X, values, False, noise, noise is not None, precision, 0.0, ends)
