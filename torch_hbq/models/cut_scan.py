"""The likelihood of every cut along an axis, from two factorisations per trial kernel.

With the points sorted along the axis, the Cholesky factor of each left child is a leading block
of the whole factor. Running sums over it give all their likelihoods; the reverse order gives those
of the right children.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_hbq.models.exact_likelihood import ExactLikelihood
from torch_hbq.models.grouping import Footprint, batch_entries, in_groups, padded
from torch_hbq.models.likelihood import Batch, Trial, profile_log_likelihood
from torch_hbq.models.priors import Array
from torch_hbq.models.sample import Hypothesis, Sample
from torch_hbq.models.stack import Stack
from torch_hbq.models.template import KernelTemplate
from torch_hbq.support.devices import cholesky_ex, cumsum
from torch_hbq.support.pooling import pooled
from torch_hbq.warps import Warp

__all__ = ["CutScan", "CutScores", "scan_cuts"]


class CutScan(NamedTuple):
    """A request to score the first ``k`` and the last ``k`` points of a sample, for every ``k``.

    Attributes:
        sample: The parent's data.
        hypotheses: ``h`` trial kernels, whose lengthscales are kept and output scales profiled.
        warps: ``w`` warps, each tried with each kernel where it applies.
        order: The permutation that sorts the ``n`` points.
    """

    sample: Sample
    hypotheses: Sequence[Hypothesis]
    warps: Sequence[Warp]
    order: Tensor

    @property
    def fast(self) -> bool:
        """Whether the fast engine takes every hypothesis."""
        return all(
            h.engine == "auto" and h.mean is None and not isinstance(h.kernels[0], KernelTemplate)
            for h in self.hypotheses
        )

    @property
    def constant_mean(self) -> bool:
        """Whether each side has an unknown constant. It stands in for refitting a GPyTorch mean."""
        mean = self.hypotheses[0].mean
        return self.sample.constant_mean if mean is None else bool(mean.offsets)


class CutScores(NamedTuple):
    """The best model of ``1..n`` points from the front, and from the back, all ``2 x n``.

    Attributes:
        log_likelihood: Its profile log likelihood.
        hypothesis: The number of its hypothesis.
        warp: The number of its warp.
    """

    log_likelihood: Array
    hypothesis: NDArray[np.int64]
    warp: NDArray[np.int64]


@pooled(patience=3)
def scan_cuts(scans: Sequence[CutScan]) -> list[CutScores]:
    """The scores of each scan, on the host, where the cut is chosen."""
    return in_groups(_scan, scans, _footprint)


def _footprint(scan: CutScan) -> Footprint:
    count = len(scan.hypotheses)
    return Footprint.of(scan.sample.X, count, len(scan.warps), scan.fast, matrices=count)


@torch.no_grad()
def _correlations(scan: CutScan, hypothesis: Hypothesis, size: int) -> Tensor:
    """A hypothesis's correlations from an `ExactGP`, padded to ``size x size``."""
    sample = scan.sample
    likelihood = ExactLikelihood(sample, hypothesis.kernel(sample.X.device), scan.constant_mean)
    matrix = likelihood.correlations(math.exp(hypothesis.log_noise_ratio))
    return torch.block_diag(matrix, matrix.new_ones(size - len(sample)).diag())


def _values(scan: CutScan, warp: Warp) -> tuple[Tensor, Tensor]:
    """`Sample.warped`, less the parent's GPyTorch mean if that was fitted under this warp."""
    (values, log_slopes), parent, X = scan.sample.warped(warp), scan.hypotheses[0], scan.sample.X
    if parent.mean is not None and parent.warp == warp:
        with torch.no_grad():
            values = values - parent.mean.build(parent.log_lengthscale, X.device)(X)
    return values, log_slopes


def _scan(scans: list[CutScan]) -> list[CutScores]:
    samples = [scan.sample for scan in scans]
    count, size, like = len(scans), max(map(len, samples)), samples[0].X
    places = torch.arange(size, device=like.device)
    constants = like.new_tensor(
        [
            (len(s), scan.constant_mean, s.data.values.log_scale, s.data.relative_round_off)
            for s, scan in zip(samples, scans, strict=True)
        ]
    )
    sizes, constant_mean, log_scale, round_off = constants.view(count, 4, 1, 1, 1, 1).unbind(1)
    # The padding comes last in both directions, where it changes no real prefix.
    order, last = padded([scan.order for scan in scans]), sizes.view(count, 1).long() - 1
    orders = torch.stack([order, order.gather(1, (last - places).clamp_min(0))], 1)
    orders = orders.where((places <= last).unsqueeze(1), places)

    columns = [t for scan in scans for warp in scan.warps for t in _values(scan, warp)]
    table = padded(columns).view(count, 1, -1, 2, size).permute(3, 0, 1, 4, 2)
    warped, log_slopes = table.take_along_dim(orders[None, ..., None], 3).unsqueeze(2)
    usable = (warped + log_slopes).isfinite()
    log_jacobians = -cumsum(log_slopes.where(usable, math.inf) + log_scale, -2)
    targets = warped.where(usable, 0.0)
    targets = targets - constant_mean * targets[..., :1, :]  # the one value that every prefix holds
    # Two entries mirror each other, and only the one in the lower triangle is filled.
    rows, across = orders.unsqueeze(-1), orders.unsqueeze(-2)
    entries = rows.minimum(across).add_(rows.maximum(across), alpha=size).view(count, 1, -1)

    stack, fast = Stack(list(dict.fromkeys(samples))), scans[0].fast
    parts, step = [], max(batch_entries(like.device) // (count * size**2), 1)
    for start in range(0, len(scans[0].hypotheses), step):
        pairs = [(scan, h) for scan in scans for h in scan.hypotheses[start : start + step]]
        if fast:
            matrix = Batch(stack, [Trial.of(s.sample, h) for s, h in pairs]).correlations()[0]
        else:
            matrix = torch.stack([_correlations(*pair, size) for pair in pairs])
        matrix = matrix.view(count, -1, size**2)
        permuted = matrix.gather(2, entries.expand(-1, matrix.shape[1], -1))
        factor, failed = cholesky_ex(permuted.view(count, -1, 2, size, size).mT)
        whitened = torch.linalg.solve_triangular(factor, targets, upper=False)
        parts.append((whitened, factor.diagonal(dim1=-2, dim2=-1).log(), failed))
    whitened, log_pivots, failed = (torch.cat(column, 1) for column in zip(*parts, strict=True))

    squares, counts = cumsum(whitened.square(), -2), (places + 1).to(like.dtype).unsqueeze(-1)
    outputscale = (squares / counts).maximum(round_off.square())
    log_determinant = 2 * cumsum(log_pivots, -1).unsqueeze(-1)
    scores = profile_log_likelihood(squares, log_determinant, counts, outputscale) + log_jacobians
    valid = (failed[..., None, None] == 0) | (counts < failed[..., None, None])
    scores = scores.where(valid & scores.isfinite(), -math.inf).permute(0, 2, 3, 1, 4)
    best, choice = (each.cpu().numpy() for each in scores.flatten(3).max(-1))
    fields = best, *np.divmod(choice, scores.shape[-1])
    return [CutScores(*(f[k, :, : len(own)] for f in fields)) for k, own in enumerate(samples)]
