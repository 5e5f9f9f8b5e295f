"""Reading the data, kernel, mean and noise of an `ExactGP`, and refusing one that is more."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from botorch.models.gpytorch import MultiTaskGPyTorchModel
from gpytorch import kernels, settings
from gpytorch.kernels import Kernel
from gpytorch.likelihoods.noise_models import FixedGaussianNoise, HomoskedasticNoise
from gpytorch.means import Mean
from gpytorch.models import ExactGP
from torch import Tensor

from torch_hbq.kernels import IntegrableKernel, ProductKernel
from torch_hbq.models.gp import LeafGP
from torch_hbq.models.modules import copied, exact_settings, gram, typical_variance
from torch_hbq.models.sample import NUGGET

__all__ = ["GPParts", "check_kernel_limits", "parts_of"]

# Limits that were normalised in float32 may miss the unit interval by this much.
UNIT_SLACK = 1e-6
# A model's prior is compared with its kernel and mean at this many of its points.
COMPARED_POINTS = 16


class GPParts(NamedTuple):
    """A GP with ``m`` outputs in float64, on its transformed inputs and outcomes.

    Attributes:
        inputs: ``n x d`` points.
        targets: ``m x n`` values.
        noise: Their ``m x n`` noise variances.
        kernel: A copy of the kernel. With several outputs it may be a batch of ``m``.
        mean: The same for the mean.
        outputscale: The factor on the kernel.
    """

    inputs: Tensor
    targets: Tensor
    noise: Tensor
    kernel: Kernel
    mean: Mean
    outputscale: float = 1.0


@torch.no_grad()
def parts_of(model: ExactGP) -> GPParts:
    """The parts of a single-task GP in evaluation mode."""
    _check_kind(model)
    (inputs,), outputs = model.train_inputs, getattr(model, "num_outputs", 1)
    if not isinstance(model, LeafGP):
        _check_prior(model, inputs[..., :COMPARED_POINTS, :], outputs)
    inputs = inputs.detach().double().reshape(-1, *inputs.shape[-2:])[0]
    targets, noise = (
        each.detach().to(inputs).expand(outputs, len(inputs))
        for each in (model.train_targets, model.likelihood.noise)
    )
    kernel, mean = (copied(each, inputs.device) for each in (model.covar_module, model.mean_module))
    if not isinstance(model, LeafGP):
        return GPParts(inputs, targets, noise, kernel, mean)
    # A LeafGP keeps its output scale, its nugget and its unknown constant outside its kernel.
    scale, unit = float(model.outputscale), typical_variance(kernel, inputs)
    noise = noise + scale * unit * max(model.nugget - NUGGET, 0)
    if model.offset:
        constant = kernels.ConstantKernel().to(inputs)
        constant.constant = model.offset * unit
        kernel = kernels.AdditiveKernel(kernel, constant)
    return GPParts(inputs, targets, noise, kernel, mean, scale)


def _check_kind(model: ExactGP) -> None:
    name = type(model).__name__
    if model.train_inputs is None or model.train_targets is None or not model.train_targets.numel():
        raise ValueError(f"the {name} has no training data")
    if isinstance(model, MultiTaskGPyTorchModel) or len(model.train_inputs) != 1:
        raise TypeError(f"model must have a single task and one tensor of inputs, unlike {name}")
    for attribute, kind in (("covar_module", Kernel), ("mean_module", Mean)):
        if not isinstance(getattr(model, attribute, None), kind):
            raise TypeError(f"the {name} must have a GPyTorch {kind.__name__} as its {attribute}")
    noise = getattr(model.likelihood, "noise_covar", None)
    if type(noise) not in (HomoskedasticNoise, FixedGaussianNoise):
        raise TypeError(
            "the likelihood must be a single task's, with constant or fixed Gaussian noise; got "
            f"{type(model.likelihood).__name__} with {type(noise).__name__}"
        )


def _check_prior(model: ExactGP, X: Tensor, outputs: int) -> None:
    with exact_settings(), settings.debug(True):  # so that GPyTorch explains a wrong ard_num_dims
        prior = model.forward(X)
        shapes = (
            prior.batch_shape,
            model.train_targets.shape[:-1],
            model.likelihood.noise.shape[:-1],
        )
        if (shape := torch.broadcast_shapes(*shapes)) != ((outputs,) if outputs > 1 else ()):
            raise ValueError(f"model must not be a batch, got shape {tuple(shape)}")
        try:
            mean, covariance = model.mean_module(X), gram(model.covar_module, X, X)
            same = _agree(mean, prior.mean) and _agree(covariance, prior.covariance_matrix)
        except RuntimeError:  # they take other inputs than the model does
            same = False
    if not same:
        raise TypeError(
            f"{type(model).__name__}.forward must be the normal distribution of mean_module(x) and "
            "covar_module(x); move whatever else it does, such as a feature map, into those two"
        )


def _agree(first: Tensor, second: Tensor) -> bool:
    tolerance = torch.finfo(first.dtype).eps ** 0.4
    return bool((first - second).abs().max() <= tolerance * first.abs().max())


def check_kernel_limits(kernel: Kernel, corners: Tensor, axes: Sequence[int] = ()) -> None:
    """Raise if ``2 x d`` corners leave ``[0, 1]`` on an axis whose kernel lives only there.

    Args:
        kernel: The kernel.
        corners: The corners.
        axes: Those that the kernel is called with. By default all.
    """
    axes = axes or range(corners.shape[-1])
    if kernel.active_dims is not None:
        axes = [axes[column] for column in kernel.active_dims.tolist()]
    while isinstance(kernel, kernels.ScaleKernel):  # it skips the active_dims of its base
        kernel = kernel.base_kernel
    if isinstance(kernel, (kernels.AdditiveKernel, kernels.ProductKernel)):
        for part in kernel.kernels:
            check_kernel_limits(part, corners, axes)
    elif isinstance(kernel, ProductKernel):
        for column, axis in enumerate(axes):
            factor, (start, end) = kernel.along(column), corners[:, axis].tolist()
            inside = min(start, end) >= -UNIT_SLACK and max(start, end) <= 1 + UNIT_SLACK
            if not (inside or isinstance(factor, IntegrableKernel)):
                raise ValueError(
                    f"{factor.name} can be integrated only within [0, 1], but on axis {axis} it "
                    f"would see the limits {start:g} and {end:g}; narrow them, or give the model "
                    "a Normalize transform whose bounds hold them"
                )
