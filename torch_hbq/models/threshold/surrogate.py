"""A fitted GP of the function, with any kernel and warp, and what it says of an event."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torch_hbq.models.leaf import TAIL_DEGREES
from torch_hbq.models.polynomial.gp import Latent
from torch_hbq.models.process import CANCELLATION
from torch_hbq.models.threshold.values import EventValues

__all__ = ["Covariance", "Surrogate", "ValueMap"]

# When surrogates are compared, an error of this share of a value's distance from the threshold
# counts as none, since it cannot put the value on the wrong side.
HARMLESS_SHARE = 0.1
# Hyperparameters that were fitted to few points flatter them. Each axis is charged this many.
POINTS_PER_AXIS = 4.0
# A value surprises if the others predict less than half of its margin, by this many deviations.
SURPRISE = 2.0
CHUNK = 512  # points per prediction, whose covariances then stay in the cache


class Covariance(Protocol):
    """A kernel on standardised inputs, over the output scale."""

    def gram(self, first: Tensor, second: Tensor) -> Tensor:
        """``... x p x q`` covariances."""

    def variances(self, variables: Tensor) -> Tensor:
        """``... x q`` prior variances."""

    def module(self) -> Kernel:
        """The same kernel for GPyTorch."""


class ValueMap(Protocol):
    """A monotone map from the function's values to the GP's targets."""

    def targets(self, values: Tensor) -> Tensor:
        """What the GP models."""

    def values(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Undo `targets`. Returns the values, and their derivatives in the targets."""


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The posterior. Its methods take ``q x d`` standardised inputs.

    Attributes:
        names: What tables call its kernel and its warp.
        known: Its data.
        kernel: Its kernel.
        warp: Its warp.
        outputscale: The factor on the kernel, the nugget and the noise.
        nugget: The variance of what the kernel leaves unexplained, or of fitted noise.
        noise: The ``n`` further variances of the targets.
        factor: The ``n x n`` Cholesky factor of the targets' covariance, over the output scale.
    """

    names: tuple[str, str]
    known: EventValues
    kernel: Covariance
    warp: ValueMap
    outputscale: float
    nugget: float
    noise: Tensor
    factor: Tensor

    @cached_property
    def targets(self) -> Tensor:
        """The ``n`` warped values."""
        return self.warp.targets(self.known.values)

    @cached_property
    def _coefficients(self) -> Tensor:
        return torch.cholesky_solve(self.targets.unsqueeze(1), self.factor)[:, 0]

    @cached_property
    def _leave_one_out(self) -> tuple[Tensor, Tensor]:
        """``n`` errors of predicting each target from the others, and their variances."""
        diagonal = torch.cholesky_inverse(self.factor).diagonal()
        return self._coefficients / diagonal, self.outputscale / diagonal

    @cached_property
    def score(self) -> float:
        """How well it predicts each value from the others, above all near the threshold."""
        (errors, variances), known = self._leave_one_out, self.known
        predicted, slopes = self.warp.values(self.targets - errors)
        spreads = torch.hypot(slopes * variances.sqrt(), HARMLESS_SHARE * known.distances)
        tails = (((known.values - predicted) / spreads).square() / TAIL_DEGREES).log1p()
        return float((-(TAIL_DEGREES + 1) * tails / 2 - spreads.log()).sum().nan_to_num(-torch.inf))

    @cached_property
    def widening(self) -> float:
        """The factor on its variances that the left-out errors near the threshold call for."""
        (errors, variances), distances = self._leave_one_out, self.known.distances
        squares = (errors.square() / variances)[distances <= distances.median()]
        size, dim = self.known.variables.shape
        return max(float(squares.mean()), 1.0) * (1 + POINTS_PER_AXIS * dim / size)

    def surprises(self, side: int) -> Tensor:
        """The points deep inside the event (1) or outside it (-1) that no others foresee."""
        (errors, variances), distances = self._leave_one_out, self.known.distances
        margins = side * self._inwards(self.targets)
        shortfalls = margins - side * self._inwards(self.targets - errors)
        deep = (margins > 0) & (distances > distances.median())
        return self.known.data.X[
            deep & (shortfalls > (margins / 2).maximum(SURPRISE * variances.sqrt()))
        ]

    @property
    def roughness(self) -> float:
        """The part of the nugget that belongs to the function, and not to its noise."""
        return 0.0 if self.known.data.fit_noise else self.nugget

    @property
    def new_noise(self) -> float:
        """The variance that noise would add to a new target near the threshold."""
        return self.nugget - self.roughness + float(self.noise[self.known.distances.argmin()])

    def at(self, variables: Tensor) -> Latent:
        """The marginals of the targets."""
        cross = self.kernel.gram(variables, self.known.variables)
        whitened = torch.linalg.solve_triangular(self.factor.mT, cross, upper=True, left=False)
        prior = self.kernel.variances(variables)
        variance = (prior - whitened.square().sum(-1)).clamp_min(0) + CANCELLATION * prior
        return Latent(cross @ self._coefficients, variance, whitened)

    def margins(self, variables: Tensor) -> Tensor:
        """How far inside the event ``q`` predicted targets lie."""
        grams = (self.kernel.gram(chunk, self.known.variables) for chunk in variables.split(CHUNK))
        return self._inwards(torch.cat([gram @ self._coefficients for gram in grams]))

    def margins_with_stds(self, variables: Tensor) -> tuple[Tensor, Tensor]:
        """`margins`, and their ``q`` widened standard deviations."""
        parts = [torch.stack(self.at(chunk)[:2]) for chunk in variables.split(CHUNK)]
        means, variances = torch.cat(parts, 1)
        stds = (self.widening * self.outputscale * (variances + self.roughness)).sqrt()
        return self._inwards(means), stds

    def _inwards(self, targets: Tensor) -> Tensor:
        level = self.warp.targets(targets.new_tensor(self.known.event.threshold))
        return (
            self.known.event.side * self.warp.values(0 * targets[:1])[1].sign() * (targets - level)
        )
