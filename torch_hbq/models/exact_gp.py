"""GPyTorch's exact GP, without the defaults that would cap its accuracy."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import Mean
from gpytorch.models import ExactGP
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import (
    CholLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    TriangularLinearOperator,
)
from torch import Tensor
from torch.nn import Parameter

from torch_hbq.models.botorch_support import ExactNormal
from torch_hbq.models.modules import (
    exact_settings,
    gram,
    held,
    made_exact,
    typical_variance,
    variances,
)
from torch_hbq.models.process import NUGGET_GROWTH
from torch_hbq.models.sample import NUGGET
from torch_hbq.models.template import kernel_name
from torch_hbq.support.devices import cholesky_ex

__all__ = ["DenseGP", "compact"]


class _PriorCovariance(DenseLinearOperator):
    """A prior covariance that keeps the Cholesky form of its sum with the likelihood's noise."""

    noisy: CholLinearOperator | None = None


class _CholeskyLikelihood(FixedNoiseGaussianLikelihood):
    """Its marginal of the training values holds a dense Cholesky factor, if there is one.

    GPyTorch then solves with that factor at any size and under any settings, and adds no jitter.
    """

    def marginal(self, function_dist: MultivariateNormal, *args: Any, **kwargs: Any) -> Any:
        prior = function_dist.lazy_covariance_matrix
        if kwargs or type(prior) is not _PriorCovariance or prior.size(-1) != self.noise.size(-1):
            return super().marginal(function_dist, *args, **kwargs)
        if prior.noisy is None:
            noisy = prior.tensor + compact(self.noise, 1).diag_embed()
            factor, failed = cholesky_ex(noisy)
            if failed.any():
                return super().marginal(function_dist, *args)
            prior.noisy = CholLinearOperator(TriangularLinearOperator(factor))
        return ExactNormal(function_dist.mean, prior.noisy)


class _ConstantMean(Mean):
    """The mean that a GP keeps among its own parameters, as ``constant``."""

    affine = True

    def __init__(self, parameters: dict[str, Any]) -> None:
        super().__init__()
        self._owners = parameters

    @property
    def constant(self) -> Tensor:
        return self._owners["constant"]

    def forward(self, x: Tensor) -> Tensor:
        return self.constant.expand(x.shape[:-1])


