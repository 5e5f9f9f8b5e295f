"""Samples padded to one size: all that their likelihoods share, whatever the hypothesis."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hbq.kernels.series import SeriesKernel
from torch_hbq.models.sample import Sample, pair_indices

__all__ = ["Stack", "pick", "stack_of"]

# An optimiser returns to the same few stacks step after step. Each may hold some megabytes.
REMEMBERED_STACKS = 6


def pick(matrices: Tensor, entries: Tensor) -> Tensor:
    """``b x p`` values of ``b x n x n`` matrices, at ``p`` places in their flattened form."""
    # On a CPU this is three times as fast as index_select.
    return matrices.flatten(1).gather(1, entries.expand(matrices.shape[0], -1))


class Stack:
    """``s`` samples with ``d`` axes, padded to ``n`` points that form ``p`` pairs.

    Attributes:
        size: ``n``.
        width: The most warps, ``w``, that a sample has.
        entries: ``p`` places of the pairs in the lower triangle of a flattened matrix.
        coordinates: ``sd x n`` coordinates, with a row for each axis of each sample.
        targets: ``s x n x w`` targets.
        sizes: ``s x 1`` numbers of real points.
        least_outputscales: ``s x w`` limits.
        known_noise: ``s x 1`` noise levels, which are 0 unless they are known.
        noise: ``s x n`` noise variances over their mean, or None if all values are exact.
        real_pairs: ``s x p`` marks on the pairs of real points, or None if there is no padding.
        background: ``s x n^2`` correlations without the kernel: the constant mean, the nugget, and
            ones that make the padding independent.
    """

    def __init__(self, samples: Sequence[Sample]) -> None:
        self.samples, self.dim, self.device = samples, samples[0].dim, samples[0].X.device
        self.size = size = max(map(len, samples))
        self.width = width = max(len(sample.warps) for sample in samples)
        self._pairs = pair_indices(size, self.device).unbind()
        self.entries = self._pairs[0] * size + self._pairs[1]
        self.coordinates = (
            _padded((s.X for s in samples), size, self.dim).mT.flatten(0, 1).contiguous()
        )
        self.targets = _padded((s.targets for s in samples), size, width)
        constants = np.ones((len(samples), 4 + width))
        for row, s in zip(constants, samples, strict=True):
            row[:4] = len(s), s.nugget, s.constant_mean, 0 if s.data.fit_noise else s.noise_level
            row[4 : 4 + len(s.warps)] = s.least_outputscales
        columns = self.tensor(constants).split_with_sizes([1, 1, 1, 1, width], 1)
        self.sizes, diagonal, offsets, self.known_noise, self.least_outputscales = columns

        self.noise: Tensor | None = None
        if any(s.noise is not None for s in samples):
            shapes = (s.X.new_zeros(len(s)) if s.noise is None else s.noise for s in samples)
            self.noise = _padded((shape.unsqueeze(-1) for shape in shapes), size, 1).squeeze(-1)
        self.real_pairs: Tensor | None = None
        offsets = offsets.expand(-1, size)
        if any(len(sample) < size for sample in samples):
            real = torch.arange(size, device=self.device) < self.sizes
            self.real_pairs = (self._pairs[0] < self.sizes).double()
            offsets, diagonal = offsets * real, diagonal.where(real, 1.0)
        self.background = offsets.unsqueeze(-1).repeat(1, 1, size).flatten(1)
        self.background[:, :: size + 1] += diagonal
        self._features: dict[SeriesKernel, Tensor] = {}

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
        known = self._features.get(kernel)
        if known is None or known.shape[-1] < terms:
            # Some to spare, since an optimiser's next step may well need a few more.
            ample = min(terms + terms // 4, kernel.terms)
            known = self._features[kernel] = kernel.features(self.coordinates.unsqueeze(-1), ample)
        return known[..., :terms]


@lru_cache(maxsize=REMEMBERED_STACKS)
def stack_of(samples: tuple[Sample, ...]) -> Stack:
    """The stack of these samples, which may have been made a moment ago."""
    return Stack(samples)


def _padded(matrices: Iterable[Tensor], rows: int, columns: int) -> Tensor:
    """Stack matrices, each filled up with zeros to ``rows x columns``."""
    return torch.stack(
        [
            m if m.shape == (rows, columns) else pad(m, (0, columns - m.shape[1], 0, rows - len(m)))
            for m in matrices
        ]
    )
