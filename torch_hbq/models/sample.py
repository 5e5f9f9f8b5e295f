"""A leaf's data as the likelihood needs it, and the models that it is tried against."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.observations import Observations
from torch_hbq.kernels import PerAxis, ProductKernel
from torch_hbq.models.priors import LOG_LENGTHSCALE_RANGE, Array
from torch_hbq.models.template import KernelTemplate, Parameters
from torch_hbq.warps import Identity, SoftLog, Warp

__all__ = ["AxisKernels", "Engine", "Hypothesis", "Sample", "product_kernel"]

Engine = Literal["auto", "gpytorch"]
# A `ProductKernel` for each axis, or one `KernelTemplate` repeated for all of them.
AxisKernels = tuple[Any, ...]

# Added to the diagonal of a correlation matrix: some tens of times the round-off in its
# eigenvalues. Anything larger smooths exact data and caps the accuracy.
NUGGET = 1e-13
# The output scale is also the prior variance of the mean, so it may not fall far below the noise.
LOG_NOISE_RATIO_RANGE = (math.log(1e-40), math.log(4.0))


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """One candidate model for a leaf. Output scale and mean follow from the data.

    Attributes:
        kernels: The kernel whose profile each axis uses. A `KernelTemplate` takes all axes.
        warp: The warp of the values.
        log_lengthscale: ``d`` log lengthscales, in widths of the leaf's box.
        log_noise_ratio: The log of noise variance over output scale; unused for exact values.
        parameters: All that was fitted in a `KernelTemplate`. They are ignored for another kernel.
        mean: The fitted parameters of a GPyTorch mean.
        engine: The engine that fitted it, which also scores the cuts that start from it.
    """

    kernels: AxisKernels
    warp: Warp
    log_lengthscale: Array
    log_noise_ratio: float = math.log(1e-3)
    parameters: Parameters | None = None
    mean: Parameters | None = None
    engine: Engine = "auto"

    def with_lengthscale(self, log_lengthscale: Array) -> Hypothesis:
        """The same model with other lengthscales, brought into the allowed range."""
        shortest, longest = LOG_LENGTHSCALE_RANGE
        allowed = np.minimum(np.maximum(log_lengthscale, shortest), longest)
        rest = self.log_noise_ratio, self.parameters, self.mean, self.engine
        return Hypothesis(self.kernels, self.warp, allowed, *rest)

    def with_axis(self, axis: int, kernel: Any, log_lengthscale: float) -> Hypothesis:
        """The same model with another kernel and lengthscale on one axis.

        A `KernelTemplate` shares no axis with another kernel, so then all axes change their kernel.
        """
        lengthscales = self.log_lengthscale.copy()
        lengthscales[axis] = log_lengthscale
        kernels = (*self.kernels[:axis], kernel, *self.kernels[axis + 1 :])
        if any(isinstance(each, KernelTemplate) for each in (kernel, self.kernels[0])):
            kernels = (kernel,) * len(kernels)
        return replace(self, kernels=kernels).with_lengthscale(lengthscales)

    def moved(self, source: Box, target: Box) -> Hypothesis:
        """The same model, fitted in the box ``source``, in the units of the box ``target``."""
        if source is target:
            return self
        stretch = np.log((source.width / target.width).tolist())
        moved = self.with_lengthscale(self.log_lengthscale + stretch)
        if self.parameters is None:
            return moved
        return replace(moved, parameters=self.parameters.stretched(stretch))

    def kernel(self, device: torch.device) -> Kernel:
        """A new GPyTorch kernel with these profiles, lengthscales and parameters."""
        if isinstance(first := self.kernels[0], KernelTemplate):
            parameters = Parameters.of(first, self.parameters, len(self.kernels))
            return parameters.build(self.log_lengthscale, device)
        lengthscale = torch.as_tensor(np.exp(self.log_lengthscale), device=device)
        return product_kernel(self.kernels, lengthscale)


def product_kernel(kernels: Sequence[ProductKernel], lengthscale: Tensor) -> ProductKernel:
    """A new kernel with the profiles of ``d`` kernels, and ``d`` lengthscales."""
    uniform = all(kernel is kernels[0] for kernel in kernels)
    return (kernels[0] if uniform else PerAxis(kernels)).with_lengthscale(lengthscale)


@lru_cache(maxsize=8)
def _pairs(capacity: int, device: torch.device) -> Tensor:
    return torch.tril_indices(capacity, capacity, device=device)


def pair_indices(size: int, device: torch.device) -> Tensor:
    """``2 x p`` rows and columns of a lower triangle, row by row.

    In this order the pairs of a shorter list of points are a prefix of a longer one's.
    """
    return _pairs(max(256, 1 << (size - 1).bit_length()), device)[:, : size * (size + 1) // 2]


class Sample:
    """Observations in a box's own unit cube, standardised under each warp that applies.

    Attributes:
        X: ``n x d`` points in the unit cube.
        dim: The number of axes.
        warps: The warps under which all values are finite.
        columns: ``n x w`` warped values.
        centres: Their ``w`` means, or zeros without a constant mean.
        spreads: The ``w`` divisors that make the centred values into targets of order one.
        log_jacobians: ``w`` terms that turn a log density of targets into one of the raw values,
            so that likelihoods compare across warps and boxes.
        least_outputscales: ``w`` variances of the targets' round-off.
        nugget: What is added to the diagonal of the correlation matrix.
        noise: ``n`` noise variances over their mean, or None.
        noise_level: That mean, in squared targets.
    """

    def __init__(
        self, box: Box, data: Observations, warps: Sequence[Warp], constant_mean: bool
    ) -> None:
        self.box, self.data, self.constant_mean = box, data, constant_mean
        self.X = box.to_unit(data.X)
        self._size, self.dim = self.X.shape
        values = data.values
        self._warped: dict[Warp, tuple[Tensor, Tensor]] = {}
        # All that the host must know of each warp comes back in one transfer.
        options = tuple(dict.fromkeys((*warps, Identity())))
        warped, log_slopes = (torch.stack(c) for c in zip(*map(self.warped, options), strict=True))
        summaries = [*warped.aminmax(dim=1), warped.mean(1), log_slopes.sum(1)]
        table = torch.stack(summaries, 1).detach().cpu().numpy()
        finite = np.isfinite(table).all(1)
        usable = [warp for warp, ok in zip(options, finite, strict=True) if ok and warp in warps]
        if data.noise is not None:
            # Gaussian noise stays Gaussian only on the scale on which it was stated.
            usable = [warp for warp in usable if warp.linear != data.logarithmic][:1]
        self.warps = tuple(usable) or (Identity(),)

        rows = [options.index(warp) for warp in self.warps]
        least, most, means, slopes = table[rows].T
        self.centres = means * constant_mean
        errors = data.relative_round_off * np.maximum(np.maximum(most, -least), 1)
        self.spreads = np.maximum(np.maximum(most - self.centres, self.centres - least), errors)
        self.columns = (warped if len(rows) == len(options) else warped[rows]).T
        self.log_jacobians = -slopes - len(data) * (np.log(self.spreads) + values.log_scale)
        self.least_outputscales = (errors / self.spreads) ** 2
        self.nugget = max(NUGGET, float(self.least_outputscales.max()))
        self.noise, self.noise_level = self._noise()

    def warped(self, warp: Warp) -> tuple[Tensor, Tensor]:
        """``n`` values under any warp, and the logarithms of its inverse's slope there."""
        if warp not in self._warped:
            values = warp.forward(self.data.values)
            self._warped[warp] = values, warp.log_slope(values)
        return self._warped[warp]

    def unsuited(self, kernels: AxisKernels) -> list[int]:
        """The columns whose warps may not go with these kernels. A sole warp goes with any.

        `SoftLog` bends the deep values of any integrand, so they are never a polynomial. Yet a
        polynomial kernel can win on the many unbent values near the peak, and fit the few deep ones
        with another axis's high degrees. Its error bar then allows nothing for the bend.
        """
        if len(self.warps) == 1 or not any(kernel.polynomial for kernel in kernels):
            return []
        return [column for column, warp in enumerate(self.warps) if isinstance(warp, SoftLog)]

    def thinned(self, size: int) -> Sample:
        """An evenly spaced share of the points."""
        rows = torch.linspace(0, len(self) - 1, size, device=self.X.device).long()
        return Sample(self.box, self.data.select(rows), self.warps, self.constant_mean)

    def _noise(self) -> tuple[Tensor | None, float]:
        std, values = self.data.noise, self.data.values
        if std is None:
            return None, 0.0
        if not self.data.logarithmic:
            std = std if self.data.fit_noise else std / math.exp(values.log_scale)
        elif self.warps[0].linear:
            std = std * values.linear.detach()
        level = float(std.square().mean())
        if not level > self.data.relative_round_off**2:
            return None, 0.0
        return std.square() / level, level / self.spreads[0] ** 2

    def __len__(self) -> int:
        return self._size