class DenseGP(ExactGP):
    """An `ExactGP` in float64 with a relative nugget. `LeafGP` describes the arguments.

    Its covariance is ``outputscale * (k + v * (offset + nugget * I))``, where ``v`` is the
    `typical_variance` of the kernel ``k``. Predictions hold the hyperparameters fixed.
    """

    train_inputs: tuple[Tensor]
    train_targets: Tensor
    prediction_strategy: DefaultPredictionStrategy | None

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        kernel: Kernel,
        *,
        outputscale: float | None = None,
        mean: float | Mean = 0.0,
        uncertain_mean: bool = False,
        noise_ratio: Tensor | None = None,
        nugget: float = NUGGET,
        least_outputscale: float = 1e-300,
    ) -> None:
        train_X, train_Y = train_X.double(), train_Y.double().reshape(train_X.shape[0])
        # The likelihood's constructor would round small noise up, so the real noise comes later.
        super().__init__(train_X, train_Y, _CholeskyLikelihood(train_X.new_ones(1)))
        self.covar_module = made_exact(kernel)
        self.offset, self.nugget = float(uncertain_mean), nugget
        if isinstance(mean, Mean):
            self.mean_module = made_exact(mean)
        else:
            self.constant = Parameter(train_X.new_tensor(mean))
            self.mean_module = _ConstantMean(self._parameters)
        ratio = torch.zeros_like(train_X[:, 0]) if noise_ratio is None else noise_ratio
        self._cached_for: tuple[tuple[object, ...], list[Tensor]] = (), []
        self.training = False
        self._check_kernel()
        if outputscale is None:
            self._set_scale(1.0, ratio)
            with torch.no_grad(), self._predicting() as strategy:
                residuals = (train_Y - strategy.train_prior_dist.mean).unsqueeze(-1)
                squares = float(strategy.lik_train_train_covar.inv_quad(residuals))
            outputscale = max(squares / len(train_Y), least_outputscale)
        self._set_scale(outputscale, ratio)

    def _set_scale(self, outputscale: float, noise_ratio: Tensor) -> None:
        scale = self.train_inputs[0].new_tensor(outputscale)
        self.raw_outputscale = Parameter(scale.log())
        self.likelihood.noise_covar.noise = noise_ratio * scale

    @property
    def outputscale(self) -> Tensor:
        """The factor on the kernel."""
        return self.raw_outputscale.exp()

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior at ``... x n x d`` points."""
        eye = torch.eye(x.shape[-2], dtype=x.dtype, device=x.device)
        unit = typical_variance(self.covar_module, x)
        covariance = gram(self.covar_module, x, x) + unit * self.offset + unit * self.nugget * eye
        return ExactNormal(self.mean_module(x), _PriorCovariance(self.outputscale * covariance))

    def __call__(self, *args: Any, **kwargs: Any) -> MultivariateNormal:
        if self.training or settings.prior_mode.on():
            return super().__call__(*args, **kwargs)
        return self._predict(*args, **kwargs)

    def _predict(self, X: Tensor, marginal: bool = False, mean_only: bool = False) -> Any:
        """The posterior in any mode. If ``marginal``, only its means and variances are right."""
        training, self.training = self.training, False
        try:
            with self._predicting(mean_only):
                return super().__call__(X, marginal=marginal)
        finally:
            self.training = training

    def _get_test_prior_mean_and_covariances(
        self, train_inputs: list[Tensor], test_inputs: list[Tensor], marginal: bool
    ) -> tuple[Any, ...]:
        """The blocks that a prediction needs. GPyTorch would cut them out of the joint prior."""
        assert self.prediction_strategy is not None
        X, kernel, scale = test_inputs[0].double(), self.covar_module, self.outputscale
        offset = self.offset * typical_variance(kernel, X)
        solved = self.prediction_strategy.lik_train_train_covar.batch_shape
        batch = torch.broadcast_shapes(X.shape[:-2], solved)
        cross = (scale * (gram(kernel, X, self._points) + offset)).expand(*batch, -1, -1)
        if settings.skip_posterior_variances.on():
            own = DiagLinearOperator(cross.new_zeros(cross.shape[:-1]))
        elif marginal:
            own = DiagLinearOperator((scale * (variances(kernel, X) + offset)).expand(*batch, -1))
        else:
            own = DenseLinearOperator(
                (scale * (gram(kernel, X, X) + offset)).expand(*batch, -1, -1)
            )
        batch = torch.broadcast_shapes(batch, self.train_targets.shape[:-1])
        return self.mean_module(X), own, cross, batch, X.shape[-2:-1], ExactNormal

    def _functional(self, mean: Tensor, variance: Tensor, cross: Tensor) -> list[Tensor]:
        """The posterior mean and variance of a linear functional, and its weights on the values.

        Args:
            mean: Its prior mean.
            variance: Its prior variance, over the output scale.
            cross: Its ``... x n`` prior covariances with the values, over the output scale.
        """
        with self._predicting() as strategy:
            solved, scale = strategy.lik_train_train_covar, self.outputscale
            cross = (scale * cross).unsqueeze(-1)
            weights, explained = solved.solve(cross).squeeze(-1), solved.inv_quad(cross)
            # The weights are small, unlike GPyTorch's mean cache, whose sums would cancel.
            residuals = self.train_targets - strategy.train_prior_dist.mean
        return [mean + (weights * residuals).sum(-1), scale * variance - explained, weights]

    @contextmanager
    def _predicting(self, mean_only: bool = False) -> Iterator[DefaultPredictionStrategy]:
        """GPyTorch's prediction strategy for the present data and hyperparameters."""
        self._drop_stale_cache()
        # A graph serves one backward pass, and a tensor made in inference mode serves none.
        tracked = torch.is_grad_enabled() and any(each.requires_grad for each in self._data)
        kept = self.prediction_strategy
        with exact_settings(mean_only), held(self):
            self.prediction_strategy = self._new_strategy() if tracked or not kept else kept
            try:
                yield self.prediction_strategy
            finally:
                if tracked or torch.is_inference_mode_enabled():
                    self.prediction_strategy = kept

    def _new_strategy(self) -> DefaultPredictionStrategy:
        """Factorise the data's covariance, and raise the nugget until that succeeds."""
        self._check_kernel()
        values = self.train_targets.double()
        # GPyTorch would squeeze the second of exactly three batch dimensions.
        values = values.unsqueeze(0) if values.dim() == 4 else values
        while True:
            prior = self._get_train_prior_distribution([self._points])
            strategy = DefaultPredictionStrategy([self._points], prior, values, self.likelihood)
            if isinstance(strategy.lik_train_train_covar, CholLinearOperator):
                _ = strategy.mean_cache  # now, in the mode in which the strategy is made
                return strategy
            if self.nugget > 1:
                name = kernel_name(self.covar_module)
                raise ValueError(f"the kernel {name} is not positive definite")
            self.nugget = NUGGET_GROWTH * self.nugget or NUGGET

    @property
    def _data(self) -> tuple[Tensor, ...]:
        return *self.train_inputs, self.train_targets, self.likelihood.noise_covar.noise

    @property
    def _points(self) -> Tensor:
        """The training inputs, without the repeats of fantasies that share their points."""
        return compact(self.train_inputs[0], 2).double()

    def _check_kernel(self) -> None:
        kernel, dim = self.covar_module, self.train_inputs[0].shape[-1]
        if kernel.active_dims is None and kernel.ard_num_dims not in (None, dim):
            raise ValueError(f"the kernel has {kernel.ard_num_dims} axes, but X has {dim}")

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        self._clear_cache()
        return super()._apply(fn)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"prediction_strategy": None, "_cached_for": ((), [])}

    def _drop_stale_cache(self) -> None:
        """Clear the caches if anything that they depend on has changed.

        A parameter can be written in place without notice, so this compares values.
        """
        parts = (self.covar_module, self.mean_module, self.offset, self.nugget)
        tensors = [*self._data, *self.parameters(), *self.buffers()]
        old_parts, old = self._cached_for
        if parts != old_parts or len(old) != len(tensors) or not all(map(_same, old, tensors)):
            self._clear_cache()
            self._cached_for = parts, [compact(t, 0).detach().clone().expand_as(t) for t in tensors]


def _same(old: Tensor, new: Tensor) -> bool:
    return old.device == new.device and old.dtype == new.dtype and torch.equal(old, new)


def compact(tensor: Tensor, event_dims: int) -> Tensor:
    """Undo `Tensor.expand` in all but the last ``event_dims`` dimensions."""
    strides = tensor.stride()[: tensor.dim() - event_dims]
    return tensor[tuple(slice(None) if stride else slice(1) for stride in strides)]
