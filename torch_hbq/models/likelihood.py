"""The profile likelihood of many hypotheses at once, with its analytic gradient.

GPyTorch's marginal likelihood costs ten times as much on matrices this small. The correlations
here still come from the kernel objects' own profiles.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from torch_hbq.kernels import IntegrableKernel, ProductKernel
from torch_hbq.kernels.series import SeriesKernel
from torch_hbq.models.priors import Array
from torch_hbq.models.sample import Hypothesis, Sample
from torch_hbq.models.stack import pick, stack_of

__all__ = ["Batch", "Evidence", "Trial", "batches", "evaluate", "profile_log_likelihood"]

Trial = tuple[Sample, Hypothesis]

# Samples are padded to a common size while that wastes fewer matrix entries than this, which
# cost about as much as launching one more batch.
PADDING_ENTRIES = 20_000
# Entries per batch. On a CPU, larger batches fall out of the cache and lose to a loop.
CPU_BATCH_ENTRIES = 2**17
ACCELERATOR_BATCH_ENTRIES = 2**24
# Series of different lengths are summed apart once that saves about this many products for each.
SERIES_PRODUCTS = 2**20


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


class Batch:
    """Trials with the same number of axes, padded to one size with independent points."""

    def __init__(self, trials: Sequence[Trial]) -> None:
        self.samples = [sample for sample, _ in trials]
        self.hypotheses = [hypothesis for _, hypothesis in trials]
        numbers: dict[Sample, int] = {}
        self._owners = [numbers.setdefault(sample, len(numbers)) for sample in self.samples]
        self.stack = stack = stack_of(tuple(numbers))
        self._index = stack.tensor(self._owners)
        self._noise: Tensor | None = None
        if stack.noise is not None:
            self._ratios = stack.tensor([[h.log_noise_ratio] for h in self.hypotheses]).exp()
            self._noise = self._spread(stack.noise) * self._ratios

    def _spread(self, tensor: Tensor) -> Tensor:
        """One row per distinct sample as one per trial, or as one that broadcasts."""
        if len(self.stack.samples) in (1, len(self.samples)):
            return tensor
        return tensor.index_select(0, self._index)

    def _factors(self, with_slopes: bool) -> list[Tensor]:
        """``b x d x p`` factors of all pairs of points, and perhaps their slopes."""
        dim, area = self.stack.dim, self.stack.size**2
        lengthscales = np.exp([h.log_lengthscale for h in self.hypotheses]).tolist()
        # Trials often differ on one axis only, so each distinct factor is evaluated once.
        groups: dict[tuple[ProductKernel, int], dict[tuple[int, float], int]] = {}
        places = []
        for owner, hypothesis, own in zip(self._owners, self.hypotheses, lengthscales, strict=True):
            for axis, lengthscale in enumerate(own):
                kernel = hypothesis.kernels[axis].along(axis)
                terms = kernel.terms_needed(lengthscale) if isinstance(kernel, SeriesKernel) else 0
                key = kernel, (terms * area // SERIES_PRODUCTS).bit_length()
                rows = groups.setdefault(key, {})
                places.append((key, rows.setdefault((owner * dim + axis, lengthscale), len(rows))))
        parts = [self._factor(key[0], list(rows), with_slopes) for key, rows in groups.items()]
        columns: Sequence[Tensor] = parts[0]
        if len(parts) > 1:
            columns = [torch.cat(column) for column in zip(*parts, strict=True)]
        starts = dict(zip(groups, accumulate(map(len, groups.values()), initial=0), strict=False))
        order = [starts[key] + row for key, row in places]
        if order != list(range(len(order))):
            index = self.stack.tensor(order)
            columns = [column.index_select(0, index) for column in columns]
        return [column.view(len(self.samples), dim, -1) for column in columns]

    def _factor(
        self, kernel: ProductKernel, rows: Sequence[tuple[int, float]], with_slopes: bool
    ) -> Sequence[Tensor]:
        """The same for one kernel, on some of the stack's axes with a lengthscale for each."""
        stack, (axes, lengthscales) = self.stack, zip(*rows, strict=True)
        sources, lengthscale = stack.tensor(axes), stack.tensor(lengthscales)
        if isinstance(kernel, IntegrableKernel):
            # A stationary kernel needs only half of the matrix, from distances that are known.
            scaled = stack.distances.index_select(0, sources).div_(lengthscale.unsqueeze(-1))
            return kernel.profile_with_slope(scaled) if with_slopes else (kernel.profile(scaled),)
        lengthscale = lengthscale.view(-1, 1, 1)
        full: Sequence[Tensor]
        if isinstance(kernel, SeriesKernel):
            features = stack.features(kernel, kernel.terms_needed(min(lengthscales)))
            features = features.index_select(0, sources)
            if with_slopes:
                full = kernel.factor_with_slope_from(features, lengthscale)
            else:
                full = (kernel.factor_from(features, lengthscale),)
        else:
            x = stack.coordinates.index_select(0, sources).unsqueeze(-1)
            if with_slopes:
                full = kernel.factor_with_slope(x, lengthscale)
            else:
                full = (kernel.factor(x, x, lengthscale),)
        return [pick(matrices, stack.entries) for matrices in full]

    def correlations(self, with_slopes: bool = False) -> tuple[Tensor, Tensor, Tensor | None]:
        """``b x n x n`` lower triangles of the correlation matrices, and the pairs' terms."""
        stack = self.stack
        factors, *slopes = self._factors(with_slopes)
        products = reduce(torch.mul, factors.unbind(1))
        if stack.real_pairs is not None:
            products = products * self._spread(stack.real_pairs)
        matrix = stack.background.index_select(0, self._index)
        matrix.scatter_add_(1, stack.entries.expand_as(products), products)
        if self._noise is not None:
            matrix[:, :: stack.size + 1] += self._noise
        return matrix.view(-1, stack.size, stack.size), products, slopes[0] if slopes else None

    def evidence(self, with_gradient: bool) -> list[Evidence]:
        """The likelihoods of all trials, with one transfer to the host."""
        stack, width = self.stack, self.stack.width
        matrix, products, slopes = self.correlations(with_gradient)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        # A factorisation that failed may leave a zero, on which the inversion would raise.
        pivots = factor.diagonal(dim1=1, dim2=2).clamp_min_(torch.finfo(factor.dtype).tiny)
        whitened = torch.linalg.solve_triangular(factor, self._spread(stack.targets), upper=False)
        squares, sizes = whitened.square().sum(1), self._spread(stack.sizes)
        # The output scale is profiled out, unless known noise ties it to the noise ratio.
        outputscale = (squares / sizes).maximum(self._spread(stack.least_outputscales))
        if self._noise is not None:
            tied = self._spread(stack.known_noise) / self._ratios
            outputscale = tied.where(tied > 0, outputscale)
        log_determinant = 2 * pivots.log().sum(1, keepdim=True)
        columns = [profile_log_likelihood(squares, log_determinant, sizes, outputscale)]
        if slopes is not None:
            own = [
                s.warps.index(h.warp) for s, h in zip(self.samples, self.hypotheses, strict=True)
            ]
            standard = whitened / outputscale.sqrt().unsqueeze(1)
            standard = standard.gather(
                2, stack.tensor(own).view(-1, 1, 1).expand(-1, stack.size, 1)
            )
            columns += self._gradient(factor, standard, products, slopes)
        table = torch.cat([failed.unsqueeze(1), *columns], 1).detach().cpu().numpy()
        broken = (table[:, 0] != 0) | ~np.isfinite(table).all(1)
        if broken.any():
            table[broken, 1 : 1 + width], table[broken, 1 + width :] = -np.inf, 0.0
        return [
            Evidence(
                row[1 : 1 + len(sample.warps)] + sample.log_jacobians,
                row[1 + width :] if with_gradient else None,
            )
            for sample, row in zip(self.samples, table, strict=True)
        ]

    def _gradient(
        self, factor: Tensor, standard: Tensor, products: Tensor, slopes: Tensor
    ) -> list[Tensor]:
        """Half the trace of ``(a a' - R^-1) dR``, where ``a = R^-1 y / sigma``."""
        stack = self.stack
        weights = torch.linalg.solve_triangular(factor.mT, standard, upper=True)
        # The inverse is symmetric, and its transpose is contiguous.
        residual = torch.cholesky_inverse(factor).mT.neg_().addcmul_(weights, weights.mT)
        diagonal = residual.diagonal(dim1=1, dim2=2).mul_(0.5)  # other entries stand for two
        pairs = pick(residual, stack.entries).mul_(products)
        lengthscales = (slopes * pairs.unsqueeze(1)).sum(-1)
        if self._noise is None:
            return [lengthscales, lengthscales.new_zeros(len(self.samples), 1)]
        misfit = self._spread(stack.sizes) - standard.square().sum(1)
        ratio = (diagonal * self._noise).sum(1, keepdim=True)
        return [lengthscales, ratio + (self._spread(stack.known_noise) > 0) * misfit / 2]


def batches(trials: Sequence[Trial]) -> Iterator[list[int]]:
    """Group the trials' indices so that each group is worth evaluating at once."""
    group: list[int] = []
    size = dim = waste = 0
    for index in sorted(range(len(trials)), key=lambda i: (trials[i][0].dim, -len(trials[i][0]))):
        sample = trials[index][0]
        room = CPU_BATCH_ENTRIES if sample.X.is_cpu else ACCELERATOR_BATCH_ENTRIES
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
