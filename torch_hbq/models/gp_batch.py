"""Exact GPs with given hyperparameters, conditioned and queried side by side."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, wraps
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_hbq.kernels.bank import KernelBank, Points
from torch_hbq.kernels.learnt import LearntBank, LearntKernel
from torch_hbq.kernels.radial import RadialBank
from torch_hbq.models.exact_batch import ExactGPs, ModuleBank
from torch_hbq.models.functionals import Functional
from torch_hbq.models.grouping import MIDDLE, padded, real_rows, trimmed
from torch_hbq.models.kernel_means import is_affine
from torch_hbq.models.process import CANCELLATION, NUGGET_GROWTH, Process
from torch_hbq.support.devices import cholesky_ex

__all__ = ["GPBatch", "Prediction", "Process", "Projection"]

T = TypeVar("T")


class Prediction(NamedTuple):
    """What ``b`` GPs know of ``q`` points each.

    Attributes:
        points: The points, as the kernels need them.
        whitened: ``b x q x n`` prior correlations with the data, times ``L^-T``.
        mean: ``b x q`` posterior means.
        unexplained: ``b x q`` posterior variances over the output scale, with the nugget.
    """

    points: Points
    whitened: Tensor
    mean: Tensor
    unexplained: Tensor


class Projection(NamedTuple):
    """The posteriors of ``b`` linear functionals, one of each GP.

    Attributes:
        whitened: ``b x n`` prior correlations with the data, times ``L^-1``.
        weights: ``b x n`` derivatives of the means in the targets.
        mean: ``b`` posterior means.
        variance: ``b`` posterior variances, which are never below ``floor``.
        floor: The part that round-off and the nugget cause, and more data will not remove.
    """

    whitened: Tensor
    weights: Tensor
    mean: Tensor
    variance: Tensor
    floor: Tensor


def _remembered(compute: Callable[[GPBatch], T]) -> cached_property[T]:
    """A cached property that autograd may use later, even if it was first read in inference."""

    @wraps(compute)
    def outside_inference(gps: GPBatch) -> T:
        if not torch.is_inference_mode_enabled():
            return compute(gps)
        with torch.inference_mode(False), torch.no_grad():
            return compute(gps)

    return cached_property(outside_inference)


class GPBatch:
    """``b`` GPs with ``d`` axes, padded to ``n`` values with independent zeros.

    It uses a dense float64 Cholesky factor with a relative nugget. Results are differentiable in
    the targets and in new points, but not in the hyperparameters. If any process needs GPyTorch's
    engine, the factors and the predictions are those of `ExactGPs`.

    Attributes:
        processes: The GPs, with the nugget and the output scale that they ended up with.
        factor: ``b x n x n`` Cholesky factors ``L`` of the data's correlations.
        residuals: ``b x n`` values of ``L^-1 (targets - mean)``.
    """

    factor: Tensor
    residuals: Tensor

    def __init__(self, processes: Sequence[Process]) -> None:
        self.processes = tuple(processes)
        self.sizes = [len(process.X) for process in processes]

    @classmethod
    def conditioned(cls, processes: Sequence[Process]) -> GPBatch:
        """Factorise and solve.

        Raises:
            ValueError: If a kernel is not positive definite.
        """
        gps = cls(processes)
        with torch.no_grad():
            gps.factor, nuggets = gps.exact.factorise() if gps.exact else gps._factorise()
        centred = gps._masked(padded([p.targets for p in processes]) - gps.prior_mean(gps.X))
        gps.residuals = gps.whiten(centred)
        squares = gps.residuals.detach().square().sum(1).tolist()
        gps.processes = tuple(
            replace(
                p,
                nugget=nugget,
                outputscale=max(total / len(p.X), p.least_outputscale)
                if p.outputscale is None
                else p.outputscale,
            )
            for p, nugget, total in zip(processes, nuggets, squares, strict=True)
        )
        vars(gps).pop("_constants", None)
        if gps.exact:
            gps.exact.serve(gps.processes)
        return gps

    def _factorise(self) -> tuple[Tensor, list[float]]:
        matrix = self._masked(self._cross(self.points).mT).mT
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        if any(p.noise_ratio is not None for p in self.processes):
            diagonal += padded(
                [0 * p.X[:, 0] if p.noise_ratio is None else p.noise_ratio for p in self.processes]
            )
        bare = diagonal.clone() if self.real is None else diagonal + ~self.real
        nuggets = [p.nugget for p in self.processes]
        while True:
            column = bare.new_tensor(nuggets).unsqueeze(1)
            diagonal.copy_(bare + self.kernels.scaled(column, self.points))
            factor, failed = cholesky_ex(matrix)
            if not (singular := [k for k, pivot in enumerate(failed.tolist()) if pivot]):
                return factor, nuggets
            for k in singular:
                if nuggets[k] > 1:
                    names = " x ".join(dict.fromkeys(f.name for f in self.processes[k].kernels))
                    raise ValueError(f"the kernel {names} is not positive definite")
                nuggets[k] *= NUGGET_GROWTH

    @classmethod
    def _solved(cls, processes: Sequence[Process], factor: Tensor, residuals: Tensor) -> GPBatch:
        gps = cls(processes)
        if (size := max(gps.sizes)) < residuals.shape[1]:
            factor, residuals = factor[:, :size, :size], residuals[:, :size]
        gps.factor, gps.residuals = factor, residuals
        return gps

    @classmethod
    def joined(cls, singles: Sequence[GPBatch]) -> GPBatch:
        """One batch from batches of one."""
        if len(singles) == 1:
            return singles[0]
        residuals = padded([single.residuals[0] for single in singles])
        count, size = residuals.shape
        # LAPACK wants its matrices column by column.
        factor = residuals.new_zeros(count, size, size).mT
        factor.diagonal(dim1=1, dim2=2).fill_(1)
        for place, single in zip(factor.split(1), singles, strict=True):
            (own,) = single.sizes
            (place if own == size else place[:, :own, :own]).copy_(single.factor)
        return cls._solved([single.processes[0] for single in singles], factor, residuals)

    def singles(self) -> list[GPBatch]:
        """Undo `joined`."""
        if len(self.processes) == 1:
            return [self]
        parts = zip(self.processes, self.factor.split(1), self.residuals.split(1), strict=True)
        singles = [self._solved([process], *solution) for process, *solution in parts]
        for single in singles:  # a view would keep the whole batch alive, and be pickled with it
            single.factor, single.residuals = single.factor.clone(), single.residuals.clone()
        return singles

    def select(self, members: list[int]) -> GPBatch:
        """Some of the GPs, in ascending order."""
        if len(members) == len(self.processes):
            return self
        processes = [self.processes[k] for k in members]
        return self._solved(processes, self.factor[members], self.residuals[members])

    def rescaled(self, factor: float) -> GPBatch:
        """The same GPs with ``factor`` times their prior variances."""
        processes = [replace(p, outputscale=factor * (p.outputscale or 0)) for p in self.processes]
        return self._solved(processes, self.factor, self.residuals)

    def __getstate__(self) -> dict[str, object]:
        return {name: vars(self)[name] for name in ("processes", "sizes", "factor", "residuals")}

    @_remembered
    def X(self) -> Tensor:
        """``b x n x d`` points."""
        return padded([process.X for process in self.processes], MIDDLE)

    @_remembered
    def real(self) -> Tensor | None:
        """``b x n`` marks on the points that are no padding; None if all are."""
        return None if min(self.sizes) == max(self.sizes) else real_rows(self.sizes, self.X.device)

    @_remembered
    def kernels(self) -> KernelBank:
        """The kernels."""
        lengthscales = [p.lengthscales for p in self.processes]
        if isinstance(kernel := self.processes[0].kernels, LearntKernel):
            return LearntBank(kernel)
        if orders := [p.radial_order for p in self.processes if p.radial_order]:
            return RadialBank(orders, lengthscales, self.X)
        if self.exact and not all(isinstance(p.kernels, tuple) for p in self.processes):
            return ModuleBank(self.exact)
        return KernelBank([p.kernels for p in self.processes], lengthscales, self.X)

    @_remembered
    def exact(self) -> ExactGPs | None:
        """GPyTorch's GPs, unless the fast engine takes every process."""
        return None if all(p.fast for p in self.processes) else ExactGPs(self.processes)

    @property
    def separable(self) -> bool:
        """Whether the kernels are products over the axes, which makes sums over grids cheap."""
        return getattr(self.kernels, "separable", not isinstance(self.kernels, RadialBank))

    @property
    def integrable(self) -> bool:
        """Whether kernels and means have integrals in closed form, as a `BoxIntegral` needs."""
        return not self.exact or (
            getattr(self.kernels, "integrable", True)
            and all(is_affine(p.mean) for p in self.processes)
        )

    @_remembered
    def points(self) -> Points:
        """`X`, as the kernels need it."""
        return self.kernels.points(self.X)

    @_remembered
    def _constants(self) -> Sequence[Tensor]:
        rows = [
            (p.constant, p.offset, p.nugget, p.noise, p.outputscale or 0) for p in self.processes
        ]
        return self.X.new_tensor(rows).unsqueeze(-1).unbind(1)

    @property
    def mean(self) -> Tensor:
        """``b x 1`` prior means, which are 0 for a GP whose mean is a GPyTorch module."""
        return self._constants[0]

    def prior_mean(self, X: Tensor) -> Tensor:
        """The prior means at ``b x q x d`` points, as ``b x q`` or as ``b x 1`` constants."""
        return self.exact.prior_mean(X) if self.exact else self.mean

    @property
    def offset(self) -> Tensor:
        """``b x 1`` offsets, as in `Process`."""
        return self._constants[1]

    @property
    def nugget(self) -> Tensor:
        """``b x 1`` nuggets."""
        return self._constants[2]

    @property
    def noise(self) -> Tensor:
        """``b x 1`` noise ratios of a new value."""
        return self._constants[3]

    @property
    def outputscale(self) -> Tensor:
        """``b x 1`` output scales."""
        return self._constants[4]

    def _masked(self, tensor: Tensor) -> Tensor:
        """``b x n`` or ``b x q x n`` values, with zeros for the padding."""
        if self.real is None:
            return tensor
        return tensor * (self.real if tensor.dim() == 2 else self.real.unsqueeze(1))

    def correlation(self, first: Points, second: Points) -> Tensor:
        """``b x n1 x n2`` prior covariances over the output scale."""
        return self.kernels.gram(first, second) + self.offset.unsqueeze(-1)

    def _cross(self, points: Points) -> Tensor:
        return self._masked(self.correlation(points, self.points))

    def whiten(self, vectors: Tensor) -> Tensor:
        """``L^-1`` times ``b x n`` vectors."""
        return torch.linalg.solve_triangular(self.factor, vectors[..., None], upper=False)[..., 0]

    def unwhiten(self, whitened: Tensor) -> Tensor:
        """``L^-T`` times ``b x n`` vectors: the weight of each value in what was whitened."""
        upper = self.factor.mT
        return torch.linalg.solve_triangular(upper, whitened[..., None], upper=True)[..., 0]

    @_remembered
    def expansion(self) -> tuple[Tensor, Tensor]:
        """The posterior means as ``b x 1`` constants and ``b x n`` factors on the kernels.

        A mean that is a GPyTorch module comes on top.
        """
        coefficients = self.exact.coefficients() if self.exact else self.unwhiten(self.residuals)
        return self.mean + self.offset * coefficients.sum(1, keepdim=True), coefficients

    def mean_at(self, X: Tensor) -> Tensor:
        """``b x q`` posterior means at ``b x q x d`` points, for less than `at` costs."""
        if self.exact:
            return self.exact.mean_at(X)
        constant, coefficients = self.expansion
        if isinstance(self.kernels, LearntBank):
            kernel = self.kernels.kernel
            return constant + kernel.expand(kernel.embed(X[0]), self.points[0][0], coefficients[0])
        gram = self.kernels.gram(self.kernels.points(X), self.points)
        return constant + torch.bmm(gram, coefficients.unsqueeze(-1)).squeeze(-1)

    def at(self, X: Tensor) -> Prediction:
        """The marginals at ``b x q x d`` points."""
        points, upper = self.kernels.points(X), self.factor.mT
        whitened = torch.linalg.solve_triangular(upper, self._cross(points), upper=True, left=False)
        prior = self.kernels.variance(points)
        if self.exact:
            mean, rest = self.exact.at(X)
        else:
            mean = self.mean + torch.bmm(whitened, self.residuals.unsqueeze(-1)).squeeze(-1)
            rest = (prior + self.offset - whitened.square().sum(-1)).clamp_min(0)
        nugget = self.kernels.scaled(self.nugget, points).maximum(self.nugget * prior)
        return Prediction(points, whitened, mean, rest + nugget)

    def leave_one_out(self) -> list[tuple[Tensor, Tensor]]:
        """For each GP, the errors of predicting each value from the others, and their variances."""
        precision = torch.cholesky_inverse(self.factor).diagonal(dim1=1, dim2=2)
        errors, variances = self.expansion[1] / precision, self.outputscale / precision
        columns = (trimmed(each, self.sizes, copy=True) for each in (errors, variances))
        return list(zip(*columns, strict=True))

    def project(self, functional: Functional) -> Projection:
        """The posteriors of ``b`` linear functionals."""
        mass = functional.mass.unsqueeze(-1)
        embedding = functional.embed(self.kernels, self.points) + self.offset * mass
        whitened = self.whiten(self._masked(embedding))
        weights = self.unwhiten(whitened)
        prior = functional.variance(self.kernels).unsqueeze(-1) + self.offset * mass.square()
        if self.exact:
            mean, rest = self.exact.project(functional.of(self.prior_mean), prior, embedding)
        else:
            mean = self.mean * mass + (whitened * self.residuals).sum(1, keepdim=True)
            rest = prior - whitened.square().sum(1, keepdim=True)
        round_off = CANCELLATION * prior
        variance = rest.clamp_min(0) + round_off
        nuggets = self.kernels.scaled(self.nugget, self.points)
        floor = round_off + (nuggets * weights.square()).sum(1, keepdim=True)
        moments = [mean, self.outputscale * variance.maximum(floor), self.outputscale * floor]
        return Projection(whitened, weights, *torch.cat(moments, 1).unbind(1))

    def covariance_with(
        self, functional: Functional, own: Tensor, points: Points, whitened: Tensor
    ) -> Tensor:
        """``b x q`` posterior covariances of functionals with points, over the output scale.

        Args:
            functional: The functionals.
            own: The ``whitened`` of their `Projection`.
            points: The ``points`` of a `Prediction`.
            whitened: Its ``whitened``.
        """
        prior = functional.embed(self.kernels, points) + self.offset * functional.mass.unsqueeze(-1)
        return prior - torch.bmm(whitened, own.unsqueeze(-1)).squeeze(-1)
