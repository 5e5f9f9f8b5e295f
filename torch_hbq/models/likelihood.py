"""The profile likelihood of many hypotheses at once, with its analytic gradient.

GPyTorch's marginal likelihood costs ten times as much on matrices this small. The correlations
here still come from the kernel objects' own profiles.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hbq.kernels import IntegrableKernel, ProductKernel
from torch_hbq.kernels.series import SeriesKernel
from torch_hbq.models.grouping import Footprint, batch_entries, in_groups
from torch_hbq.models.sample import AxisKernels, Engine, Hypothesis, Sample
from torch_hbq.models.stack import Stack, pick
from torch_hbq.models.template import Parameters
from torch_hbq.support.devices import cholesky_ex

__all__ = ["Batch", "Entry", "Likelihoods", "Trial", "profile_log_likelihood"]

# Series of different lengths are summed apart once that saves about this many products.
SERIES_PRODUCTS = 2**20
# Padding a sample wastes work in each of its trials. This many is between a scan and a step.
TRIALS_PER_STAGE = 4


class Trial(NamedTuple):
    """A sample and a `Hypothesis` without its warp, in a form that is cheap by the thousand."""

    sample: Sample
    kernels: AxisKernels
    log_lengthscale: tuple[float, ...]
    log_noise_ratio: float
    parameters: Parameters | None = None
    mean: Parameters | None = None

    @classmethod
    def of(cls, sample: Sample, hypothesis: Hypothesis) -> Trial:
        """The trial of a hypothesis."""
        lengthscale = tuple(hypothesis.log_lengthscale.tolist())
        ratio, parameters = hypothesis.log_noise_ratio, hypothesis.parameters
        return cls(sample, hypothesis.kernels, lengthscale, ratio, parameters)


class Entry(NamedTuple):
    """A trial under one of its sample's warps, with the figures of a `Fit`."""

    score: float
    log_likelihood: float
    trial: Trial
    column: int

    def hypothesis(self, engine: Engine) -> Hypothesis:
        """The hypothesis with that warp."""
        sample, kernels, lengthscale = self.trial[:3]
        warp = sample.warps[self.column]
        return Hypothesis(kernels, warp, np.array(lengthscale), *self.trial[3:], engine)


def profile_log_likelihood(
    squares: Tensor, log_determinant: Tensor, size: Tensor, outputscale: Tensor
) -> Tensor:
    """The Gaussian log density, from ``y' R^-1 y`` and ``log det R`` of the correlations ``R``."""
    return -(squares / outputscale + size * (2 * math.pi * outputscale).log() + log_determinant) / 2


