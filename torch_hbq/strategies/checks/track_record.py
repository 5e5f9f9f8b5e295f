"""Holding a run's error bars to its own past."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

from torch_hbq.strategies.calibration import Calibration, Doubt, Memo, Source
from torch_hbq.support.validation import check_count
from torch_hbq.tree import Tree

__all__ = ["TrackRecord"]

# One estimate that was far off, say before a peak was found, counts as ten deviations at most.
LARGEST_SQUARED_SCORE = 100.0


@dataclass(frozen=True)
class TrackRecord(Calibration):
    """Widens the error bar by as much as earlier ones have turned out to be too narrow.

    Each earlier estimate should lie within about one of its own standard deviations of today's,
    which is better. If the mean of these squared scores is above 1, it multiplies the variance.
    This is the only check of the integral itself, so it also finds errors that add up across the
    box.

    Attributes:
        updates: How many earlier updates it remembers.
    """

    reads: ClassVar[Source] = "history"
    updates: int = 8

    def __post_init__(self) -> None:
        check_count("updates", self.updates)

    def review(self, tree: Tree, memo: Memo) -> list[Doubt]:
        mean = float(tree.estimate()[0])
        past = [claim for claim in tree.claims if claim.size < len(tree.data)][-self.updates :]
        scores = []
        for claim in past:
            factor = math.exp(min(claim.log_scale - tree.log_scale, 0.0))
            error, std = abs(mean - factor * claim.mean), factor * claim.std
            within = error < math.sqrt(LARGEST_SQUARED_SCORE) * std
            scores.append((error / std) ** 2 if within else LARGEST_SQUARED_SCORE)
        inflation = max(1.0, sum(scores) / max(len(scores), 1))
        reason = "earlier estimates have turned out to lie outside their error bars"
        return [Doubt(node, inflation, reason=reason) for node in tree.leaves()]
