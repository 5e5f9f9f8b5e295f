"""The profile likelihood of many hypotheses at once, with its analytic gradient.

GPyTorch's marginal likelihood costs ten times as much on matrices this small. The correlations
here still come from the kernel objects' own profiles.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hbq.kernels import IntegrableKernel, ProductKernel
from torch_hbq.models.priors import Array
from torch_hbq.models.sample import Hypothesis, Sample, pair_indices

__all__ = ["Batch", "Evidence", "Trial", "batches", "evaluate", "profile_log_likelihood"]

Trial = tuple[Sample, Hypothesis]

# Samples are padded to a common size while that wastes fewer matrix entries than this, which
# cost about as much as launching one more batch.
PADDING_ENTRIES = 20_000
# Entries per batch. On a CPU, larger batches fall out of the cache and lose to a loop.
BATCH_ENTRIES = {"cpu": 2**17}
ACCELERATOR_BATCH_ENTRIES = 2**24


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a sample says about one kernel.

    Attributes:
        log_likelihoods: One per warp of the sample; ``-inf`` if the factorisation failed.
        gradient: For the hypothesis' own warp, in its ``d`` log lengthscales and its log noise
            ratio. None unless asked for.
    """

    log_likelihoods: Array
    gradient: Array | None


def profile_log_likelihood(
    squares: Tensor, log_determinant: Tensor, size: Tensor, outputscale: Tensor
) -> Tensor:
    """The Gaussian log density, from ``y' R^-1 y`` and ``log det R`` of the correlations ``R``."""
    return -(squares / outputscale + size * (2 * math.pi * outputscale).log() + log_determinant) / 2


@lru_cache(maxsize=64)
def _entry_of_pair(size: int, device: torch.device) -> Tensor:
    rows, columns = pair_indices(size, device)
    return rows * size + columns


def _padded(tensor: Tensor, length: int) -> Tensor:
    missing = length - tensor.shape[-1]
    return pad(tensor, (0, missing)) if missing else tensor


