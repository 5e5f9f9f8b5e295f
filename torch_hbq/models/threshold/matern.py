"""A Matérn GP that attends to the threshold, for functions with kinks or local features.

Values far from the threshold are compressed, and blurred by a fitted share of their distance from
it. A kink out there, as where two modes of failure meet, then does little harm at the threshold.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import ConstantKernel, Kernel, MaternKernel
from scipy.optimize import minimize
from torch import Tensor

from torch_hbq.models.priors import Array
from torch_hbq.models.process import NUGGET_GROWTH
from torch_hbq.models.threshold.surrogate import Surrogate
from torch_hbq.models.threshold.values import EventValues
from torch_hbq.support.devices import cholesky_ex

__all__ = ["matern_surrogate", "tuned_matern"]

# The parameters are logarithms. Each row has a normal prior's mean and deviation, and two bounds.
SHARED = np.array(
    [
        (1.0, 3.0, -6.0, 12.0),  # the output scale
        (-16.0, 8.0, -27.0, 3.0),  # the nugget, over the output scale
        (-7.0, 4.0, -20.0, -3.0),  # the squared share of its distance by which a value is blurred
    ]
)
# A lengthscale's row. The upper bound lets an idle input drop out altogether.
LENGTHSCALE = (2.0, 2.5, -3.0, 10.0)
# Values are compressed beyond this quantile of their distances from the threshold.
LINEAR_QUANTILE = 0.9
MOST_EVALUATIONS = 60
# L-BFGS-B stops when a step gains less log likelihood than this.
TOLERANCE = 0.02
FAILURE_LOSS = 1e3


class _Compression(NamedTuple):
    """A value is ``threshold + unit * sinh(centre + spread * target)``."""

    threshold: float
    unit: float
    centre: float
    spread: float

    @classmethod
    def of(cls, known: EventValues) -> _Compression:
        threshold = known.event.threshold
        unit = float((known.values - threshold).abs().quantile(LINEAR_QUANTILE)) or 1.0
        warped = cls(threshold, unit, 0.0, 1.0).targets(known.values)
        spread = max(float(warped.std(correction=0)), math.sqrt(known.data.precision))
        return cls(threshold, unit, float(warped.mean()), spread)

    def targets(self, values: Tensor) -> Tensor:
        return (((values - self.threshold) / self.unit).asinh() - self.centre) / self.spread

    def values(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        warped = self.centre + self.spread * targets
        return self.threshold + self.unit * warped.sinh(), self.unit * self.spread * warped.cosh()


class _Matern(NamedTuple):
    """The Matérn-5/2 kernel with ``d`` lengthscales, plus an unknown constant."""

    lengthscales: Tensor

    def radii(self, first: Tensor, second: Tensor) -> Tensor:
        scale = math.sqrt(5) / self.lengthscales
        return torch.cdist(first * scale, second * scale)

    def gram(self, first: Tensor, second: Tensor) -> Tensor:
        r = self.radii(first, second)
        return 1 + (1 + r * (1 + r / 3)) * (-r).exp()

    def variances(self, variables: Tensor) -> Tensor:
        return variables.new_full(variables.shape[:-1], 2.0)

    def module(self) -> Kernel:
        like = self.lengthscales
        matern, constant = (
            MaternKernel(2.5, ard_num_dims=len(like)).to(like),
            ConstantKernel().to(like),
        )
        matern.lengthscale, constant.constant = like, like.new_tensor(1.0)
        return matern + constant


class _Problem:
    """The targets of some values, and their covariance under any parameters."""

    def __init__(self, known: EventValues) -> None:
        self.variables, self.warp = known.variables, _Compression.of(known)
        self.targets = self.warp.targets(known.values)
        slopes = self.warp.values(self.targets)[1]
        distances = (self.targets + self.warp.centre / self.warp.spread).abs()
        self.squared_distances = (distances - distances.min()).square()
        self.noise = 0 * slopes if known.noise is None else (known.noise / slopes).square()

    def parts(self, parameters: Array) -> tuple[_Matern, float, float, Tensor]:
        """The kernel, the output scale, the nugget, and the ``n`` variances of the blur."""
        scale, nugget, blur = np.exp(parameters[: len(SHARED)]).tolist()
        kernel = _Matern(self.targets.new_tensor(parameters[len(SHARED) :]).exp())
        return kernel, scale, nugget, blur * self.squared_distances

    def log_likelihood(self, parameters: Array) -> tuple[float, Array]:
        """The log marginal likelihood up to a constant, and its gradient."""
        (kernel, scale, nugget, blur), X = self.parts(parameters), self.variables
        gram = scale * kernel.gram(X, X)
        factor, failed = cholesky_ex(gram + (scale * nugget + blur + self.noise).diag())
        if failed:
            return -math.inf, 0 * parameters
        weights = torch.cholesky_solve(self.targets.unsqueeze(1), factor)
        value = -float(self.targets @ weights[:, 0]) / 2 - float(factor.diagonal().log().sum())
        # Each derivative is the sum of this matrix times that of the covariance.
        residual = (weights @ weights.T - torch.cholesky_inverse(factor)) / 2
        by_nugget, r = scale * nugget * residual.trace(), kernel.radii(X, X)
        shared = [(residual * gram).sum() + by_nugget, by_nugget, residual.diagonal() @ blur]
        pairs, scaled = residual * (1 + r) * (-r).exp(), X / kernel.lengthscales
        by_axis = pairs.sum(0) @ scaled.square() - (scaled * (pairs @ scaled)).sum(0)
        return value, torch.cat([torch.stack(shared), 10 / 3 * scale * by_axis]).cpu().numpy()


def tuned_matern(known: EventValues, start: Array | None, restart: bool) -> Array:
    """The most probable parameters, searched from ``start`` and, to ``restart``, from scratch."""
    problem, size = _Problem(known), max(len(known) / 4, 1.0)
    rows = np.r_[SHARED, np.tile(LENGTHSCALE, (known.variables.shape[1], 1))]

    def loss(parameters: Array) -> tuple[float, Array]:
        value, slopes = problem.log_likelihood(parameters)
        z = (parameters - rows[:, 0]) / rows[:, 1]
        return min((z @ z / 2 - value) / size, FAILURE_LOSS), (z / rows[:, 1] - slopes) / size

    starts = [rows[:, 0]] if start is None else [start, rows[:, 0]] if restart else [start]
    options = {"maxfun": MOST_EVALUATIONS, "ftol": TOLERANCE / len(known), "maxls": 8}
    found = [
        minimize(loss, each, method="L-BFGS-B", jac=True, bounds=rows[:, 2:], options=options)
        for each in starts
    ]
    best: Array = min(found, key=lambda outcome: outcome.fun).x
    return best


def matern_surrogate(known: EventValues, parameters: Array) -> Surrogate:
    """Condition on the values, and raise the nugget until that succeeds."""
    problem = _Problem(known)
    kernel, scale, nugget, blur = problem.parts(parameters)
    gram, noise = kernel.gram(known.variables, known.variables), (blur + problem.noise) / scale
    while math.isfinite(nugget):
        factor, failed = cholesky_ex(gram + (nugget + noise).diag())
        if not failed:
            names = "Matern-5/2", "Asinh"
            return Surrogate(names, known, kernel, problem.warp, scale, nugget, noise, factor)
        nugget *= NUGGET_GROWTH
    raise ValueError("the Matérn kernel is not finite at these points")
