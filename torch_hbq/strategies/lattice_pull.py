"""Moving early points onto Gauss nodes, for a `GaussLattice` with a ``pull``."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_hbq.tree import Tree

__all__ = ["pulled", "reserved_size"]

# Points are pulled to a lattice of this share of the budget, as some will not come close to it.
RESERVED = 0.88
# That lattice needs this order on each axis. A coarser one would move them too far.
LEAST_ORDER = 16


def reserved_size(dim: int, budget: int) -> int:
    """The size of the lattice to which points are pulled, or 0 if there is none."""
    size = int(RESERVED * budget)
    return size if dim > 1 and 2 * size >= LEAST_ORDER**dim else 0


def pulled(tree: Tree, points: Tensor, nodes: Tensor, pull: float) -> Tensor:
    """``q x d`` points, with those near a node moved onto it."""
    leaves = tree.leaves()
    known = torch.cat([node.box.from_unit(node.leaf.process.X) for node in leaves])
    room = torch.cdist(points, torch.cat([points, known])).fill_diagonal_(math.inf).amin(1)
    distances = torch.cdist(points, nodes)
    move, nearest = distances.min(1)
    # A node goes to the point nearest to it, and a probe is of use only where it is.
    moves = (move < pull * room) & (move == distances.amin(0)[nearest])
    if probes := [probe.point for node in leaves for probe in node.probes]:
        moves &= torch.cdist(points, torch.stack(probes), p=math.inf).amin(1) > 0
    return nodes[nearest].where(moves.unsqueeze(1), points)