class Batch:
    """Trials of some of a stack's samples."""

    def __init__(self, stack: Stack, trials: Sequence[Trial]) -> None:
        self.stack, self.trials = stack, trials
        self._owners = [stack.rows[trial.sample] for trial in trials]
        self._index = stack.tensor(self._owners)
        self._noise: Tensor | None = None
        if stack.noise is not None:
            self._ratios = stack.tensor([[h.log_noise_ratio] for h in trials]).exp()
            self._noise = self._spread(stack.noise) * self._ratios

    def _spread(self, tensor: Tensor) -> Tensor:
        """One row per sample of the stack as one per trial, or as one that broadcasts."""
        return tensor if len(self.stack.rows) == 1 else tensor.index_select(0, self._index)

    def _factors(self, with_slopes: bool) -> list[Tensor]:
        """``b x d x p`` factors of all pairs of points, and perhaps their slopes."""
        dim, places = self.stack.dim, []
        # Trials often differ on one axis only, so each distinct factor is evaluated once.
        wanted: dict[ProductKernel, dict[tuple[float, int], int]] = {}
        for owner, trial in zip(self._owners, self.trials, strict=True):
            for axis, log_lengthscale in enumerate(trial.log_lengthscale):
                rows = wanted.setdefault(trial.kernels[axis].along(axis), {})
                row = log_lengthscale, owner * dim + axis
                rows[row] = 0
                places.append((rows, row))
        parts, count = [], 0
        for kernel, rows in wanted.items():
            ranked = sorted(rows)
            rows.update(zip(ranked, range(count, count + len(ranked)), strict=True))
            count += len(ranked)
            parts += [self._factor(kernel, run, with_slopes) for run in self._runs(kernel, ranked)]
        columns: Sequence[Tensor] = parts[0]
        if len(parts) > 1:
            columns = [torch.cat(column) for column in zip(*parts, strict=True)]
        if (order := [rows[row] for rows, row in places]) != list(range(len(order))):
            index = self.stack.tensor(order)
            columns = [column.index_select(0, index) for column in columns]
        return [column.view(len(self.trials), dim, -1) for column in columns]

    def _runs(
        self, kernel: ProductKernel, rows: list[tuple[float, int]]
    ) -> Iterator[list[tuple[float, int]]]:
        """Divide rows with rising log lengthscales, where a series needs far fewer terms."""
        start = 0
        if isinstance(kernel, SeriesKernel):
            most, area = kernel.terms_needed(math.exp(rows[0][0])), self.stack.size**2
            for place in range(1, len(rows)):
                if (products := area * (len(rows) - place)) * most < SERIES_PRODUCTS:
                    break
                terms = kernel.terms_needed(math.exp(rows[place][0]))
                if 3 * terms < 2 * most and products * (most - terms) > SERIES_PRODUCTS:
                    yield rows[start:place]
                    start, most = place, terms
        yield rows[start:]

    def _factor(
        self, kernel: ProductKernel, rows: Sequence[tuple[float, int]], with_slopes: bool
    ) -> Sequence[Tensor]:
        """The same for one kernel, on some of the stack's axes with a log lengthscale for each."""
        stack, (logs, axes) = self.stack, zip(*rows, strict=True)
        sources, lengthscale = stack.tensor(axes), stack.tensor(np.exp(logs))
        if isinstance(kernel, IntegrableKernel):
            # A stationary kernel needs only half of the matrix, from distances that are known.
            scaled = stack.distances.index_select(0, sources).div_(lengthscale.unsqueeze(-1))
            return kernel.profile_with_slope(scaled) if with_slopes else (kernel.profile(scaled),)
        lengthscale = lengthscale.view(-1, 1, 1)
        full: Sequence[Tensor]
        if isinstance(kernel, SeriesKernel):
            features = stack.features(kernel, kernel.terms_needed(math.exp(logs[0])))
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

    def evidence(self, own: Sequence[int] | None = None) -> list[list[float]]:
        """For each trial, its log likelihood under each warp of its sample, from one transfer.

        A factorisation that fails gives ``-inf``, as does a warp that is `Sample.unsuited`.

        Args:
            own: One warp's column for each trial. Its ``d + 1`` derivatives then end the row:
                in the log lengthscales and in the log noise ratio.
        """
        stack, width = self.stack, self.stack.width
        matrix, products, slopes = self.correlations(own is not None)
        factor, failed = cholesky_ex(matrix)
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
            standard = whitened / outputscale.sqrt().unsqueeze(1)
            standard = standard.gather(
                2, stack.tensor(own).view(-1, 1, 1).expand(-1, stack.size, 1)
            )
            columns += self._gradient(factor, standard, products, slopes)
        table = torch.cat([failed.unsqueeze(1), *columns], 1).detach().cpu().numpy()
        broken = (table[:, 0] != 0) | ~np.isfinite(table).all(1)
        if broken.any():
            table[broken, 1 : 1 + width], table[broken, 1 + width :] = -np.inf, 0.0
        table[:, 1 : 1 + width] += stack.log_jacobians[self._owners]
        rows: list[list[float]] = table[:, 1:].tolist()
        for row, trial in zip(rows, self.trials, strict=True):
            del row[len(trial.sample.warps) : width]
            for column in trial.sample.unsuited(trial.kernels):
                row[column] = -math.inf
        return rows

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
            return [lengthscales, lengthscales.new_zeros(len(self.trials), 1)]
        misfit = self._spread(stack.sizes) - standard.square().sum(1)
        ratio = (diagonal * self._noise).sum(1, keepdim=True)
        return [lengthscales, ratio + (self._spread(stack.known_noise) > 0) * misfit / 2]


class Likelihoods:
    """Evaluates trials of some unrelated samples, which it stacks once for all of them."""

    def __init__(self, samples: Sequence[Sample]) -> None:
        def stacked(group: list[Sample]) -> list[Stack]:
            return [Stack(group)] * len(group)

        distinct = list(dict.fromkeys(samples))
        stacks = in_groups(
            stacked, distinct, lambda s: Footprint.of(s.X, matrices=TRIALS_PER_STAGE)
        )
        self._stacks = dict(zip(distinct, stacks, strict=True))

    def __call__(
        self, trials: Sequence[Trial], own: Sequence[int] | None = None
    ) -> list[list[float]]:
        """`Batch.evidence` for any number of trials."""
        members: dict[Stack, list[int]] = {}
        for index, trial in enumerate(trials):
            members.setdefault(self._stacks[trial.sample], []).append(index)
        found: dict[int, list[float]] = {}
        for stack, indices in members.items():
            step = batch_entries(stack.device) // stack.size**2 + 1
            for group in (indices[start : start + step] for start in range(0, len(indices), step)):
                batch = Batch(stack, [trials[index] for index in group])
                rows = batch.evidence(own and [own[index] for index in group])
                found.update(zip(group, rows, strict=True))
        return [found[index] for index in range(len(trials))]
