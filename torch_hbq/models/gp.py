"""The exact GP of one leaf, as a GPyTorch and BoTorch model."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from copy import deepcopy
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
from torch_hbq.models.cohort import Cohort, Process
from torch_hbq.models.functionals import BoxIntegral
from torch_hbq.models.sample import NUGGET

__all__ = ["ExactNormal", "LeafGP"]


class ExactNormal(MultivariateNormal):
    """GPyTorch's multivariate normal, without its absolute lower limit on variances."""

    @property
    def variance(self) -> Tensor:
        """The diagonal of the covariance matrix."""
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2)
        return diagonal.expand(self._batch_shape + self._event_shape)


class LeafGP(ExactGP, GPyTorchModel):
    """An exact GP with an integrable kernel, and the posterior of its integral.

    It is a GPyTorch `ExactGP` and a BoTorch model. `posterior` and `integral` use a dense float64
    Cholesky factor with a relative nugget, whatever GPyTorch's global settings are. They are
    differentiable in their argument and in ``train_Y``, and hold the hyperparameters fixed.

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
        self._cohort: Cohort | None = None
        solved = self._solve(ratio, outputscale, least_outputscale)
        scale = solved.outputscale[0, 0]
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
        self._cohort = None

    def _apply(self, fn: Any) -> Any:  # type: ignore[override]
        self._clear_cache()
        return super()._apply(fn)

    def _solve(self, noise_ratio: Tensor, outputscale: float | None, least: float = 0.0) -> Cohort:
        (X,), kernel = self.train_inputs, self.covar_module
        if kernel.ard_num_dims not in (None, X.shape[1]):
            raise ValueError(f"the kernel has {kernel.ard_num_dims} axes, but X has {X.shape[1]}")
        process = Process(
            tuple(kernel.along(axis) for axis in range(X.shape[1])),
            kernel.lengthscale.flatten().expand(X.shape[1]).tolist(),
            X.detach(),
            self.train_targets,
            float(self.constant.detach()),
            self.offset,
            self.nugget,
            noise_ratio,
            outputscale,
            least,
        )
        self._cohort = Cohort.conditioned([process])
        self.nugget = self._cohort.processes[0].nugget
        return self._cohort

    def _solved(self) -> Cohort:
        # In training, the hyperparameters may have moved since the last call.
        if self._cohort is not None and not self.training:
            return self._cohort
        outputscale = self.outputscale.detach()
        return self._solve(self.likelihood.noise / outputscale, float(outputscale))

    def _check_axes(self, name: str, points: Tensor) -> None:
        if points.shape[-1] != (dim := self.train_inputs[0].shape[1]):
            raise ValueError(f"{name} has {points.shape[-1]} axes, but the GP has {dim}")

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
        outputscale = self.outputscale.detach()
        noise = self.noise.expand(len(X)) if noise is None else noise.squeeze(-1)
        return LeafGP(
            torch.cat([self.train_inputs[0], X]),
            torch.cat([self.train_targets, Y.squeeze(-1)]),
            deepcopy(self.covar_module),
            outputscale=float(outputscale),
            mean=float(self.constant.detach()),
            uncertain_mean=bool(self.offset),
            noise_ratio=torch.cat([self.likelihood.noise, noise]) / outputscale,
            nugget=self.nugget,
        )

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

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior at ``... x n x d`` points."""
        eye = torch.eye(x.shape[-2], dtype=x.dtype, device=x.device)
        covariance = self.outputscale * (
            self.covar_module.gram(x, x) + self.offset + self.nugget * eye
        )
        return ExactNormal(self.constant.expand(x.shape[:-1]), to_linear_operator(covariance))

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at ``... x q x d`` points."""
        X = X.double()
        self._check_axes("X", X)
        prior = self.covar_module.with_lengthscale(self.covar_module.lengthscale)
        unexplained = prior.requires_grad_(False).gram(X, X) + self.offset
        at = self._solved().at(X.reshape(1, -1, X.shape[-1]))
        mean, whitened = at.mean.view(X.shape[:-1]), at.whitened[0].unflatten(0, X.shape[:-1])
        eye = torch.eye(X.shape[-2], dtype=X.dtype, device=X.device)
        unexplained = unexplained - whitened @ whitened.mT + self.nugget * eye
        covariance = self.outputscale.detach() * unexplained
        if observation_noise is True:
            covariance = covariance + self.noise * eye
        if isinstance(observation_noise, Tensor):
            covariance = covariance + observation_noise.squeeze(-1).diag_embed()
        posterior = GPyTorchPosterior(ExactNormal(mean, to_linear_operator(covariance)))
        return (
            posterior
            if posterior_transform is None
            else posterior_transform(posterior=posterior, X=X)
        )

    def integral(self, box: Box) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of the integral over ``box``."""
        self._check_axes("the box", box.lower)
        cohort = self._solved()
        projection = cohort.project(BoxIntegral(box.lower.double()[None], box.upper.double()[None]))
        rescaling = self.outputscale.detach() / cohort.outputscale[0, 0].clamp_min(1e-300)
        return projection.mean[0], rescaling * projection.variance[0]
