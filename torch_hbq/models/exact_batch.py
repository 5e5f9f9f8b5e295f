"""The GPyTorch engine behind a `GPBatch`: one `ExactGP` for each process, asked in turn."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import torch
from gpytorch.kernels import Kernel, MaternKernel
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.kernels import ProductKernel
from torch_hbq.kernels.bank import KernelBank, Points
from torch_hbq.kernels.embeddings.embedding import Factor
from torch_hbq.models.exact_gp import DenseGP
from torch_hbq.models.grouping import padded
from torch_hbq.models.kernel_means import embedding_of
from torch_hbq.models.modules import copied, gram, typical_variance, variances
from torch_hbq.models.process import Process
from torch_hbq.models.sample import product_kernel

__all__ = ["ExactGPs", "ModuleBank", "kernel_of"]

# A prediction correlates about this many pairs of points at a time, which bounds the memory.
CHUNK_ENTRIES = 2**18


@torch.inference_mode(False)
def kernel_of(process: Process) -> Kernel:
    """A new GPyTorch kernel that equals a process's, up to its `typical_variance`."""
    device, lengthscale = process.X.device, process.X.new_tensor(process.lengthscales)
    if order := process.radial_order:
        with torch.device("cpu"):
            kernel = copied(MaternKernel(order, ard_num_dims=len(lengthscale)), device)
        # GPyTorch measures the distance in units of the lengthscale over sqrt(2 nu).
        kernel.lengthscale = math.sqrt(2 * order) * lengthscale
        return kernel
    if isinstance(process.kernels, tuple):
        return product_kernel(process.kernels, lengthscale)
    return copied(process.kernels, device)


