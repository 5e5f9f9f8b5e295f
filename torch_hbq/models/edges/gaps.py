"""The gaps that points leave inside the sides while they close in on an edge.

A side that looks flat claims to need no points. Yet where there is one edge there may be another,
around a hole or across a corner.
"""

from __future__ import annotations

from functools import cache
from itertools import product

import numpy as np
import torch
from scipy.spatial.distance import cdist

from torch_hbq.models.edges.placement import Placement
from torch_hbq.support.arrays import AnyArray
from torch_hbq.support.sampling import Sampler

__all__ = ["gaps"]

# No gap should be much wider than even points leave: so many per axis, or this share of all.
POINTS_PER_AXIS, SHARE, SLACK = 26, 0.25, 1.1
# The chance that a gap which is too wide hides another region.
CHANCE = 0.01
CANDIDATES, MOST_SPREAD, MOST_SCOUTS, INSET = 1024, 256, 8, 0.01


@cache
def _candidates(dim: int) -> AnyArray:
    corners = list(product((INSET, 1 - INSET), repeat=dim))
    return np.vstack([corners, Sampler(dim, 0, torch.device("cpu")).sobol(CANDIDATES).numpy()])


def _farthest(distances: AnyArray, dim: int, count: int) -> tuple[AnyArray, AnyArray]:
    """Candidates that are each farthest from all before, and those distances."""
    points, picks, radii = _candidates(dim), [], []
    for _ in range(count):
        picks.append(pick := points[distances.argmax()])
        radii.append(distances.max())
        distances = np.minimum(distances, np.linalg.norm(points - pick, axis=1))
    return np.array(picks), np.array(radii)


@cache
def _even_radii(dim: int) -> AnyArray:
    return _farthest(np.full(len(_candidates(dim)), np.inf), dim, MOST_SPREAD + 1)[1]


def gaps(X: AnyArray, volume: float, step: float, rest: float) -> Placement:
    """The variance of what the widest gaps may hide, and points in them.

    Args:
        X: ``n x d`` points in a leaf's unit cube.
        volume: The leaf's share of the domain.
        step: By how much the values of another region may differ.
        rest: The leaf's other variance, with which the points compete.
    """
    (size, dim), even = X.shape, _even_radii(X.shape[1])
    points, radii = _farthest(cdist(_candidates(dim), X).min(1), dim, MOST_SCOUTS)
    least = max(round(POINTS_PER_AXIS * dim * volume), 2**dim)
    wanted = radii > SLACK * even[min(max(least, round(SHARE * size)), MOST_SPREAD)]
    hidden = CHANCE * (step / least) ** 2 * (radii > SLACK * even[least])
    return Placement(float(hidden.sum()), points[wanted], (hidden + rest / MOST_SCOUTS)[wanted])
