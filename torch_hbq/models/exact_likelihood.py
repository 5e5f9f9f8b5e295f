"""The profile likelihood of one kernel on one sample, from the marginal of an `ExactGP`."""

from __future__ import annotations

import math

import torch
from gpytorch.kernels import Kernel
from linear_operator.operators import CholLinearOperator
from torch import Tensor

from torch_hbq.models.exact_gp import DenseGP
from torch_hbq.models.likelihood import profile_log_likelihood
from torch_hbq.models.modules import typical_variance
from torch_hbq.models.sample import Sample

__all__ = ["ExactLikelihood"]


class ExactLikelihood:
    """What `Batch` computes, for any kernel. It is differentiable in the kernel's parameters.

    Args:
        sample: The data.
        kernel: The kernel, whose present parameters each call uses.
        constant_mean: Whether the GP has an unknown constant.
        sets_scale: Whether the kernel is the whole covariance, with no most likely factor.
    """

    def __init__(
        self, sample: Sample, kernel: Kernel, constant_mean: bool, sets_scale: bool = False
    ) -> None:
        self.sample, self._sets_scale = sample, sets_scale
        self._X = X = sample.X.detach().clone()
        self._noise = 0 * X[:, 0] if sample.noise is None else sample.noise.detach().clone()
        self.gp = DenseGP(
            X, X[:, 0], kernel, outputscale=1.0, uncertain_mean=constant_mean, nugget=sample.nugget
        )
        self.gp.training = True  # but not in the kernel, whose values must not be random

    def correlations(self, noise_ratio: float) -> Tensor:
        """The ``n x n`` covariances of the values, over the output scale."""
        prior = self.gp(self._X).covariance_matrix / typical_variance(self.gp.covar_module, self._X)
        return prior + (noise_ratio * self._noise).diag_embed()

    def __call__(self, residuals: Tensor, columns: list[int], log_noise_ratio: Tensor) -> Tensor:
        """``c`` log likelihoods of the raw values, which are ``-inf`` if the factorisation fails.

        Args:
            residuals: ``n x c`` warped values less their prior mean.
            columns: Which of the sample's warps each of those is under.
            log_noise_ratio: As in `Hypothesis`.
        """
        sample, gp, X = self.sample, self.gp, self._X
        spreads, least, log_jacobians = (
            X.new_tensor(each[columns])
            for each in (sample.spreads, sample.least_outputscales, sample.log_jacobians)
        )
        unit = typical_variance(gp.covar_module, X)
        noise = unit * log_noise_ratio.exp()
        known = sample.noise is not None and not sample.data.fit_noise
        if known and self._sets_scale:
            noise = sample.noise_level * spreads[0].square()
        gp.likelihood.noise_covar.noise = noise * self._noise
        covariance = gp.likelihood(gp(X)).lazy_covariance_matrix
        if not isinstance(covariance, CholLinearOperator):
            return torch.full_like(spreads, -math.inf)
        squares, log_determinant = covariance.inv_quad_logdet(
            residuals / spreads, logdet=True, reduce_inv_quad=False
        )
        if self._sets_scale:
            outputscale = spreads**-2
        elif known:
            outputscale = sample.noise_level / noise
        else:
            outputscale = (squares / len(X)).maximum(least / unit)
        size = X.new_tensor(len(X))
        total = profile_log_likelihood(squares, log_determinant, size, outputscale) + log_jacobians
        return total.where(total.isfinite(), -math.inf)
