"""Summing an evidence over the values of discrete parameters, the most probable first."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from torch_hbq.coordinates.base import Coordinates
from torch_hbq.coordinates.cells import Cells
from torch_hbq.coordinates.observations import Observations
from torch_hbq.support.devices import cumsum
from torch_hbq.support.sampling import Sampler

__all__ = ["Tally", "cells_needed"]

# A likelihood need not be smooth in a discrete parameter, so one value says nothing of the next.
# No estimate is trusted until the values that are left have less than this prior probability,
# and are expected to hold less than this share of the evidence.
MOST_UNSEEN, MOST_LEFT_OUT = 1e-4, 1e-3
# About the prior probability of the values that are too improbable to have cells.
BEYOND_REACH = 1e-15


def cells_needed(cells: Cells, most: int) -> int:
    """How many cells leave `MOST_UNSEEN` of the prior; ``most + 1`` if ``most`` do not."""
    seen = cumsum(cells.log_masses(cells.ranked(most)).exp(), 0)
    return int((seen < 1 - MOST_UNSEEN).sum()) + 1


@dataclass(frozen=True, eq=False)
class Tally(Coordinates):
    """Which cells have been dealt with. Without continuous parameters, one evaluation does that.

    Attributes:
        cells: All cells.
        log_priors: The log prior probabilities of the ``m`` cells that have been dealt with.
        log_evidences: The logarithms of their ``m`` evidences, each given its cell.
        highest: The greatest such logarithm that any cell may have, as far as the data show.
    """

    cells: Cells
    log_priors: Tensor
    log_evidences: Tensor
    highest: float

    @cached_property
    def unseen(self) -> float:
        """The prior probability of the cells that are left."""
        if len(self.log_priors) == self.cells.count:
            return BEYOND_REACH
        return max(1 - float(self.log_priors.exp().sum()), BEYOND_REACH)

    @cached_property
    def lift(self) -> float:
        """By what factor a cell's share of the evidence may exceed its prior probability."""
        total = float((self.log_priors + self.log_evidences).logsumexp(0))
        return math.exp(min(self.highest - total, 50)) if total > -math.inf else math.exp(50)

    @property
    def left_out(self) -> float:
        return min(self.unseen * self.lift, 1.0)

    @property
    def concern(self) -> str | None:
        if self.unseen <= MOST_UNSEEN and self.left_out < MOST_LEFT_OUT:
            return None
        if len(self.log_priors) == self.cells.count:
            return (
                "the likelihood is zero at all points, or its mass lies far out in a tail of a "
                "discrete prior; widen the priors"
            )
        return (
            f"only {len(self.log_priors)} values of the discrete parameters have been summed, and "
            "others may hold mass; raise the budget, or sum over them in the likelihood"
        )

    def refitted(self, data: Observations) -> Tally:
        indices, places = self.cells.locate(data.X).unique(dim=0, return_inverse=True)
        logs = data.Y.detach() - self.cells.log_weight(data.X)
        best = logs.new_empty(len(indices)).scatter_reduce(
            0, places, logs, "amax", include_self=False
        )
        return replace(
            self,
            log_priors=self.cells.log_masses(indices),
            log_evidences=best,
            highest=float(best.max()),
        )

    def propose(
        self, sampler: Sampler, wanted: int | None, fresh: Callable[[Tensor], Tensor]
    ) -> Tensor | None:
        known = len(self.log_priors)
        count = wanted or known // 4 + 1
        return fresh(self.cells.likeliest(known + count))[:count]
