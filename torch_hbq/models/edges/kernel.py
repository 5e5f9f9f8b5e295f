"""The kernel of a GP whose regions are independent of each other."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_hbq.kernels import ProductKernel
from torch_hbq.kernels.learnt import CHUNK_ENTRIES, LearntKernel
from torch_hbq.models.edges.boundary import Boundary
from torch_hbq.models.edges.surface import Surface

__all__ = ["Block", "EdgeKernel"]


class Block(NamedTuple):
    """One region's kernel, the factor on it, and the variance of an unknown constant there."""

    kernel: ProductKernel | LearntKernel
    scale: float
    offset: float


class EdgeKernel(LearntKernel):
    """Points in one region have that region's covariance, and points in two have none.

    Args:
        boundary: The regions.
        blocks: Their kernels.
        strays: ``s x (d + 1)`` evaluated points whose values belong to another region than the
            boundary says, each with its label. They lie within its uncertainty.
    """

    def __init__(self, boundary: Boundary, blocks: Sequence[Block], strays: Tensor) -> None:
        super().__init__()
        self.boundary = boundary
        self.blocks = tuple(blocks)
        self.sides = nn.ModuleList(block.kernel for block in blocks).requires_grad_(False)
        self.strays: Tensor
        self.register_buffer("strays", strays)

    @property
    def name(self) -> str:
        names = (side.name if scale else "flat" for side, scale, _ in self.blocks)
        return f"Edge({' | '.join(names)})"

    @property
    def levels(self) -> Sequence[Surface]:
        return self.boundary.levels

    def detailed(self, X: Tensor) -> Tensor:
        # Points also crowd along an edge, so only those on a side with features count.
        learnt = X.new_tensor([isinstance(side, LearntKernel) for side in self.sides]).bool()
        return X[learnt[self.embed(X)[:, -1].long()]]

    def embed(self, X: Tensor) -> Tensor:
        flat = X.detach().reshape(-1, X.shape[-1])
        labels = flat.new_tensor(self.boundary.regions(flat.cpu().numpy()))
        if len(self.strays):
            distances, rows = torch.cdist(flat, self.strays[:, :-1], p=1).min(1)
            labels = labels.where(distances > 1e-14, self.strays[rows, -1])
        return torch.cat([X, labels.view(*X.shape[:-1], 1)], -1)

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        if first.dim() == second.dim() == 2:  # each block is computed only for its own points
            total = first.new_zeros(len(first), len(second))
            for label, block in enumerate(self.blocks):
                rows, columns = (_members(points, label) for points in (first, second))
                if len(rows) and len(columns):
                    total[rows[:, None], columns] = _gram(block, first[rows], second[columns])
            return total
        left, right = first[..., -1].unsqueeze(-1), second[..., -1].unsqueeze(-2)
        parts = (
            _gram(block, first, second) * ((left == label) & (right == label))
            for label, block in enumerate(self.blocks)
        )
        return torch.stack(list(parts)).sum(0)

    def diagonal(self, points: Tensor) -> Tensor:
        parts = [
            (scale * kernel.variance(points[..., :-1]) + offset) * (points[..., -1] == label)
            for label, (kernel, scale, offset) in enumerate(self.blocks)
        ]
        return torch.stack(parts).sum(0)

    def expand(self, nodes: Tensor, points: Tensor, coefficients: Tensor) -> Tensor:
        total = nodes.new_zeros(len(nodes))
        for label, (kernel, scale, offset) in enumerate(self.blocks):
            rows, columns = _members(nodes, label), _members(points, label)
            X, own = points[columns, :-1], coefficients[columns]
            total[rows] = offset * own.sum()
            if scale and len(rows):
                chunks = nodes[rows, :-1].split(4 * CHUNK_ENTRIES // len(X) + 1)
                total[rows] += scale * torch.cat([kernel.gram(each, X) @ own for each in chunks])
        return total


def _members(points: Tensor, label: int) -> Tensor:
    return (points[:, -1] == label).nonzero().squeeze(1)


def _gram(block: Block, first: Tensor, second: Tensor) -> Tensor:
    if not block.scale:
        return block.offset + 0 * (first[..., :1] + second[..., :1].mT)
    return block.scale * block.kernel.gram(first[..., :-1], second[..., :-1]) + block.offset
