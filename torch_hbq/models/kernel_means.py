"""Integrals of any kernel and mean over boxes: in closed form where there is one, else by rule."""

from __future__ import annotations

import math
from functools import lru_cache

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean, LinearMean, Mean, ZeroMean
from scipy.special import roots_legendre
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.kernels.embeddings import closed_form
from torch_hbq.kernels.embeddings.embedding import Factor
from torch_hbq.models.modules import gram, held
from torch_hbq.support.sampling import Sampler

__all__ = [
    "MAX_DENSE_GRID_DIM",
    "box_covariances",
    "box_rule",
    "embedding_of",
    "gauss_legendre",
    "is_affine",
    "rule_size",
    "sobol_rule",
]

# Above this dimension, a grid whose nodes must be visited one by one has too few per axis.
MAX_DENSE_GRID_DIM = 5
# The variance of a rule costs the square of its nodes. It needs several in each gap of the data.
LEAST_NODES, NODES_PER_POINT = 400, 4


@lru_cache(maxsize=256)
def gauss_legendre(order: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The nodes and weights of the Gauss-Legendre rule on ``[0, 1]``."""
    nodes, weights = roots_legendre(order)
    return torch.as_tensor((nodes + 1) / 2, device=device), torch.as_tensor(
        weights / 2, device=device
    )


def embedding_of(kernel: Kernel, dim: int) -> Factor | None:
    """A kernel's integrals in closed form, if we or the kernel itself have them."""
    if hasattr(kernel, "mean_embedding") and kernel.active_dims is None:
        return kernel
    return closed_form(kernel, dim)


def is_affine(mean: object) -> bool:
    """Whether a prior mean's average over a box is its value at the centre."""
    return not isinstance(mean, Mean) or getattr(
        mean, "affine", type(mean) in (ZeroMean, ConstantMean, LinearMean)
    )


def rule_size(count: int) -> int:
    """How many nodes stand in for the integral in the variance of a GP with ``count`` points."""
    return max(LEAST_NODES, NODES_PER_POINT * count)


def box_rule(box: Box, size: int) -> tuple[Tensor, Tensor]:
    """At least ``size`` nodes (``... x m x d``) in each box, and their ``... x m`` weights."""
    dim, device = box.dim, box.lower.device
    if dim > MAX_DENSE_GRID_DIM:
        return sobol_rule(box, size)
    rule = gauss_legendre(math.ceil(size ** (1 / dim)), device)
    nodes, factors = (torch.cartesian_prod(*[each] * dim).view(-1, dim) for each in rule)
    return box.from_unit(nodes), box.volume.unsqueeze(-1) * factors.prod(-1)


def sobol_rule(box: Box, size: int) -> tuple[Tensor, Tensor]:
    """`box_rule` with fixed Sobol nodes."""
    nodes = Sampler(box.dim, size, box.lower.device).scrambled(1 << (size - 1).bit_length())
    return box.from_unit(nodes), box.volume.unsqueeze(-1) * nodes.new_ones(len(nodes)) / len(nodes)


def box_covariances(kernel: Kernel, boxes: Box) -> Tensor:
    """The ``m x m`` prior covariances of the integrals over ``m`` boxes."""
    with held(kernel):
        if (embedding := embedding_of(kernel, boxes.dim)) is not None:
            across = Box(boxes.lower.unsqueeze(1), boxes.upper.unsqueeze(1))
            return embedding.box_covariance(across, boxes)
        nodes, weights = box_rule(boxes, LEAST_NODES)
        matrix = torch.block_diag(*weights)
        return matrix @ gram(kernel, nodes.flatten(0, 1), nodes.flatten(0, 1)) @ matrix.T