class Batch:
    """Trials with the same number of axes, padded to one size with independent points."""

    def __init__(self, trials: Sequence[Trial]) -> None:
        self.samples = [sample for sample, _ in trials]
        self.hypotheses = [hypothesis for _, hypothesis in trials]
        self.size = max(map(len, self.samples))
        self.device = self.samples[0].X.device
        self.noisy = any(sample.noise is not None for sample in self.samples)
        numbers: dict[Sample, int] = {}
        self._owners = [numbers.setdefault(sample, len(numbers)) for sample in self.samples]
        self._distinct = list(numbers)
        self._entries = _entry_of_pair(self.size, self.device)
        self._ragged = any(len(sample) < self.size for sample in self._distinct)
        constants = self.tensor(
            [(len(s), s.nugget, s.constant_mean, h.log_noise_ratio) for s, h in trials]
        )
        self.sizes, self._nuggets, self._offsets, self._log_ratios = constants.unsqueeze(-1).unbind(
            1
        )

    def tensor(self, values: object) -> Tensor:
        """Numbers from the host as a tensor on the batch's device."""
        return torch.as_tensor(np.asarray(values), device=self.device)

    def _gather(self, tensors: Sequence[Tensor], length: int) -> Tensor:
        """One tensor per distinct sample, padded, as one per trial."""
        if len(tensors) == 1:
            return tensors[0].expand(len(self.samples), *tensors[0].shape)
        return torch.stack([_padded(tensor, length) for tensor in tensors])[
            self.tensor(self._owners)
        ]

    def _factors(self, with_slopes: bool) -> list[Tensor]:
        """``b x d x p`` factors of all pairs of points, and perhaps their slopes."""
        dim = self.samples[0].dim
        lengthscales = np.exp([h.log_lengthscale for h in self.hypotheses]).reshape(-1, 1)
        groups: dict[ProductKernel, list[int]] = {}
        for row, kernel in enumerate(k for h in self.hypotheses for k in h.kernels):
            groups.setdefault(kernel.along(row % dim), []).append(row)
        parts = []
        for kernel, rows in groups.items():
            sources = self.tensor([self._owners[row // dim] * dim + row % dim for row in rows])
            parts.append(
                self._factor(kernel, sources, self.tensor(lengthscales[rows]), with_slopes)
            )
        columns = parts[0]
        if len(parts) > 1:
            places = self.tensor(np.argsort([row for rows in groups.values() for row in rows]))
            columns = tuple(
                torch.cat(column).index_select(0, places) for column in zip(*parts, strict=True)
            )
        return [column.view(len(self.samples), dim, -1) for column in columns]

    def _factor(
        self, kernel: ProductKernel, sources: Tensor, lengthscale: Tensor, with_slopes: bool
    ) -> tuple[Tensor, ...]:
        """The same for some axes of some samples, which share a kernel."""
        if isinstance(kernel, IntegrableKernel):
            # A stationary kernel needs only half of the matrix, from distances that are known.
            scaled = self._distances.index_select(0, sources).div_(lengthscale)
            return kernel.profile_with_slope(scaled) if with_slopes else (kernel.profile(scaled),)
        x, lengthscale = (
            self._coordinates.index_select(0, sources).unsqueeze(-1),
            lengthscale.unsqueeze(-1),
        )
        full = (
            kernel.factor_with_slope(x, lengthscale)
            if with_slopes
            else (kernel.factor(x, x, lengthscale),)
        )
        return tuple(matrix.flatten(1).index_select(1, self._entries) for matrix in full)

    @cached_property
    def _distances(self) -> Tensor:
        parts = [_padded(sample.distances, len(self._entries)) for sample in self._distinct]
        return torch.cat(parts) if len(parts) > 1 else parts[0]

    @cached_property
    def _coordinates(self) -> Tensor:
        return torch.cat([_padded(sample.X.T, self.size) for sample in self._distinct])

    def _real(self, length: int, counts: Tensor) -> Tensor:
        return torch.arange(length, device=self.device) < counts

    def _noise(self) -> Tensor:
        """``b x n`` noise variances over the output scale."""
        shapes = [s.X.new_zeros(len(s)) if s.noise is None else s.noise for s in self._distinct]
        return self._gather(shapes, self.size) * self._log_ratios.exp()

    def correlations(self, with_slopes: bool = False) -> tuple[Tensor, Tensor, Tensor | None]:
        """``b x n x n`` lower triangles of the correlation matrices, and the pairs' terms."""
        factors, *slopes = self._factors(with_slopes)
        products = reduce(torch.mul, factors.unbind(1))
        entries, diagonal = products + self._offsets, self._nuggets
        if self.noisy:
            diagonal = diagonal + self._noise()
        if self._ragged:
            real = self._real(entries.shape[1], self.sizes * (self.sizes + 1) / 2)
            entries, products = entries * real, products * real if with_slopes else products
            diagonal = diagonal.where(self._real(self.size, self.sizes), 1.0)
        matrix = entries.new_zeros(len(entries), self.size**2).index_copy_(
            1, self._entries, entries
        )
        matrix[:, :: self.size + 1] += diagonal
        return matrix.view(-1, self.size, self.size), products, slopes[0] if slopes else None

    def evidence(self, with_gradient: bool) -> list[Evidence]:
        """The likelihoods of all trials, with one transfer to the host."""
        matrix, products, slopes = self.correlations(with_gradient)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        width = max(len(sample.warps) for sample in self._distinct)
        targets = self._gather([_padded(s.targets, width).T for s in self._distinct], self.size).mT
        whitened = torch.linalg.solve_triangular(factor, targets, upper=False)
        squares = whitened.square().sum(1)
        # The output scale is profiled out, unless known noise ties it to the noise ratio.
        least, levels = np.ones((len(squares), width)), np.zeros((len(squares), 1))
        for row, sample in enumerate(self.samples):
            least[row, : len(sample.warps)] = sample.least_outputscales
            levels[row] = 0 if sample.data.fit_noise else sample.noise_level
        outputscale = (squares / self.sizes).maximum(self.tensor(least))
        if self.noisy:
            tied = self.tensor(levels) / self._log_ratios.exp()
            outputscale = tied.where(tied > 0, outputscale)
        log_determinant = 2 * factor.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
        columns = [profile_log_likelihood(squares, log_determinant, self.sizes, outputscale)]
        if slopes is not None:
            own = [
                s.warps.index(h.warp) for s, h in zip(self.samples, self.hypotheses, strict=True)
            ]
            standard = whitened / outputscale.sqrt().unsqueeze(1)
            standard = standard.take_along_dim(self.tensor(own).view(-1, 1, 1), 2)
            columns += self._gradient(factor, standard, products, slopes, levels > 0)
        table = np.array(torch.cat([failed.unsqueeze(1), *columns], 1).tolist())
        broken = (table[:, 0] != 0) | ~np.isfinite(table).all(1)
        table[broken, 1 : 1 + width], table[broken, 1 + width :] = -np.inf, 0.0
        return [
            Evidence(
                row[1 : 1 + len(sample.warps)] + sample.log_jacobians,
                row[1 + width :] if with_gradient else None,
            )
            for sample, row in zip(self.samples, table, strict=True)
        ]

    def _gradient(
        self, factor: Tensor, standard: Tensor, products: Tensor, slopes: Tensor, tied: np.ndarray
    ) -> list[Tensor]:
        """Half the trace of ``(a a' - R^-1) dR``, where ``a = R^-1 y / sigma``."""
        eye = torch.eye(self.size, dtype=factor.dtype, device=self.device)
        root = torch.linalg.solve_triangular(factor, eye, upper=False)
        weights = root.mT @ standard
        residual = torch.baddbmm(weights * weights.mT, root.mT, root, alpha=-1)
        diagonal = residual.diagonal(dim1=1, dim2=2).mul_(0.5)  # other entries stand for two
        pairs = residual.flatten(1).index_select(1, self._entries)
        lengthscales = (slopes @ pairs.mul_(products).unsqueeze(-1)).squeeze(-1)
        if not self.noisy:
            return [lengthscales, torch.zeros_like(self.sizes)]
        ratio = (2 * diagonal * self._noise()).sum(1, keepdim=True)
        return [
            lengthscales,
            (ratio + self.tensor(tied) * (self.sizes - standard.square().sum(1))) / 2,
        ]


def batches(trials: Sequence[Trial]) -> Iterator[list[int]]:
    """Group the trials' indices so that each group is worth evaluating at once."""
    group: list[int] = []
    size = dim = waste = 0
    for index in sorted(range(len(trials)), key=lambda i: (trials[i][0].dim, -len(trials[i][0]))):
        sample = trials[index][0]
        room = BATCH_ENTRIES.get(sample.X.device.type, ACCELERATOR_BATCH_ENTRIES)
        waste += size**2 - len(sample) ** 2
        if not group or sample.dim != dim or waste > PADDING_ENTRIES or len(group) * size**2 > room:
            if group:
                yield group
            group, size, dim, waste = [], len(sample), sample.dim, 0
        group.append(index)
    if group:
        yield group


def evaluate(trials: Sequence[Trial], with_gradient: bool = False) -> list[Evidence]:
    """The evidence for each of any number of unrelated trials."""
    found: dict[int, Evidence] = {}
    for group in batches(trials):
        evidence = Batch([trials[index] for index in group]).evidence(with_gradient)
        found.update(zip(group, evidence, strict=True))
    return [found[index] for index in range(len(trials))]
