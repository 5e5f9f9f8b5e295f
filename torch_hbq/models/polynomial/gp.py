"""A GP with the polynomial kernel, conditioned on one box's values under one warp."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hbq.models.polynomial.basis import Basis
from torch_hbq.models.polynomial.fitting import Targets
from torch_hbq.models.polynomial.hyperparameters import Hyperparameters
from torch_hbq.models.polynomial.kernel import Spectrum
from torch_hbq.models.process import CANCELLATION, NUGGET_GROWTH
from torch_hbq.support.devices import cholesky_ex

__all__ = ["Latent", "PolynomialGP", "Scaling"]

# A surrogate may overshoot far from its data. The square of exp of this is still finite.
LARGEST_LOG = 100.0


class Scaling(NamedTuple):
    """A value is ``unit * g``, or ``unit * exp(g)``, where ``g = centre + spread * target``."""

    logarithmic: bool
    unit: float
    centre: float
    spread: float

    @classmethod
    def of(
        cls, values: Tensor, logarithmic: bool, precision: float, noise: Tensor | None = None
    ) -> Scaling:
        """The one that makes ``n`` values, with their known noise, into targets of order one."""
        unit = float(values[values.abs().argmax()]) or 1.0
        warped = cls(logarithmic, unit, 0.0, 1.0).targets(values)
        least = precision if noise is None else max(precision, float(noise.mean()) / abs(unit))
        spread = max(float(warped.std(correction=0)), least)
        return cls(logarithmic, unit, float(warped.mean()), spread)

    def targets(self, values: Tensor) -> Tensor:
        """What the GP models."""
        scaled = values / self.unit
        return ((scaled.log() if self.logarithmic else scaled) - self.centre) / self.spread

    def values(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Undo `targets`. Returns the values, and their derivatives in the targets."""
        warped = self.centre + self.spread * targets
        if not self.logarithmic:
            return self.unit * warped, torch.full_like(warped, self.unit * self.spread)
        values = self.unit * warped.clamp(-LARGEST_LOG, LARGEST_LOG).exp()
        return values, self.spread * values


class Latent(NamedTuple):
    """The posterior of the targets at ``q`` points, or of their integrals under ``q`` laws.

    Attributes:
        mean: ``q`` means.
        variance: ``q`` variances over the output scale, without the nugget.
        whitened: ``q x n`` prior covariances with the data, times ``L^-T``.
    """

    mean: Tensor
    variance: Tensor
    whitened: Tensor


@dataclass(frozen=True, eq=False)
class PolynomialGP:
    """The posterior. All its methods take ``d x q x m`` features.

    Attributes:
        basis: The polynomials.
        scaling: The map from values to targets.
        targets: Its data.
        parameters: Its hyperparameters.
        spectrum: Its kernel.
        nugget: The variance of what the kernel leaves unexplained, over the output scale.
        factor: The ``n x n`` Cholesky factor ``L`` of the data's covariance, over the output scale.
    """

    basis: Basis
    scaling: Scaling
    targets: Targets
    parameters: Hyperparameters
    spectrum: Spectrum
    nugget: float
    factor: Tensor

    @classmethod
    def conditioned(
        cls, basis: Basis, scaling: Scaling, targets: Targets, parameters: Hyperparameters
    ) -> PolynomialGP:
        """Factorise, and raise the nugget until that succeeds."""
        spectrum = parameters.spectrum(targets.features)
        matrix, nugget = (
            spectrum.gram(targets.features, targets.features),
            parameters.nugget(spectrum),
        )
        bare = matrix.diagonal().clone()
        bare += 0.0 if targets.noise is None else targets.noise / parameters.outputscale
        while math.isfinite(nugget):
            matrix.diagonal().copy_(bare + nugget)
            factor, failed = cholesky_ex(matrix)
            if not failed:
                return cls(basis, scaling, targets, parameters, spectrum, nugget, factor)
            nugget *= NUGGET_GROWTH
        raise ValueError("the polynomial kernel is not finite at these points")

    def __len__(self) -> int:
        return len(self.factor)

    def within(self, limits: Tensor) -> PolynomialGP:
        """The same, held constant beyond ``2 x d`` variables that enclose all its data."""
        return replace(self, basis=replace(self.basis, limits=limits))

    @cached_property
    def coefficients(self) -> Tensor:
        """The ``n`` factors on the kernel that give the posterior mean."""
        return torch.cholesky_solve(self.targets.values.unsqueeze(1), self.factor)[:, 0]

    @cached_property
    def outputscale(self) -> float:
        """The factor on the kernel and the nugget."""
        if self.targets.noise is not None:
            return self.parameters.outputscale
        most_likely = float(self.targets.values @ self.coefficients) / len(self)
        return max(most_likely, self.targets.round_off / self.nugget)

    @cached_property
    def log_likelihood(self) -> float:
        """That of the values themselves, so that it compares across warps and boxes."""
        squares = float(self.targets.values @ self.coefficients) / self.outputscale
        slopes = self.scaling.values(self.targets.values)[1].abs()
        logs = float(self.factor.diagonal().log().sum() + slopes.log().sum())
        return -(squares + len(self) * math.log(2 * math.pi * self.outputscale)) / 2 - logs

    @cached_property
    def precision(self) -> Tensor:
        """The ``n x n`` inverse of the data's covariance, over the output scale."""
        return torch.cholesky_inverse(self.factor)

    @cached_property
    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """``n`` errors of predicting each target from the others, and their variances."""
        diagonal = self.precision.diagonal()
        return self.coefficients / diagonal, self.outputscale / diagonal

    @cached_property
    def _ones(self) -> Tensor:
        ones = torch.ones_like(self.factor[:, :1])
        return torch.linalg.solve_triangular(self.factor, ones, upper=False)[:, 0]

    def centring_variance(self, latent: Latent) -> Tensor:
        """What ``q`` variances lack because the targets' centre was taken from the data."""
        ones = self._ones.clone()
        return (1 - latent.whitened @ ones).square() / ones.square().sum()

    def mean_at(self, features: Tensor) -> Tensor:
        """``q`` posterior means."""
        return self.spectrum.gram(features, self.targets.features) @ self.coefficients

    def at(self, features: Tensor) -> Latent:
        """The marginals."""
        cross = self.spectrum.gram(features, self.targets.features)
        whitened = torch.linalg.solve_triangular(self.factor.mT, cross, upper=True, left=False)
        prior = self.spectrum.variances(features)
        variance = (prior - whitened.square().sum(-1)).clamp_min(0) + CANCELLATION * prior
        return Latent(cross @ self.coefficients, variance, whitened)

    def weights(self, latent: Latent) -> Tensor:
        """The ``q x n`` derivatives of the posterior means in the targets."""
        return torch.linalg.solve_triangular(self.factor, latent.whitened, upper=False, left=False)
