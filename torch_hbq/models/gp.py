"""The exact GP of one leaf, as a GPyTorch and BoTorch model."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from copy import deepcopy
from typing import Any, NamedTuple, Self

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

from torch_hbq.coordinates.box import Box
from torch_hbq.kernels import ProductKernel
from torch_hbq.models.botorch_support import (
    ExactNormal,
    Fantasies,
    check_values,
    noise_variances,
    transformed,
)
from torch_hbq.models.gp_batch import CANCELLATION, NUGGET_GROWTH
from torch_hbq.models.sample import NUGGET

__all__ = ["LeafGP"]


class _Solution(NamedTuple):
    """A kernel with fixed hyperparameters, and ``... x n x n`` Cholesky factors of the data."""

    kernel: ProductKernel
    factor: Tensor

    def whiten(self, rows: Tensor) -> Tensor:
        """``... x q x n`` rows times the inverse of the factor's transpose."""
        return torch.linalg.solve_triangular(self.factor.mT, rows, upper=True, left=False)


class LeafGP(ExactGP, GPyTorchModel, Fantasies):
    """An exact GP with an integrable kernel, and the posterior of its integral.

    It is a GPyTorch `ExactGP` and a BoTorch model. `posterior` and `integral` use a dense float64
    Cholesky factor with a relative nugget, whatever GPyTorch's global settings are. They are
    differentiable in their argument and in the data, and hold the hyperparameters fixed. Every
    prediction uses the current data and hyperparameters, however they were set.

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
        self._solution: _Solution | None = None
        self._cached_for: tuple[tuple[object, ...], list[Tensor]] = (), []
        if outputscale is None:
            residuals = self._residuals(self._factorise(ratio)).detach()
            outputscale = max(float(residuals.square().mean()), least_outputscale)
        else:
            self._check_kernel()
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
        return self.likelihood.noise.mean(-1)

    def _clear_cache(self) -> None:
        super()._clear_cache()
        self._solution = None

    def _apply(self, fn: Any) -> Any:  # type: ignore[override]
        self._clear_cache()
        return super()._apply(fn)

    def _drop_stale_cache(self) -> None:
        """Clear the caches if anything that they depend on has changed.

        A parameter can be written in place without notice, so this compares values.
        """
        settings = (self.covar_module, self.offset, self.nugget)
        data = (*self.train_inputs, self.train_targets, self.likelihood.noise)
        tensors = [*data, *self.parameters(), *self.buffers()]
        old_settings, old = self._cached_for
        if (
            settings != old_settings
            or len(old) != len(tensors)
            or not all(map(_same, old, tensors))
        ):
            self._clear_cache()
            self._cached_for = (
                settings,
                [_compact(t, 0).detach().clone().expand_as(t) for t in tensors],
            )

    def _solved(self) -> _Solution:
        self._drop_stale_cache()
        ratio = self.likelihood.noise.double() / self.outputscale.detach()
        # A graph serves one backward pass, and a tensor made in inference mode serves none.
        if torch.is_grad_enabled() and (self.train_inputs[0].requires_grad or ratio.requires_grad):
            return self._factorise(ratio)
        solution = self._solution or self._factorise(ratio)
        if not torch.is_inference_mode_enabled():
            self._solution = solution
        return solution

    def _factorise(self, noise_ratio: Tensor) -> _Solution:
        """Factorise the data's correlations, and raise the nugget until that succeeds."""
        self._check_kernel()
        kernel = self.covar_module.with_lengthscale(self.covar_module.lengthscale)
        X = self._points
        matrix = kernel.requires_grad_(False).gram(X, X) + self.offset
        while True:
            diagonal = (_compact(noise_ratio, 1) + self.nugget).diag_embed()
            factor, failed = torch.linalg.cholesky_ex(matrix + diagonal)
            if not failed.any():
                return _Solution(kernel, factor)
            if self.nugget > 1:
                raise ValueError(f"the kernel {kernel.name} is not positive definite")
            self.nugget = NUGGET_GROWTH * self.nugget or NUGGET

    @property
    def _points(self) -> Tensor:
        """The training inputs, without the repeats of fantasies that share their points."""
        return _compact(self.train_inputs[0], 2).double()

    def _residuals(self, solution: _Solution) -> Tensor:
        """``... x 1 x n`` whitened differences of the values from the prior mean."""
        return solution.whiten((self.train_targets.double() - self.constant.detach()).unsqueeze(-2))

    def _check_kernel(self) -> None:
        axes, dim = self.covar_module.ard_num_dims, self.train_inputs[0].shape[-1]
        if axes not in (None, dim):
            raise ValueError(f"the kernel has {axes} axes, but X has {dim}")

    def _check_axes(self, name: str, points: Tensor) -> None:
        if points.shape[-1] != (dim := self.train_inputs[0].shape[-1]):
            raise ValueError(f"{name} has {points.shape[-1]} axes, but the GP has {dim}")

    def __call__(self, *args: Any, **kwargs: Any) -> MultivariateNormal:
        if not self.training:
            self._drop_stale_cache()
        return super().__call__(*args, **kwargs)

    def _copy(self) -> Self:
        """A copy with its own hyperparameters. It shares the data, which may have a graph."""
        data = (*self.train_inputs, self.train_targets, self.likelihood.noise_covar.noise)
        return deepcopy(
            self, {id(each): each for each in (*data, self._solution, self._cached_for)}
        )

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy, as there is only one output."""
        _check_outputs(idcs)
        return self._copy()

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None
    ) -> Self:
        """An independent GP that has also seen new values. It can be fitted again.

        Args:
            X: ``... x q x d`` points.
            Y: ``... x q x 1`` values. Further batch dimensions in front stand for fantasies.
            noise: ``... x q x 1`` noise variances. By default `noise`.

        Returns:
            A GP with the batch shape of all these. Its members share their hyperparameters.
        """
        if X.dim() < 2:
            raise ValueError(f"X must have shape (..., q, d), got {tuple(X.shape)}")
        self._check_axes("X", X)
        check_values(Y, X.shape[-2], 1)
        inputs = _join(self.train_inputs[0], X)
        targets = _join(self.train_targets.unsqueeze(-1), Y)
        noise = _join(self.likelihood.noise.unsqueeze(-1), self._new_noise(noise, X.shape[-2]))
        batch = torch.broadcast_shapes(
            self.batch_shape, *(each.shape[:-2] for each in (X, Y, noise))
        )
        gp = self._copy()
        ExactGP.set_train_data(
            gp, inputs.expand(*batch, -1, -1), targets[..., 0].expand(*batch, -1), strict=False
        )
        gp.likelihood.noise_covar.noise = noise[..., 0]
        return gp.eval()

    def get_fantasy_model(
        self, inputs: Tensor | list[Tensor], targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """`condition_on_observations` in GPyTorch's shapes: ``... x q`` values and variances."""
        (X,) = [inputs] if isinstance(inputs, Tensor) else inputs
        return self.condition_on_observations(
            X.unsqueeze(-1) if X.dim() == 1 else X,
            targets.unsqueeze(-1),
            None if noise is None else noise.unsqueeze(-1),
        )

    def _new_noise(self, noise: Tensor | None, count: int) -> Tensor:
        """``... x count x 1`` noise variances: those given, or else `noise`."""
        return noise_variances(self.noise[..., None, None] if noise is None else noise, count, 1)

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
        _check_outputs([0] if output_indices is None else output_indices)
        self._check_axes("X", X)
        X, solution = X.double(), self._solved()
        whitened = solution.whiten(solution.kernel.gram(X, self._points) + self.offset)
        mean = self.constant.detach() + (self._residuals(solution) @ whitened.mT).squeeze(-2)
        unexplained = solution.kernel.gram(X, X) + self.offset - whitened @ whitened.mT
        # Round-off can take a variance below zero, so the nugget goes on top of that shortfall.
        shortfall = (-unexplained.diagonal(dim1=-2, dim2=-1)).clamp_min(0)
        unexplained = unexplained + (shortfall + self.nugget).diag_embed()
        covariance = self.outputscale.detach() * unexplained
        if observation_noise is not False:
            given = observation_noise if isinstance(observation_noise, Tensor) else None
            covariance = covariance + self._new_noise(given, X.shape[-2])[..., 0].diag_embed()
        batch = torch.broadcast_shapes(mean.shape[:-1], covariance.shape[:-2])
        normal = ExactNormal(
            mean.expand(*batch, -1), to_linear_operator(covariance.expand(*batch, -1, -1))
        )
        return transformed(GPyTorchPosterior(normal), posterior_transform, X)

    def integral(self, box: Box) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of the integral over ``box``, in the batch shape."""
        self._check_axes("the box", box.lower)
        box, solution = Box(box.lower.double(), box.upper.double()), self._solved()
        embedding = solution.kernel.mean_embedding(self._points, box) + self.offset * box.volume
        whitened = solution.whiten(embedding.unsqueeze(-2))
        mean = self.constant.detach() * box.volume + _dot(whitened, self._residuals(solution))
        prior = solution.kernel.box_covariance(box, box) + self.offset * box.volume.square()
        # No amount of data removes the variance that round-off and the nugget cause.
        weights = torch.linalg.solve_triangular(solution.factor, whitened, upper=False, left=False)
        variance = (prior - _dot(whitened, whitened)).maximum(self.nugget * _dot(weights, weights))
        return mean, (self.outputscale.detach() * (variance + CANCELLATION * prior)).expand_as(mean)


def _check_outputs(indices: list[int]) -> None:
    if list(indices) not in ([0], [-1]):
        raise ValueError(f"the GP has one output, so the indices must be [0], got {indices}")


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """``...`` inner products of ``... x 1 x n`` rows."""
    return (first * second).sum((-2, -1))


def _same(old: Tensor, new: Tensor) -> bool:
    return old.device == new.device and old.dtype == new.dtype and torch.equal(old, new)


def _compact(tensor: Tensor, event_dims: int) -> Tensor:
    """Undo `Tensor.expand` in all but the last ``event_dims`` dimensions."""
    strides = tensor.stride()[: tensor.dim() - event_dims]
    return tensor[tuple(slice(None) if stride else slice(1) for stride in strides)]


def _join(old: Tensor, new: Tensor) -> Tensor:
    """Concatenate ``... x n x k`` and ``... x q x k`` rows, broadcasting the batch."""
    parts = _compact(old, 2), new.to(old)
    batch = torch.broadcast_shapes(*(part.shape[:-2] for part in parts))
    return torch.cat([part.expand(*batch, -1, -1) for part in parts], -2)
