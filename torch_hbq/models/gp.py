"""The exact GP of one leaf, as a GPyTorch and BoTorch model."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from copy import deepcopy
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import OptimizationWarning
from botorch.models.gpytorch import GPyTorchModel
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ExactGP
from linear_operator import to_linear_operator
from torch import Tensor, nn

from torch_hbq.coordinates.box import Box
from torch_hbq.models.botorch_support import (
    ExactNormal,
    Fantasies,
    check_values,
    noise_variances,
    transformed,
)
from torch_hbq.models.exact_batch import kernel_of
from torch_hbq.models.exact_gp import DenseGP, compact
from torch_hbq.models.kernel_means import box_rule, embedding_of, is_affine, rule_size
from torch_hbq.models.modules import copied, gram, held, typical_variance
from torch_hbq.models.process import CANCELLATION, Process
from torch_hbq.models.template import is_restricted, scale_kernels

__all__ = ["LeafGP", "gp_of"]

# The rule for the mean of a numerical integral has this many times the nodes of its variance's.
FINER = 4


class LeafGP(DenseGP, GPyTorchModel, Fantasies):
    """An exact GP with any kernel and mean, and the posterior of its integral.

    It is a GPyTorch `ExactGP` and a BoTorch model. `posterior` and `integral` use a dense float64
    Cholesky factor with a relative nugget, whatever GPyTorch's global settings are. They are
    differentiable in their argument and in the data, and hold the hyperparameters fixed. Every
    prediction uses the current data and hyperparameters, however they were set.

    Args:
        train_X: ``n x d`` points.
        train_Y: ``n`` or ``n x 1`` values.
        kernel: Any GPyTorch kernel. The GP keeps this object, and puts it in float64.
        outputscale: The factor on the kernel. None takes the most likely one.
        mean: The prior mean: a number, or any GPyTorch mean.
        uncertain_mean: Whether to add an unknown constant with the kernel's prior variance.
        noise_ratio: ``n`` noise variances over the output scale; None for exact values.
        nugget: Added to the diagonal of the correlation matrix, and raised if that is singular.
        least_outputscale: A lower limit for the most likely output scale.
    """

    _num_outputs = 1

    @property
    def noise(self) -> Tensor:
        """The noise variance expected of a new value: the mean of the known ones."""
        return self.likelihood.noise.mean(-1)

    def _check_axes(self, name: str, points: Tensor) -> None:
        if points.shape[-1] != (dim := self.train_inputs[0].shape[-1]):
            raise ValueError(f"{name} has {points.shape[-1]} axes, but the GP has {dim}")

    def _copy(self) -> Self:
        """A copy with its own hyperparameters. It shares the data, which may have a graph."""
        return deepcopy(self, {id(each): each for each in self._data})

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
        with held(self):
            normal = self._predict(X)
            least = self.outputscale * self.nugget * typical_variance(self.covar_module, X.double())
        mean, covariance = normal.mean, normal.lazy_covariance_matrix.to_dense()
        # Round-off can take a variance below zero, so the nugget goes on top of that shortfall.
        shortfall = (-covariance.diagonal(dim1=-2, dim2=-1)).clamp_min(0)
        covariance = (covariance + covariance.mT) / 2 + (shortfall + least).diag_embed()
        if observation_noise is not False:
            given = observation_noise if isinstance(observation_noise, Tensor) else None
            covariance = covariance + self._new_noise(given, X.shape[-2])[..., 0].diag_embed()
        batch = torch.broadcast_shapes(mean.shape[:-1], covariance.shape[:-2])
        normal = ExactNormal(
            mean.expand(*batch, -1), to_linear_operator(covariance.expand(*batch, -1, -1))
        )
        return transformed(GPyTorchPosterior(normal), posterior_transform, X)

    def integral(self, box: Box) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of the integral over ``box``, in the batch shape.

        If the kernel or the mean has no closed form, a quadrature rule stands in for the integral,
        and the variance includes its squared difference from a finer rule.
        """
        self._check_axes("the box", box.lower)
        box, kernel, X = (
            Box(box.lower.double(), box.upper.double()),
            self.covar_module,
            self._points,
        )
        with held(self):
            if (embedding := embedding_of(kernel, box.dim)) and is_affine(self.mean_module):
                cross, prior = embedding.mean_embedding(X, box), embedding.box_covariance(box, box)
                centre = (box.lower + box.upper).unsqueeze(-2) / 2
                return self._integral(
                    box, box.volume * self.mean_module(centre)[..., 0], prior, cross
                )
            nodes, weights = box_rule(box, size := rule_size(X.shape[-2]))
            cross, smoothed = (
                (gram(kernel, x, nodes) * weights.unsqueeze(-2)).sum(-1) for x in (X, nodes)
            )
            prior_mean, prior = (
                (weights * each).sum(-1) for each in (self.mean_module(nodes), smoothed)
            )
            coarse, variance = self._integral(box, prior_mean, prior, cross)
            nodes, weights = box_rule(box, FINER * size)
            mean = (weights * self._predict(nodes, mean_only=True).mean).sum(-1)
            return mean, variance + (mean - coarse).square()

    def _integral(
        self, box: Box, mean: Tensor, prior: Tensor, cross: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`integral` from its prior mean, and the kernel's integrals in both and one argument."""
        unit, volume = typical_variance(self.covar_module, self._points), box.volume
        prior = prior + unit * self.offset * volume.square()
        cross = cross + unit * self.offset * volume.unsqueeze(-1)
        mean, variance, weights = self._functional(mean, prior, cross)
        # No amount of data removes the variance that round-off and the nugget cause.
        floor = self.outputscale * unit * self.nugget * weights.square().sum(-1)
        variance = variance.maximum(floor) + self.outputscale * CANCELLATION * prior
        return mean, variance.expand_as(mean)


def gp_of(process: Process) -> LeafGP:
    """A conditioned process as a `LeafGP` that shares no kernel or mean with it."""
    assert process.outputscale is not None
    kernel, mean, X, ratio = kernel_of(process), process.mean, process.X, process.noise_ratio
    outputscale = process.outputscale / typical_variance(kernel, X).item()
    # A kernel with output scales of its own takes the factor into them, where a user looks for it.
    parts = scale_kernels(kernel)
    if parts and not any(is_restricted(kernel, part) for part in parts):
        for part in parts:
            part.outputscale = outputscale * part.outputscale.detach()
        outputscale = 1.0
    gp = LeafGP(
        X,
        process.targets,
        kernel,
        outputscale=outputscale,
        mean=copied(mean, X.device) if isinstance(mean, nn.Module) else mean,
        noise_ratio=None if ratio is None else ratio * (process.outputscale / outputscale),
        nugget=process.nugget,
    )
    gp.offset = process.offset
    gp.raw_outputscale.requires_grad_(not parts)
    return gp


def _check_outputs(indices: list[int]) -> None:
    if list(indices) not in ([0], [-1]):
        raise ValueError(f"the GP has one output, so the indices must be [0], got {indices}")


def _join(old: Tensor, new: Tensor) -> Tensor:
    """Concatenate ``... x n x k`` and ``... x q x k`` rows, broadcasting the batch."""
    parts = compact(old, 2), new.to(old)
    batch = torch.broadcast_shapes(*(part.shape[:-2] for part in parts))
    return torch.cat([part.expand(*batch, -1, -1) for part in parts], -2)
