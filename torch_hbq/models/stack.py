"""Samples padded to one size: all that their likelihoods share, whatever the hypothesis."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hbq.kernels.series import SeriesKernel
from torch_hbq.models.grouping import MIDDLE, padded
from torch_hbq.models.sample import Sample, pair_indices

__all__ = ["Stack", "pick"]


def pick(matrices: Tensor, entries: Tensor) -> Tensor:
    """``b x p`` values of ``b x n x n`` matrices, at ``p`` places in their flattened form."""
    # On a CPU this is three times as fast as index_select.
    return matrices.flatten(1).gather(1, entries.expand(matrices.shape[0], -1))


class Stack:
    """``s`` samples with ``d`` axes, padded to ``n`` points that form ``p`` pairs.

    Attributes:
        rows: The place of each sample.
        size: ``n``.
        width: The most warps, ``w``, that a sample has.
        entries: ``p`` places of the pairs in the lower triangle of a flattened matrix.
        coordinates: ``sd x n`` coordinates, with a row for each axis of each sample.
        targets: ``s x n x w`` warped values, centred and of order one.
        sizes: ``s x 1`` numbers of real points.
        least_outputscales: ``s x w`` limits.
        log_jacobians: ``s x w`` terms, on the host.
        known_noise: ``s x 1`` noise levels, which are 0 unless they are known.
        noise: ``s x n`` noise variances over their mean, or None if all values are exact.
        real_pairs: ``s x p`` marks on the pairs of real points, or None if there is no padding.
        background: ``s x n^2`` correlations without the kernel: the constant mean, the nugget, and
            ones that make the padding independent.
    """

    def __init__(self, samples: Sequence[Sample]) -> None:
        self.rows = {sample: row for row, sample in enumerate(samples)}
        self.dim, self.device = samples[0].dim, samples[0].X.device
        self.size = size = max(map(len, samples))
        self.width = width = max(len(sample.warps) for sample in samples)
        self._pairs = pair_indices(size, self.device).unbind()
        self.entries = self._pairs[0] * size + self._pairs[1]
        self.coordinates = padded([s.X for s in samples], MIDDLE).mT.flatten(0, 1).contiguous()
        constants, scales = np.empty((len(samples), 4)), np.ones((len(samples), 4, width))
        for row, own, s in zip(constants, scales, samples, strict=True):
            row[:] = len(s), s.nugget, s.constant_mean, 0 if s.data.fit_noise else s.noise_level
            own[:, : len(s.warps)] = s.centres, s.spreads, s.least_outputscales, s.log_jacobians
        self.sizes, diagonal, offsets, self.known_noise = self.tensor(constants).split(1, 1)
        centres, spreads, least, _ = self.tensor(scales).split(1, 1)
        self.least_outputscales, self.log_jacobians = least.squeeze(1), scales[:, 3]
        self.targets = (padded([_widened(s.columns, width) for s in samples]) - centres) / spreads

        self.noise: Tensor | None = None
        if any(s.noise is not None for s in samples):
            self.noise = padded([0 * s.X[:, 0] if s.noise is None else s.noise for s in samples])
        self.real_pairs: Tensor | None = None
        offsets = offsets.expand(-1, size)
        if any(len(sample) < size for sample in samples):
            real = torch.arange(size, device=self.device) < self.sizes
            self.real_pairs = (self._pairs[0] < self.sizes).double()
            self.targets = self.targets * real.unsqueeze(-1)
            offsets, diagonal = offsets * real, diagonal.where(real, 1.0)
        self.background = offsets.unsqueeze(-1).repeat(1, 1, size).flatten(1)
        self.background[:, :: size + 1] += diagonal
        self._features: dict[Hashable, Tensor] = {}

    def tensor(self, values: object) -> Tensor:
        """Numbers from the host as a tensor on the samples' device."""
        return torch.from_numpy(np.asarray(values)).to(self.device)

    @cached_property
    def distances(self) -> Tensor:
        """``sd x p`` distances between the points of each pair."""
        first, second = (pick(self.coordinates, points) for points in self._pairs)
        return first.sub_(second).abs_()

    def features(self, kernel: SeriesKernel, terms: int) -> Tensor:
        """``sd x n x m`` values of a series' first ``m`` features."""
        known = self._features.get(kernel.basis)
        if known is None or known.shape[-1] < terms:
            # Some to spare, since an optimiser's next step may well need a few more.
            ample = min(terms + terms // 4, kernel.terms)
            known = self._features[kernel.basis] = kernel.features(
                self.coordinates.unsqueeze(-1), ample
            )
        return known[..., :terms]


def _widened(matrix: Tensor, width: int) -> Tensor:
    return matrix if matrix.shape[1] == width else pad(matrix, (0, width - matrix.shape[1]))
