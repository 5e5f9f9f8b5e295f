"""Points that look for what no model can foresee."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_hbq.strategies.context import Context

__all__ = ["emptiest"]

# Candidates for the emptiest places: this many, and some more for each that is wanted.
SCOUT_CANDIDATES, CANDIDATES_PER_SCOUT = 128, 4


def emptiest(X: Tensor, count: int, context: Context) -> Tensor:
    """``count x d`` points, each as far as possible from ``X`` and from those before it."""
    candidates = context.sampler.shifted(SCOUT_CANDIDATES + CANDIDATES_PER_SCOUT * count)
    distances = torch.cat([torch.cdist(part, X).amin(1) for part in candidates.split(256)])
    # Half of the ball around a point on the boundary lies outside.
    distances = distances.minimum(2 * candidates.minimum(1 - candidates).amin(1) + distances / 2)
    picks = []
    for _ in range(count):
        picks.append(candidates[distances.argmax()])
        distances = distances.minimum((candidates - picks[-1]).norm(dim=1))
    return torch.stack(picks)
