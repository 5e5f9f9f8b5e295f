"""A leaf whose GP was fitted elsewhere."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.observations import Observations
from torch_hbq.kernels import ProductKernel
from torch_hbq.models.fit_problem import Fit, FitProblem, ModelSpace
from torch_hbq.models.gp_batch import GPBatch
from torch_hbq.models.kernel_means import is_affine
from torch_hbq.models.leaf import Leaf
from torch_hbq.models.modules import copied, typical_variance
from torch_hbq.models.priors import PenalisedComplexity
from torch_hbq.models.process import Process
from torch_hbq.models.sample import NUGGET, Hypothesis, Sample
from torch_hbq.models.warped import integrals
from torch_hbq.warps import Identity

__all__ = ["given_leaf"]


class _ScaledMean(Mean):
    """A mean times a factor."""

    def __init__(self, base_mean: Mean, factor: float) -> None:
        super().__init__()
        self.base_mean, self.factor, self.affine = base_mean, factor, is_affine(base_mean)

    def forward(self, x: Tensor) -> Tensor:
        return self.factor * self.base_mean(x)


@torch.no_grad()
def given_leaf(
    data: Observations,
    kernel: Kernel,
    mean: Mean | float = 0.0,
    noise: Tensor | None = None,
    outputscale: float = 1.0,
) -> Leaf:
    """The leaf on the unit cube whose GP is exactly this one. Nothing is fitted or changed.

    Args:
        data: Points, which may lie outside the cube, and their values.
        kernel: Any GPyTorch kernel on those points, without a batch shape.
        mean: The prior mean of the values: a number, or any GPyTorch mean on those points.
        noise: ``n`` noise variances of the values, or None if they are exact.
        outputscale: The factor that makes the kernel the prior covariance of the values.
    """
    cube, device = Box.unit(data.X.shape[1], data.X.device), data.X.device
    kernel, unit = copied(kernel, device), data.values.sign * math.exp(data.values.log_scale)
    space = ModelSpace((kernel,), lengthscale_per_axis=True, order_per_axis=False)
    hypothesis = Hypothesis(space.kernels * cube.dim, Identity(), np.zeros(cube.dim))
    kernels, lengthscales = kernel, []
    if isinstance(space.kernels[0], ProductKernel):  # the fast engine can take it
        kernels = tuple(kernel.along(axis) for axis in range(cube.dim))
        lengthscales = kernel.lengthscale[0].expand(cube.dim).tolist()
        hypothesis = replace(hypothesis, log_lengthscale=np.log(lengthscales))
    variance = outputscale * float(typical_variance(kernel, data.X))
    process = Process(
        kernels,
        lengthscales,
        data.X,
        data.values.linear,
        mean=_ScaledMean(copied(mean, device), 1 / unit) if isinstance(mean, Mean) else mean / unit,
        offset=0.0,
        nugget=NUGGET,
        noise_ratio=None if noise is None else noise / variance,
        outputscale=(math.sqrt(variance) / unit) ** 2,
    )
    sample, single = Sample(cube, data, [Identity()], False), GPBatch.conditioned([process])
    problem = FitProblem(sample, space, PenalisedComplexity(), hypothesis.log_lengthscale)
    given = Fit(problem, hypothesis, math.nan, math.nan)  # so it has no likelihood
    return Leaf(given, single, *integrals(single, Identity(), cube))
