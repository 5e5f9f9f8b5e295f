"""The covariance of what a frame leaves unexplained, and the fit of its hyperparameters.

It is a sum of three terms: an unknown quadratic, which corrects the frame's centre and shape; an
unknown function of the radius, which corrects its tails; and a rational quadratic kernel.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.optimize import minimize
from torch import Tensor

from torch_hbq.coordinates.posterior.local_model import Array, num_quadratic_terms
from torch_hbq.support.devices import cholesky_ex

__all__ = ["Hyperparameters", "ResidualKernel", "cholesky", "most_likely"]

# Prior variances of each coefficient of the quadratic, and of the function of the radius. They are
# not fitted: the frame has taken these terms out of the data, so they would seem certain.
QUADRATIC, RADIAL = 0.05, 0.3
# Lengthscales lie within these multiples of the typical one.
LENGTHSCALE_RANGE = (0.04, 5.0)
LOG_VARIANCE_RANGE = (-25.0, 14.0)
# The least variance of the rational quadratic while no point has tested the frame.
UNTESTED_VARIANCE = 1.0
# The nugget is a share of the rational quadratic's variance. For exact values it is kept small,
# or a fit can settle on calling all that it does not understand noise.
LOG_NUGGET_RANGE, LOG_NOISE_RANGE = (-28.0, -6.0), (-28.0, 8.0)
MAX_ITERATIONS = 10
# The fit uses at most this many points, since its cost grows with their cube.
MOST_FITTED = 600


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """``d`` lengthscales, and the variances of the rational quadratic and of the nugget."""

    lengthscales: Tensor
    local: float = 1.0
    nugget: float = 1e-6

    @classmethod
    def initial(cls, dim: int, device: torch.device) -> Hyperparameters:
        """Those for a posterior that is roughly Gaussian in its frame."""
        return cls(torch.full((dim,), _typical_length(dim), dtype=torch.float64, device=device))

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        """``... x p x q`` covariances of ``... x p x d`` and ``... x q x d`` points."""
        near = _nearness(first, second, self.lengthscales)
        return _trend(first, second).addcmul_(near, near, value=self.local)

    def variance(self, u: Tensor) -> Tensor:
        """The diagonal of `covariance`."""
        quadratic = (u.shape[-1] + u.square().sum(-1)).square()
        return QUADRATIC * quadratic + RADIAL * _radial(u).square().sum(-1) + self.local


def _typical_length(dim: int) -> float:
    """Twice the radius at which a standard normal has its mass."""
    return 2 * math.sqrt(dim)


def _trend(first: Tensor, second: Tensor) -> Tensor:
    """The covariance of the quadratic and of the function of the radius."""
    pad, dim = torch.nn.functional.pad, first.shape[-1]
    linear = pad(first, (0, 1), value=dim) @ pad(second, (0, 1), value=1.0).mT
    return ((RADIAL * _radial(first)) @ _radial(second).mT).addcmul_(
        linear, linear, value=QUADRATIC
    )


def _radial(u: Tensor) -> Tensor:
    square = u.square().mean(-1, keepdim=True)
    return torch.cat([square.square() / 4, 2 * (1 + square).sqrt(), 1 / (1 + square)], -1)


def _nearness(first: Tensor, second: Tensor, lengthscales: Tensor) -> Tensor:
    """The square root of the rational quadratic kernel: ``1 / (1 + r^2 / 4)``."""
    a, b = first / (2 * lengthscales), second / (2 * lengthscales)
    left = torch.cat([a, 1 + a.square().sum(-1, keepdim=True), torch.ones_like(a[..., :1])], -1)
    right = torch.cat([-2 * b, torch.ones_like(b[..., :1]), b.square().sum(-1, keepdim=True)], -1)
    return (left @ right.mT).reciprocal_()


def cholesky(covariance: Tensor, noise: Tensor) -> Tensor:
    """The factor of ``n x n`` covariances with ``n`` noise variances, which are added in place."""
    diagonal = covariance.diagonal().clone()
    for jitter in np.geomspace(1e-13, 1, 14):
        covariance.diagonal().copy_(diagonal * (1 + jitter) + noise)
        factor, failed = cholesky_ex(covariance)
        if not failed:
            return factor
    raise ValueError("the covariance of the log density is not positive definite")


def most_likely(
    start: Hyperparameters, u: Tensor, targets: Tensor, noise: Tensor, fit_noise: bool
) -> Hyperparameters:
    """A few steps towards the hyperparameters that best explain ``n`` targets at ``n x d`` points.

    ``noise`` holds their ``n`` known variances. With ``fit_noise`` there may be more.
    """
    if len(u) > MOST_FITTED:
        rows = torch.linspace(0, len(u) - 1, MOST_FITTED, device=u.device).long()
        u, targets, noise = u[rows], targets[rows], noise[rows]
    dim, trend, typical = u.shape[1], _trend(u, u), _typical_length(u.shape[1])

    def decoded(logs: Array) -> Hyperparameters:
        local, share = np.exp(logs[dim:]).tolist()
        return Hyperparameters(u.new_tensor(np.exp(logs[:dim])), local, share * local)

    def loss(logs: Array) -> tuple[float, Array]:
        trial = decoded(logs)
        near, scaled = _nearness(u, u, trial.lengthscales), u / trial.lengthscales
        local = near.square().mul_(trial.local)
        factor = cholesky(trend + local, noise + trial.nugget)
        inverse = torch.cholesky_inverse(factor)
        weights = inverse @ targets
        slopes = inverse.addr_(weights, weights, alpha=-1).mT  # twice the loss's, in each entry
        in_nugget = trial.nugget * slopes.trace()
        in_variances = [local.mul_(slopes).sum() + in_nugget, in_nugget]
        local.mul_(near)
        in_lengths = local.sum(1) @ scaled.square() - (local @ scaled * scaled).sum(0)
        value = targets @ weights / 2 + factor.diagonal().log().sum()
        *gradient, value = torch.cat(
            [in_lengths, torch.stack([*in_variances, 2 * value]) / 2]
        ).tolist()
        # The prior draws the lengthscales towards each other, and their mean to the typical one.
        spread = logs[:dim] - logs[:dim].mean()
        level = logs[:dim].mean() - math.log(typical)
        prior_slopes = np.r_[2 * spread + level / dim, np.zeros(2)]
        return value + spread @ spread + level**2 / 2, gradient + prior_slopes

    bounds = [tuple(np.log(LENGTHSCALE_RANGE) + math.log(typical))] * dim
    # The frame can pass through about as many points as it has coefficients. Only the points beyond
    # those can show that little is left for the GP.
    spare = max(len(u) - num_quadratic_terms(dim) - 2 * dim - 1, 0)
    least = max(math.log(UNTESTED_VARIANCE) - spare / (dim + 1), LOG_VARIANCE_RANGE[0])
    bounds.append((least, LOG_VARIANCE_RANGE[1]))
    bounds.append(LOG_NOISE_RANGE if fit_noise else LOG_NUGGET_RANGE)
    # A variance near zero has no slope in its logarithm, so it starts where it can be felt. The
    # lengthscales start halfway back to the typical one, since the frame has moved under them.
    local = max(start.local, float(targets.abs().median()) ** 2, 1e-10)
    lengths = (start.lengthscales * typical).sqrt().tolist()
    logs = np.log([*lengths, local, max(start.nugget / local, 0.1) if fit_noise else 1e-6])
    options = {"maxiter": MAX_ITERATIONS, "maxfun": 3 * MAX_ITERATIONS // 2, "ftol": 1e-4}
    logs = logs.clip(*np.transpose(bounds))
    return decoded(minimize(loss, logs, jac=True, bounds=bounds, options=options).x)


class ResidualKernel(Kernel):
    """`Hyperparameters.covariance` as a GPyTorch kernel, whose lengthscales can be fitted."""

    has_lengthscale = True
    name = "RationalQuadratic"

    def __init__(self, hyperparameters: Hyperparameters) -> None:
        lengthscales = hyperparameters.lengthscales
        super().__init__(ard_num_dims=len(lengthscales))
        self._hyperparameters = hyperparameters
        self.to(lengthscales).initialize(lengthscale=lengthscales.clone())

    def with_lengthscale(self, values: Tensor) -> ResidualKernel:
        """A copy with other lengthscales."""
        lengthscales = values.detach().flatten()
        return ResidualKernel(replace(self._hyperparameters, lengthscales=lengthscales))

    def gram(self, first: Tensor, second: Tensor) -> Tensor:
        """The dense covariance matrix."""
        own = replace(self._hyperparameters, lengthscales=self.lengthscale.flatten())
        return own.covariance(first, second)

    def mean_embedding(self, *_: object) -> Tensor:
        """Refuse: the GP models a logarithm in a frame, so its own integral means nothing."""
        raise TypeError("the GP of a log density has no integral; use the result's integral_over")

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        gram = self.gram(x1, x2)
        return gram.diagonal(dim1=-2, dim2=-1) if diag else gram
