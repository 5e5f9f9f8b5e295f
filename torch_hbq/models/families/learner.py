"""Families that search a leaf for some structure now and then, and follow what they have found."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

from torch import Tensor

from torch_hbq.models.families.base import ModelFamily
from torch_hbq.models.leaf import Leaf
from torch_hbq.models.leaf_model import Setting
from torch_hbq.warps import Identity

__all__ = ["Learner", "Memory", "left_out_errors", "misfit"]

Lead = TypeVar("Lead")

# Above this dimension, the surrogate's own integral is too rough to be worth the search.
MOST_AXES = 5
# If another family's model has less than this share of the plain GP's errors, nothing is sought.
EXPLAINED = 0.02


@dataclass(frozen=True, eq=False)
class Memory(Generic[Lead]):
    """What a family knows of a box.

    Attributes:
        lead: What it found, if that made a winning model.
        searched_at: The number of points at its last search.
        failures: How many searches in a row have found nothing better.
    """

    lead: Lead | None = None
    searched_at: int = 0
    failures: int = 0


def left_out_errors(leaf: Leaf) -> Tensor:
    """The sizes of the ``n`` errors of predicting each value from the others, without the warp."""
    targets, inverse = leaf.process.targets, leaf.warp.inverse
    return (inverse(targets) - inverse(targets - leaf.leave_one_out[0])).abs()


def misfit(leaf: Leaf) -> float:
    """The mean of those errors, over the mean distance of the values from their own mean."""
    values = leaf.data.values.linear
    return float(left_out_errors(leaf).mean() / (values - values.mean()).abs().mean())


class Learner(ModelFamily, Generic[Lead]):
    """A search is costly, so it is repeated only when the data have grown. Following is cheap.

    Attributes:
        least_points: How many points per axis a search needs.
        search_after: By what factor the data must grow before another.
        back_off: By what factor each search in vain lengthens that wait.
    """

    least_points: ClassVar[int]
    search_after: ClassVar[float]
    back_off: ClassVar[float]

    def applies(self, setting: Setting) -> bool:
        return not setting.logarithmic and 1 < len(setting.chart.steps) <= MOST_AXES

    def fit(self, leaves: Sequence[Leaf]) -> list[Leaf | None]:
        return [self.follow(leaf, None, None, search=True)[0] for leaf in leaves]

    def follow(
        self, leaf: Leaf, memory: Memory[Lead] | None, holder: Leaf | None, search: bool
    ) -> tuple[Leaf | None, Memory[Lead]]:
        """A model of a leaf's box and data, or None, and the new memory of that box.

        Args:
            leaf: The best GP of the method's kernels.
            memory: That of the box, or of the one that it is a part of.
            holder: The rival that held the box before the latest values, if any.
            search: Whether a search is allowed.
        """
        memory, size = memory or Memory(), len(leaf)
        plain = leaf.data.noise is None and Identity() in leaf.fit.problem.sample.warps
        if not plain or size < self.least_points * leaf.box.dim:
            return None, Memory()
        found = None if memory.lead is None else self.tracked(leaf, memory.lead)
        found = found if self._lead_by(found, leaf) > 0 else None
        # A part of a box has fewer points than the box had.
        searched_at, failures = min(memory.searched_at, size), memory.failures
        due = size >= self.search_after * self.back_off**failures * searched_at
        due |= memory.lead is not None and not found  # it may have been near the truth
        if search and due and self.worth_searching(found[0] if found else leaf):
            if found or holder is None or misfit(holder) > EXPLAINED * misfit(leaf) or memory.lead:
                other = self.searched(leaf, found and found[1])
                better = self._lead_by(other, leaf) > max(self._lead_by(found, leaf), 0)
                found, failures = (other, 0) if better else (found, failures + 1)
            searched_at = size
        model, lead = found or (None, None)
        return model, Memory(lead, searched_at, failures)

    def _lead_by(self, found: tuple[Leaf, Lead] | None, leaf: Leaf) -> float:
        return -math.inf if found is None else self.margin(found[0], leaf)

    @abstractmethod
    def worth_searching(self, model: Leaf) -> bool:
        """Whether the best model so far leaves room for something to be found."""

    @abstractmethod
    def searched(self, leaf: Leaf, lead: Lead | None) -> tuple[Leaf, Lead] | None:
        """The best model that a search finds, which may build on an up-to-date lead."""

    @abstractmethod
    def tracked(self, leaf: Leaf, lead: Lead) -> tuple[Leaf, Lead] | None:
        """The model that an earlier lead gives for new data, or for a part of its box."""
