"""Differentiating at once, so that a large graph can be freed and a linear one kept."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_hbq.support.autodiff import is_tracked, untracked

__all__ = ["displacement", "is_tracked", "linearised", "value_and_jacobian"]


def displacement(tensor: Tensor) -> Tensor:
    """Zeros with the gradient of ``tensor``, or with none where it is infinite."""
    finite = tensor.where(tensor.isfinite(), 0.0)
    return finite - finite.detach()


@untracked()
@torch.enable_grad()
def value_and_jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """A function's few outputs (``k``) and their derivatives (``x.shape x k``), without a graph."""
    probe = x.detach().requires_grad_()
    outputs = function(probe)
    slopes = [torch.autograd.grad(each, probe, retain_graph=True)[0] for each in outputs]
    return outputs.detach(), torch.stack(slopes, -1)


def linearised(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """``function(x)``, with the graph of its tangent in ``x``."""
    outputs, slopes = value_and_jacobian(function, x)
    return outputs + displacement(x).flatten() @ slopes.flatten(0, -2)
