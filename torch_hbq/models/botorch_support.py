"""What `LeafGP` and `TreeModel` share as BoTorch models: exact variances, noise and fantasies."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import FantasizeMixin
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import MCSampler
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

from torch_hbq.support.validation import check_instance

__all__ = [
    "ExactMultitaskNormal",
    "ExactNormal",
    "Fantasies",
    "check_values",
    "noise_variances",
    "transformed",
]


class ExactNormal(MultivariateNormal):
    """GPyTorch's multivariate normal, without its absolute lower limit on variances."""

    @property
    def variance(self) -> Tensor:
        """The diagonal of the covariance matrix."""
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2)
        return diagonal.clamp_min(0).expand(self._batch_shape + self._event_shape)


class ExactMultitaskNormal(MultitaskMultivariateNormal, ExactNormal):
    """The same for several outputs: GPyTorch's class reshapes the variances of `ExactNormal`."""


def transformed(posterior: Posterior, transform: PosteriorTransform | None, X: Tensor) -> Posterior:
    """Apply a posterior transform, and keep the result's variances exact.

    BoTorch's transforms build plain GPyTorch normals, which round a variance up to 1e-10.
    """
    if transform is None:
        return posterior
    result = transform(posterior=posterior, X=X)
    if type(result) is not GPyTorchPosterior:
        return result
    normal = result.distribution
    if type(normal) is MultivariateNormal:
        return GPyTorchPosterior(ExactNormal(normal.mean, normal.lazy_covariance_matrix))
    if type(normal) is MultitaskMultivariateNormal:
        covariance, interleaved = normal.lazy_covariance_matrix, normal._interleaved
        return GPyTorchPosterior(
            ExactMultitaskNormal(normal.mean, covariance, interleaved=interleaved)
        )
    return result


def check_values(Y: Tensor, count: int, outputs: int) -> None:
    """Raise unless ``Y`` holds ``... x count x outputs`` finite values."""
    check_instance("Y", Y, Tensor)
    if Y.shape[-2:] != (count, outputs):
        raise ValueError(f"Y must have shape (..., {count}, {outputs}), got {tuple(Y.shape)}")
    if not Y.isfinite().all():
        raise ValueError("Y must be finite")


def noise_variances(noise: Tensor, count: int, outputs: int) -> Tensor:
    """``... x count x outputs`` variances in float64. A single row holds for every point."""
    check_instance("the noise", noise, Tensor)
    if noise.dim() < 2 or noise.shape[-2] not in (1, count) or noise.shape[-1] != outputs:
        raise ValueError(
            f"the noise must have shape (..., {count}, {outputs}), got {tuple(noise.shape)}"
        )
    if not (noise >= 0).all():
        raise ValueError("the noise must be a variance that is not negative")
    return noise.double().expand(*noise.shape[:-2], count, outputs)


class Fantasies(FantasizeMixin):
    """BoTorch's `fantasize` for a model that knows its own noise, with or without a likelihood."""

    posterior: Callable[..., Any]  # the base class declares a narrower signature than `Model`

    def fantasize(
        self,
        X: Tensor,
        sampler: MCSampler,
        observation_noise: Tensor | None = None,
        *,
        propagate_grads: bool = False,
        **kwargs: Any,
    ) -> Self:
        """A batch of models, each conditioned on one draw of the values at new points.

        Args:
            X: ``... x q x d`` points.
            sampler: Draws the values. Its sample shape goes in front of the batch shape.
            observation_noise: ``... x q x m`` noise variances. By default the model's own.
            propagate_grads: BoTorch's request for gradients in the points of earlier fantasies.
                These models always have them.
            **kwargs: Passed to ``condition_on_observations``.
        """
        check_instance("observation_noise", observation_noise, Tensor, optional=True)
        if observation_noise is not None:
            kwargs["noise"] = observation_noise
        noise = True if observation_noise is None else observation_noise
        posterior = self.posterior(X, observation_noise=noise)
        if X.shape[-2]:
            Y = sampler(posterior)
        else:
            Y = posterior.mean.expand(torch.Size(sampler.sample_shape) + posterior.mean.shape)
        return self.condition_on_observations(X, Y, **kwargs)
