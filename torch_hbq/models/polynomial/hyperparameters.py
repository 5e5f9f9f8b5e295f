"""The hyperparameters of the polynomial kernel, and their prior."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torch_hbq.models.polynomial.kernel import Spectrum
from torch_hbq.models.priors import Array

__all__ = ["FADING", "NUGGET", "SCALE", "SHARED", "Hyperparameters"]

# In each of the kernel's two terms, an axis has a log size and a log rate of decay with the degree.
# They are normal around means that all axes share, with these standard deviations.
AXIS_SPREADS = (2.5, 0.6, 2.5, 0.6)
# The shared parameters. Each row has its prior's mean and standard deviation, its two bounds, and a
# sensible first step for the optimiser.
SHARED = np.array(
    [
        (-3.0, 5.0, -30.0, 4.0, 2.0),  # the first term's mean log size
        (0.7, 1.0, -3.0, 3.5, 0.3),  # and its mean log rate
        (-3.0, 5.0, -30.0, 6.0, 2.0),  # the same for the second term
        (0.5, 1.0, -3.0, 3.5, 0.3),
        (1.0, 0.4, 0.05, 2.0, 0.15),  # the shape of the decay
        (-12.0, 20.0, math.log(1e-14), 3.0, 5.0),  # the log of the nugget
        (1.0, 20.0, -30.0, 20.0, 2.0),  # the log output scale, where known noise ties it down
        (5.0, 4.0, -15.0, 20.0, 2.0),  # the second term's log scale, which makes it nearly a sum
    ]
)
SHAPE, NUGGET, SCALE, FADING = 4, 5, 6, 7
# No variance falls below exp of this, which keeps products off the slow denormal path.
LEAST_LOG_VARIANCE = -100.0


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """The shared parameters, then ``4 x d`` deviations of the axes in units of their prior."""

    vector: Array

    @classmethod
    def initial(cls, dim: int) -> Hyperparameters:
        """Those that treat all axes alike."""
        return cls(np.r_[SHARED[:, 0], np.zeros(4 * dim)])

    @classmethod
    def broad(cls, dim: int) -> Hyperparameters:
        """Those that leave room for all low degrees, and hardly any for those above ten."""
        vector = cls.initial(dim).vector
        vector[: SHAPE + 1] = -math.log(dim), -1.0, 0.0, -1.0, 2.0
        return cls(vector)

    @property
    def outputscale(self) -> float:
        """The factor on the kernel, for values with known noise. Others take the most likely."""
        return math.exp(self.vector[SCALE])

    def _parts(self, degree: int) -> tuple[Array, Array, Array]:
        """``2 x d x m`` variances, and the derivatives of their logs in log rate and in shape."""
        deviations = self.vector[len(SHARED) :].reshape(4, -1)
        axes = self.vector[:4, None] + np.array(AXIS_SPREADS)[:, None] * deviations
        sizes, rates = axes[::2, :, None].clip(max=8), np.exp(axes[1::2, :, None].clip(max=5))
        # The shape 1 gives a geometric decay, 2 a Gaussian one, and 0 a power of the degree.
        shape, logs = self.vector[SHAPE], np.log(np.arange(1, degree + 1))
        decay = np.expm1(shape * logs) / shape
        variances = np.exp(np.maximum(sizes - rates * decay, LEAST_LOG_VARIANCE))
        return variances, -rates * decay, -rates * (logs * np.exp(shape * logs) - decay) / shape

    def spectrum(self, features: Tensor) -> Spectrum:
        """The kernel for ``d x n x m`` features."""
        scales = np.exp([0.0, self.vector[FADING]])
        ratios = self._parts(features.shape[-1])[0] / scales[:, None, None]
        return Spectrum(features.new_tensor(ratios).unsqueeze(2), tuple(scales.tolist()))

    def nugget(self, spectrum: Spectrum) -> float:
        """The variance of what the polynomials leave unexplained, over the output scale."""
        return math.exp(self.vector[NUGGET]) * spectrum.offset

    def least_nugget(self, spectrum: Spectrum) -> float:
        """The part of `nugget` that only allows for round-off."""
        return math.exp(SHARED[NUGGET, 2]) * spectrum.offset

    def gradient(self, slopes: Array) -> Array:
        """The gradient of a function with ``2 x d x m`` derivatives in the variances."""
        variances, by_rate, by_shape = self._parts(slopes.shape[-1])
        logs = slopes * variances
        axes = np.stack([logs.sum(-1), (logs * by_rate).sum(-1)], 1).reshape(4, -1)
        own = (np.array(AXIS_SPREADS)[:, None] * axes).ravel()
        return np.r_[axes.sum(1), (logs * by_shape).sum(), 0.0, 0.0, 0.0, own]

    def log_prior(self) -> tuple[float, Array]:
        """The log density up to a constant, and its gradient."""
        spreads = np.r_[SHARED[:, 1], np.ones(len(self.vector) - len(SHARED))]
        z = (self.vector - np.r_[SHARED[:, 0], 0 * spreads[len(SHARED) :]]) / spreads
        return -float(z @ z) / 2, -z / spreads
