"""The exact GP of one leaf."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import OptimizationWarning
from botorch.models.gpytorch import GPyTorchModel
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ExactGP
from linear_operator import to_linear_operator
from torch import Tensor
from torch.nn import Parameter

from torch_hbq.box import Box
from torch_hbq.kernels import ProductKernel
from torch_hbq.kernels.product import CrossCovariance
from torch_hbq.models.functionals import BoxIntegral, Functional
from torch_hbq.models.sample import NUGGET

__all__ = ["ExactNormal", "LeafGP", "Projection"]

# A posterior variance is a difference of two numbers near the prior variance, so this much of
# the prior is round-off.
CANCELLATION = 2 * torch.finfo(torch.float64).eps
NUGGET_GROWTH = 10.0


class ExactNormal(MultivariateNormal):
    """GPyTorch's multivariate normal, without its absolute lower limit on variances."""

    @property
    def variance(self) -> Tensor:
        """The diagonal of the covariance matrix."""
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2)
        return diagonal.expand(self._batch_shape + self._event_shape)


@dataclass(frozen=True, eq=False)
class Projection:
    """The posterior of a linear functional of a `LeafGP`.

    Attributes:
        functional: The functional.
        whitened: ``n`` prior correlations with the data, times the inverse Cholesky factor.
        mean: The posterior mean.
        variance: The posterior variance, which is never below ``floor``.
        floor: The part of it that round-off and the nugget cause, and more data will not remove.
    """

    functional: Functional
    whitened: Tensor
    mean: Tensor
    variance: Tensor
    floor: Tensor


