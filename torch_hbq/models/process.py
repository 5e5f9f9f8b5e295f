"""One GP with given hyperparameters and its data, for either engine."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor, nn

from torch_hbq.kernels import ProductKernel
from torch_hbq.kernels.learnt import LearntKernel
from torch_hbq.models.sample import Engine

__all__ = ["CANCELLATION", "NUGGET_GROWTH", "Process"]

# A posterior variance is a difference of two numbers near the prior variance, so this much of
# the prior is round-off.
CANCELLATION = 2 * torch.finfo(torch.float64).eps
NUGGET_GROWTH = 10.0


@dataclass(frozen=True, eq=False)
class Process:
    """One GP and its data.

    Attributes:
        kernels: The kernel whose factor each of the ``d`` axes uses. Or one GPyTorch kernel for
            all of them, which counts as divided by its `typical_variance`.
        lengthscales: Their ``d`` lengthscales. A GPyTorch kernel holds its own.
        X: ``n x d`` points.
        targets: ``n`` values, which may have a graph.
        mean: The prior mean: a number, or a GPyTorch mean.
        offset: The variance of an unknown constant on top of it, over the output scale.
        nugget: Added to the diagonal of the correlation matrix, and raised if that is singular.
        noise_ratio: ``n`` noise variances over the output scale; None for exact values.
        outputscale: The prior variance. None takes the most likely one.
        least_outputscale: A lower limit for the most likely one.
        radial_order: Puts a kernel of `RadialBank` in the place of ``kernels``. A batch has
            that for all of its GPs or for none.
        engine: With ``"gpytorch"``, it is an `ExactGP` even if the fast engine could take it.
    """

    kernels: tuple[ProductKernel, ...] | Kernel
    lengthscales: Sequence[float]
    X: Tensor
    targets: Tensor
    mean: float | Mean
    offset: float
    nugget: float
    noise_ratio: Tensor | None = None
    outputscale: float | None = None
    least_outputscale: float = 1e-300
    radial_order: float | None = None
    engine: Engine = "auto"

    @property
    def fast(self) -> bool:
        """Whether the fast engine takes it."""
        known = self.radial_order is not None or isinstance(self.kernels, tuple | LearntKernel)
        return known and self.engine == "auto" and not isinstance(self.mean, nn.Module)

    @property
    def kind(self) -> Hashable:
        """What processes must have in common to be queried in one batch."""
        return self.kernels if isinstance(self.kernels, LearntKernel) else self.radial_order is None

    @property
    def constant(self) -> float:
        """The prior mean if that is a number, and else 0."""
        return 0.0 if isinstance(self.mean, nn.Module) else self.mean

    @cached_property
    def noise(self) -> float:
        """The noise ratio expected of a new value: the mean of the known ones."""
        return 0.0 if self.noise_ratio is None else float(self.noise_ratio.mean())

    def extended(self, X: Tensor, targets: Tensor) -> Process:
        """The same with ``q`` more values at ``q x d`` points."""
        ratio = self.noise_ratio
        return replace(
            self,
            X=torch.cat([self.X, X]),
            targets=torch.cat([self.targets, targets]),
            noise_ratio=None if ratio is None else torch.cat([ratio, ratio.mean().expand(len(X))]),
        )
