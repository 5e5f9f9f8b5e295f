"""Evaluating any GPyTorch kernel or mean densely, and to the precision of float64."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from functools import lru_cache, partial, reduce
from threading import RLock
from typing import Any, TypeVar

import torch
from gpytorch import kernels, settings
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor, nn

from torch_hbq.kernels import ProductKernel
from torch_hbq.kernels.learnt import LearntKernel
from torch_hbq.support.sampling import Sampler

__all__ = [
    "copied",
    "exact_settings",
    "gram",
    "held",
    "made_exact",
    "probe_points",
    "typical_variance",
    "variances",
]

Module = TypeVar("Module", bound=nn.Module)

PROBE_POINTS, DIAGONAL_CHUNK = 8, 256
_OPERATIONS: dict[type, Any] = {kernels.AdditiveKernel: torch.add, kernels.ProductKernel: torch.mul}
# GPyTorch's settings are global, so two threads must not save and restore them in turns.
_SETTINGS_LOCK = RLock()


@contextmanager
def exact_settings(mean_only: bool = False) -> Iterator[None]:
    """GPyTorch's settings for dense, differentiable predictions, for the length of a block."""
    switched_off = (
        settings.debug,  # it warns of predictions at the training points
        settings.detach_test_caches,
        settings.fast_pred_var,
        settings.lazily_evaluate_kernels,
    )
    with _SETTINGS_LOCK, ExitStack() as stack:
        for setting in switched_off:
            stack.enter_context(setting(False))
        stack.enter_context(settings.skip_posterior_variances(mean_only))
        yield


@contextmanager
def held(module: nn.Module) -> Iterator[None]:
    """Keep a module's parameters out of the graphs that are built in this block."""
    free = [p for p in module.parameters() if p.requires_grad and not p.is_inference()]
    for parameter in free:
        parameter.requires_grad_(False)
    try:
        yield
    finally:
        for parameter in free:
            parameter.requires_grad_(True)


@torch.inference_mode(False)
def copied(module: Module, device: torch.device | str) -> Module:
    """An independent copy in float64 and in evaluation mode, which autograd can use."""
    return made_exact(deepcopy(module).to(device)).eval()


def made_exact(module: Module) -> Module:
    """Put a module in float64, and make the kernels in it as exact as that. It is changed."""
    for part in module.modules():
        if not isinstance(part, Kernel) or isinstance(part, ProductKernel):
            continue
        if type(part).covar_dist is Kernel.covar_dist:
            vars(part)["covar_dist"] = _distances
        if operation := _OPERATIONS.get(type(part)):
            vars(part)["forward"] = partial(_combined, operation, part.kernels)
    return module.double()


def _combined(
    operation: Callable[[Tensor, Tensor], Tensor], parts: nn.ModuleList, *args: Any, **kwargs: Any
) -> Tensor:
    """A dense sum or product of kernels. GPyTorch may factorise their matrices, with jitter."""
    return reduce(operation, (to_dense(part(*args, **kwargs)) for part in parts))


def _distances(
    x1: Tensor,
    x2: Tensor,
    diag: bool = False,
    last_dim_is_batch: bool = False,
    square_dist: bool = False,
    **params: Any,
) -> Tensor:
    """`Kernel.covar_dist` from differences. GPyTorch expands the square, and loses 8 digits."""
    if last_dim_is_batch:
        x1, x2 = x1.mT.unsqueeze(-1), x2.mT.unsqueeze(-1)
    if diag:
        distances = torch.linalg.vector_norm(x1 - x2, dim=-1)
    else:
        distances = torch.cdist(x1, x2, compute_mode="donot_use_mm_for_euclid_dist")
    # Kernels work on the result in place, but autograd needs the distances as they are.
    return distances.square() if square_dist else distances.clone()


def gram(kernel: Kernel, first: Tensor, second: Tensor) -> Tensor:
    """``... x p x q`` covariances between ``... x p x d`` and ``... x q x d`` points."""
    if isinstance(kernel, ProductKernel) and kernel.active_dims is None:
        return kernel.gram(first, second)
    with _SETTINGS_LOCK, settings.lazily_evaluate_kernels(False):
        return to_dense(kernel(first, second))


def variances(kernel: Kernel, X: Tensor) -> Tensor:
    """``... x q`` prior variances at ``... x q x d`` points."""
    if isinstance(kernel, ProductKernel) and kernel.active_dims is None:
        return kernel.variance(X)
    # A kernel may ignore ``diag``. GPyTorch then takes the diagonal of its whole matrix.
    return torch.cat([to_dense(kernel(x, diag=True)) for x in X.split(DIAGONAL_CHUNK, -2)], -1)


@lru_cache(maxsize=32)
@torch.inference_mode(False)
def probe_points(dim: int, device: torch.device) -> Tensor:
    """A few fixed points that are spread over the unit cube."""
    return Sampler(dim, 0, device).sobol(PROBE_POINTS).clone()


def typical_variance(kernel: Kernel, like: Tensor) -> Tensor:
    """A kernel's mean variance on the unit cube: the unit of the nugget and of an unknown constant.

    It is 1 for the kernels of the fast engine. ``like`` holds ``... x d`` points.
    """
    if isinstance(kernel, ProductKernel | LearntKernel):
        return like.new_ones(())
    points = probe_points(like.shape[-1], like.device)
    return gram(kernel, points, points).diagonal(dim1=-2, dim2=-1).mean()
