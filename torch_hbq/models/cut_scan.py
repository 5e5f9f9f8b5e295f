"""The likelihood of every cut along an axis, from two factorisations per trial kernel.

With the points sorted along the axis, the Cholesky factor of each left child is a leading block
of the whole factor. Running sums over it give all their likelihoods; the reverse order gives those
of the right children.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hbq.models.likelihood import Batch, batches, profile_log_likelihood
from torch_hbq.models.sample import Hypothesis, Sample
from torch_hbq.models.stack import pick
from torch_hbq.warps import Warp

__all__ = ["scan_cuts"]


def scan_cuts(
    sample: Sample, hypotheses: Sequence[Hypothesis], warps: Sequence[Warp], order: Tensor
) -> Tensor:
    """Score the first ``k`` and the last ``k`` points of a sample, for every ``k``.

    Args:
        sample: The parent's data.
        hypotheses: ``h`` trial kernels, whose lengthscales are kept and output scales profiled.
        warps: ``w`` warps, each tried with each kernel where it applies.
        order: The permutation that sorts the ``n`` points.

    Returns:
        ``2 x h x n x w`` log likelihoods: from the front, then from the back, of ``1..n`` points.
    """
    data, size = sample.data, len(sample)
    orders = torch.stack([order, order.flip(0)])
    warped = torch.stack([warp.forward(data.values) for warp in warps], -1)
    log_slopes = torch.stack([w.log_slope(g) for w, g in zip(warps, warped.T, strict=True)], -1)
    usable = (warped + log_slopes).isfinite()
    log_jacobians = -(log_slopes.where(usable, math.inf)[orders] + data.values.log_scale).cumsum(1)
    targets = warped.where(usable, 0.0)[orders]
    if sample.constant_mean:
        targets = targets - targets[:, :1]  # the one value that every prefix holds
    counts = torch.arange(1, size + 1, dtype=targets.dtype, device=order.device).unsqueeze(-1)
    # Two entries mirror each other, and only the one in the lower triangle is filled.
    rows, columns = orders.unsqueeze(-1), orders.unsqueeze(-2)
    entries = (rows.maximum(columns) * size + rows.minimum(columns)).flatten()

    trials = [(sample, hypothesis) for hypothesis in hypotheses]
    scores = []
    for group in batches(trials):
        matrix, _, _ = Batch([trials[index] for index in group]).correlations()
        permuted = pick(matrix, entries).view(-1, 2, size, size)
        factor, failed = torch.linalg.cholesky_ex(permuted.mT)
        squares = torch.linalg.solve_triangular(factor, targets, upper=False).square().cumsum(-2)
        log_determinant = 2 * factor.diagonal(dim1=-2, dim2=-1).log().cumsum(-1).unsqueeze(-1)
        outputscale = (squares / counts).clamp_min(data.relative_round_off**2)
        score = (
            profile_log_likelihood(squares, log_determinant, counts, outputscale) + log_jacobians
        )
        valid = (failed[..., None, None] == 0) | (counts < failed[..., None, None])
        scores.append(score.where(valid & score.isfinite(), -math.inf))
    return torch.cat(scores).transpose(0, 1)