class _Model:
    """A process as an `ExactGP` with the output scale 1, whose covariances are correlations."""

    @torch.inference_mode(False)
    def __init__(self, process: Process) -> None:
        X, mean, ratio = process.X, process.mean, process.noise_ratio
        self.kernel = kernel_of(process).requires_grad_(False)
        self.unit = float(typical_variance(self.kernel, X))
        self.gp = DenseGP(
            X,
            process.targets,
            self.kernel,
            outputscale=1 / self.unit,
            mean=copied(mean, X.device) if isinstance(mean, torch.nn.Module) else mean,
            noise_ratio=None if ratio is None else self.unit * ratio,
            nugget=process.nugget,
        ).requires_grad_(False)
        self.gp.offset = process.offset

    @cached_property
    def embedding(self) -> Factor | None:
        return embedding_of(self.kernel, self.gp.train_inputs[0].shape[-1])

    def chunks(self, X: Tensor) -> Sequence[Tensor]:
        return X.split(max(CHUNK_ENTRIES // len(self.gp.train_targets), 1))


_models: WeakKeyDictionary[Process, _Model] = WeakKeyDictionary()


def _model(process: Process) -> _Model:
    if process not in _models:
        _models[process] = _Model(process)
    return _models[process]


class ExactGPs:
    """``b`` processes, padded to ``n`` values as in `GPBatch`. Variances are over output scales."""

    def __init__(self, processes: Sequence[Process]) -> None:
        self.models = [_model(process) for process in processes]

    def factorise(self) -> tuple[Tensor, list[float]]:
        """GPyTorch's ``b x n x n`` Cholesky factors, and the nuggets that they needed."""
        factors = []
        for model in self.models:
            with model.gp._predicting() as strategy:
                factors.append(strategy.lik_train_train_covar.root.to_dense())
        size = max(map(len, factors))
        eye = torch.eye(size, dtype=factors[0].dtype, device=factors[0].device)
        factor = torch.stack(
            [torch.block_diag(own, eye[len(own) :, len(own) :]) for own in factors]
        )
        return factor, [model.gp.nugget for model in self.models]

    def serve(self, processes: Sequence[Process]) -> None:
        """Keep the same GPs for processes that differ only in their final nugget and scale."""
        _models.update(zip(processes, self.models, strict=True))

    def coefficients(self) -> Tensor:
        """``b x n`` factors on the correlations with the data, in the posterior means."""
        rows = []
        for model in self.models:
            with model.gp._predicting() as strategy:
                rows.append(strategy.mean_cache)
        return padded(rows)

    def prior_mean(self, X: Tensor) -> Tensor:
        """``b x q`` prior means at ``b x q x d`` points."""
        return torch.stack([m.gp.mean_module(x) for m, x in zip(self.models, X, strict=True)])

    def mean_at(self, X: Tensor) -> Tensor:
        """``b x q`` posterior means at ``b x q x d`` points."""
        return torch.stack(
            [
                torch.cat([model.gp(chunk, mean_only=True).mean for chunk in model.chunks(x)])
                for model, x in zip(self.models, X, strict=True)
            ]
        )

    def at(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """``b x q`` posterior means and variances at ``b x q x d`` points."""
        rows = []
        for model, x in zip(self.models, X, strict=True):
            normals = [model.gp(chunk, marginal=True) for chunk in model.chunks(x)]
            rows.append(torch.cat([torch.stack([n.mean, n.variance]) for n in normals], 1))
        means, rests = torch.stack(rows, 1)
        return means, rests

    def project(self, means: Tensor, priors: Tensor, cross: Tensor) -> tuple[Tensor, Tensor]:
        """``b x 1`` posterior means and variances of linear functionals.

        Args:
            means: ``b x 1`` prior means.
            priors: ``b x 1`` prior variances.
            cross: ``b x n`` prior correlations with the data.
        """
        rows = []
        for model, mean, prior, own in zip(self.models, means, priors, cross, strict=True):
            own = model.unit * own[: len(model.gp.train_targets)]
            rows.append(torch.stack(model.gp._functional(mean[0], model.unit * prior[0], own)[:2]))
        mean, rest = torch.stack(rows, 1).unsqueeze(-1)
        return mean, rest


class ModuleBank(KernelBank):
    """The kernels of `ExactGPs`, each over its typical variance. Its points are coordinates.

    Attributes:
        separable: Whether it has `factors`.
    """

    def __init__(self, gps: ExactGPs) -> None:
        self._models = gps.models
        self.separable = all(
            isinstance(model.kernel, ProductKernel) and model.kernel.active_dims is None
            for model in gps.models
        )

    @property
    def integrable(self) -> bool:
        """Whether it has `mean_embedding` and `box_variance`."""
        return all(model.embedding is not None for model in self._models)

    def points(self, X: Tensor) -> Points:
        return [X]

    def pick(self, points: Points, index: Tensor) -> Points:
        return [points[0].take_along_dim(index.view(-1, 1, 1), 1)]

    def factors(self, first: Points, second: Points) -> Tensor:
        triples = zip(self._models, first[0], second[0], strict=True)
        return torch.stack([model.kernel.axis_factors(x1, x2) for model, x1, x2 in triples])

    def gram(self, first: Points, second: Points) -> Tensor:
        step = max(CHUNK_ENTRIES // max(second[0].shape[1], 1), 1)
        return torch.stack(
            [
                torch.cat([gram(model.kernel, rows, x2) for rows in x1.split(step)]) / model.unit
                for model, x1, x2 in zip(self._models, first[0], second[0], strict=True)
            ]
        )

    def variance(self, points: Points) -> Tensor:
        pairs = zip(self._models, points[0], strict=True)
        return torch.stack([variances(model.kernel, x) / model.unit for model, x in pairs])

    def mean_embedding(self, points: Points, box: Box) -> Tensor:
        rows = zip(self._integrals(box), points[0], strict=True)
        return torch.stack([e.mean_embedding(x, own) / unit for (e, own, unit), x in rows])

    def box_variance(self, box: Box) -> Tensor:
        return torch.stack([e.box_covariance(b, b) / unit for e, b, unit in self._integrals(box)])

    def _integrals(self, box: Box) -> list[tuple[Factor, Box, float]]:
        rows = zip(self._models, box.lower, box.upper, strict=True)
        return [(m.embedding, Box(lower, upper), m.unit) for m, lower, upper in rows if m.embedding]