class LeafGP(ExactGP, GPyTorchModel):
    """An exact GP with an integrable kernel, and the posterior of its integral.

    It is a GPyTorch `ExactGP` and a BoTorch model. `posterior` and `integral` use a dense float64
    Cholesky factor with a relative nugget, whatever GPyTorch's global settings are.

    Args:
        train_X: ``n x d`` points.
        train_Y: ``n`` or ``n x 1`` values.
        kernel: The correlation function.
        outputscale: The prior variance. None takes the most likely one.
        mean: The prior mean.
        uncertain_mean: Whether to add an unknown constant with the variance ``outputscale``.
        noise_ratio: ``n`` noise variances over the output scale; None for exact values.
        nugget: Added to the diagonal of the correlation matrix, and raised if that is singular.
        least_outputscale: A lower limit for the most likely output scale.
    """

    _num_outputs = 1
    train_inputs: tuple[Tensor]
    train_targets: Tensor

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        kernel: ProductKernel,
        *,
        outputscale: float | None = None,
        mean: float = 0.0,
        uncertain_mean: bool = False,
        noise_ratio: Tensor | None = None,
        nugget: float = NUGGET,
        least_outputscale: float = 1e-300,
    ) -> None:
        train_X, train_Y = train_X.double(), train_Y.double().reshape(train_X.shape[0])
        # The likelihood's constructor would round small noise up, so the real noise comes later.
        super().__init__(train_X, train_Y, FixedNoiseGaussianLikelihood(train_X.new_ones(1)))
        self.covar_module = kernel
        self.offset = float(uncertain_mean)
        self.nugget = nugget
        self.constant = Parameter(train_X.new_tensor(mean))
        ratio = torch.zeros_like(train_X[:, 0]) if noise_ratio is None else noise_ratio
        self._against: CrossCovariance | None = None
        self._solved: tuple[Tensor, Tensor] | None = self._solve(ratio)
        if outputscale is None:
            scale = self._solved[1].detach().square().mean().clamp_min(least_outputscale)
        else:
            scale = train_X.new_tensor(outputscale)
        self.raw_outputscale = Parameter(scale.log())
        self.likelihood.noise_covar.noise = ratio * scale
        self.training = False

    @property
    def outputscale(self) -> Tensor:
        """The prior variance of the kernel's part."""
        return self.raw_outputscale.exp()

    @property
    def noise(self) -> Tensor:
        """The noise variance expected of a new value: the mean of the known ones."""
        return self.likelihood.noise.mean()

    def _clear_cache(self) -> None:
        super()._clear_cache()
        self._solved = self._against = None

    def _apply(self, fn: Any) -> Any:  # type: ignore[override]
        self._clear_cache()
        return super()._apply(fn)

    def _solve(self, noise_ratio: Tensor) -> tuple[Tensor, Tensor]:
        (X,) = self.train_inputs
        with torch.no_grad():
            matrix = self.correlation(X, X)
            while True:
                factor, failed = torch.linalg.cholesky_ex(
                    matrix + (noise_ratio + self.nugget).diag()
                )
                if not failed:
                    break
                if self.nugget > 1:
                    raise ValueError(
                        f"the kernel {self.covar_module.name} is not positive definite"
                    )
                self.nugget *= NUGGET_GROWTH
        residuals = (self.train_targets - self.constant.detach()).unsqueeze(-1)
        return factor, torch.linalg.solve_triangular(factor, residuals, upper=False).squeeze(-1)

    @property
    def solved(self) -> tuple[Tensor, Tensor]:
        """The Cholesky factor ``L`` of the data's correlations, and ``L^-1 (y - mean)``."""
        if self._solved is None:
            self._solved = self._solve(self.likelihood.noise / self.outputscale.detach())
        return self._solved

    def correlation(self, x1: Tensor, x2: Tensor) -> Tensor:
        """``... x n1 x n2`` prior covariances over the output scale."""
        return self.covar_module.gram(x1, x2) + self.offset

    def whiten(self, X: Tensor) -> Tensor:
        """``... x q x n`` correlations of ``... x q x d`` points with the data, times ``L^-T``."""
        cross = self.correlation(X.reshape(-1, X.shape[-1]), self.train_inputs[0])
        return self._whiten(cross).reshape(*X.shape[:-1], cross.shape[-1])

    def _whiten(self, cross: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.solved[0].mT, cross, upper=True, left=False)

    def unwhiten(self, whitened: Tensor) -> Tensor:
        """``L^-T whitened``: the weight of each value in what was whitened."""
        factor = self.solved[0].mT
        return torch.linalg.solve_triangular(factor, whitened.unsqueeze(-1), upper=True).squeeze(-1)

    def mean_from(self, whitened: Tensor) -> Tensor:
        """``... x q`` posterior means, from the result of `whiten`."""
        return self.constant + whitened @ self.solved[1]

    def unexplained(self, X: Tensor, whitened: Tensor) -> Tensor:
        """``... x q`` posterior variances over the output scale, from the result of `whiten`."""
        return self._unexplained(self.covar_module.variance(X), whitened)

    def _unexplained(self, prior: Tensor, whitened: Tensor) -> Tensor:
        explained = whitened.square().sum(-1)
        return (prior + self.offset - explained).clamp_min(0) + self.nugget * prior.clamp_min(1)

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """``... x q`` posterior means and variances at ``... x q x d`` points."""
        if self._against is None:
            with torch.no_grad():
                self._against = self.covar_module.against(self.train_inputs[0])
        cross, prior = self._against(X.reshape(-1, X.shape[-1]))
        whitened, shape = self._whiten(cross + self.offset), X.shape[:-1]
        variance = self.outputscale * self._unexplained(prior, whitened)
        return self.mean_from(whitened).view(shape), variance.view(shape)

    def joint(self, X: Tensor, whitened: Tensor, noisy: bool = False) -> Tensor:
        """``... x q x q`` posterior covariances over the output scale, with the nugget."""
        eye = torch.eye(X.shape[-2], dtype=X.dtype, device=X.device)
        diagonal = self.nugget + self.noise / self.outputscale if noisy else self.nugget
        return self.correlation(X, X) - whitened @ whitened.mT + diagonal * eye

    def with_data(self, X: Tensor, Y: Tensor, noise: Tensor) -> LeafGP:
        """A GP with these hyperparameters on ``n x d`` points, ``n`` values and noise variances.

        It shares the kernel object with this one.
        """
        outputscale = self.outputscale.detach()
        return LeafGP(
            X,
            Y,
            self.covar_module,
            outputscale=float(outputscale),
            mean=float(self.constant.detach()),
            uncertain_mean=bool(self.offset),
            noise_ratio=noise / outputscale,
            nugget=self.nugget,
        )

    def extended(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> LeafGP:
        """A GP with these hyperparameters that has also seen ``q`` values at ``q x d`` points."""
        noise = self.noise if noise is None else noise
        return self.with_data(
            torch.cat([self.train_inputs[0], X]),
            torch.cat([self.train_targets, Y]),
            torch.cat([self.likelihood.noise, noise.expand(len(X))]),
        )

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None
    ) -> LeafGP:
        """An independent GP that has also seen new values. It can be fitted again.

        Args:
            X: ``q x d`` points.
            Y: ``q x 1`` values.
            noise: ``q x 1`` noise variances. By default `noise`.
        """
        dim = self.train_inputs[0].shape[1]
        if X.shape[1:] != (dim,) or any(
            t.shape != (len(X), 1) for t in (Y, noise) if t is not None
        ):
            raise ValueError(
                f"X must have shape (q, {dim}), and Y and noise (q, 1), got X {tuple(X.shape)} and "
                f"Y {tuple(Y.shape)}; for batches and fantasies, use a result's model"
            )
        gp = self.extended(X, Y.squeeze(-1), None if noise is None else noise.squeeze(-1))
        gp.covar_module = deepcopy(self.covar_module)
        return gp

    def custom_fit(
        self,
        mll: MarginalLogLikelihood,
        *,
        closure: Callable[..., Any] | None = None,
        closure_kwargs: dict[str, Any] | None = None,
        optimizer: Callable[..., Any] = fit_gpytorch_mll_scipy,
        optimizer_kwargs: dict[str, Any] | None = None,
    ) -> MarginalLogLikelihood:
        """What `botorch.fit.fit_gpytorch_mll` calls: one run of the optimiser.

        On exact values of a smooth function, the last line search ends in the likelihood's
        round-off. BoTorch's own routine takes that for a failure and discards the fit.
        """
        mll.train()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*ABNORMAL", OptimizationWarning)
            optimizer(mll, closure=closure, closure_kwargs=closure_kwargs, **optimizer_kwargs or {})
        return mll.eval()

    def set_train_data(self, *args: Any, **kwargs: Any) -> None:
        super().set_train_data(*args, **kwargs)
        self._clear_cache()

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """``n`` errors of predicting each value from the others, and their variances."""
        factor, whitened = self.solved
        precision = torch.cholesky_inverse(factor).diagonal()
        return self.unwhiten(whitened) / precision, self.outputscale / precision

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior at ``... x n x d`` points."""
        eye = torch.eye(x.shape[-2], dtype=x.dtype, device=x.device)
        covariance = self.outputscale * (self.correlation(x, x) + self.nugget * eye)
        return ExactNormal(self.constant.expand(x.shape[:-1]), to_linear_operator(covariance))

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at ``... x q x d`` points."""
        if self.training:
            self._clear_cache()  # the hyperparameters may have moved since the last call
        X = X.double()
        whitened = self.whiten(X)
        mean = self.mean_from(whitened)
        covariance = self.outputscale * self.joint(X, whitened, noisy=observation_noise is True)
        if isinstance(observation_noise, Tensor):
            covariance = covariance + observation_noise.squeeze(-1).diag_embed()
        posterior = GPyTorchPosterior(ExactNormal(mean, to_linear_operator(covariance)))
        return (
            posterior
            if posterior_transform is None
            else posterior_transform(posterior=posterior, X=X)
        )

    def project(self, functional: Functional) -> Projection:
        """The posterior of a linear functional."""
        factor, residuals = self.solved
        embedding = functional.embed(self.train_inputs[0]) + self.offset * functional.mass
        whitened = torch.linalg.solve_triangular(
            factor, embedding.unsqueeze(-1), upper=False
        ).squeeze(-1)
        prior = functional.variance + self.offset * functional.mass.square()
        round_off = CANCELLATION * prior
        variance = (prior - whitened.square().sum()).clamp_min(0) + round_off
        floor = round_off + self.nugget * self.unwhiten(whitened).square().sum()
        return Projection(
            functional,
            whitened,
            self.constant * functional.mass + whitened @ residuals,
            self.outputscale * variance.maximum(floor),
            self.outputscale * floor,
        )

    def covariance_with(self, projection: Projection, X: Tensor, whitened: Tensor) -> Tensor:
        """``... x q`` posterior covariances of a functional with points, over the output scale."""
        functional = projection.functional
        prior = functional.embed(X.reshape(-1, X.shape[-1])).reshape(X.shape[:-1])
        return prior + self.offset * functional.mass - whitened @ projection.whitened

    def integral(self, box: Box) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of the integral over ``box``."""
        if self.training:
            self._clear_cache()
        projection = self.project(BoxIntegral(self.covar_module, box))
        return projection.mean, projection.variance
