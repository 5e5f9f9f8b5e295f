"""Whether to split."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch_hbq.models.fit_problem import Fit
from torch_hbq.support.validation import check_count, check_number

__all__ = ["BIC", "Split", "SplitTest"]


@dataclass(frozen=True)
class Split:
    """One model of a box, against the models of its parts.

    Attributes:
        parent: The single model.
        children: The parts' models: two, or more when a whole subtree is judged.
    """

    parent: Fit
    children: tuple[Fit, ...]

    @property
    def gain(self) -> float:
        """The log likelihood of the parts over that of the single model.

        Points on a cut count in both parts. The single model is credited with as many, or the
        gain would depend on the units of the integrand.
        """
        counted = sum(child.size for child in self.children) / self.parent.size
        parts = sum(child.log_likelihood for child in self.children)
        return parts - counted * self.parent.log_likelihood


class SplitTest(ABC):
    """Decides between one model and several."""

    @abstractmethod
    def margin(self, split: Split) -> float:
        """By how much the parts are better. The split is accepted if this is positive."""

    def least_size(self, dim: int) -> int:
        """The fewest points that a child may have."""
        return 5**dim

    def allows(self, num_splits: int) -> bool:
        """Whether a tree with this many splits may get another."""
        return True


@dataclass(frozen=True)
class BIC(SplitTest):
    """The Bayesian information criterion. Each cut adds a child's parameters and its position.

    Attributes:
        penalty: A multiplier of the criterion's penalty.
        min_child_size: The fewest points in a child. None takes ``5^d``.
        max_splits: A cap on the splits in the tree.
        per_axis: How many more points a child needs for each axis.
        face_penalty: A further multiplier above one dimension, where a cut opens a whole face that
            both children must cover with points.
    """

    penalty: float = 1.0
    min_child_size: int | None = None
    max_splits: int | None = None
    per_axis: int = 0
    face_penalty: float = 1.0

    def __post_init__(self) -> None:
        check_number("penalty", self.penalty, least=0)
        check_number("face_penalty", self.face_penalty, least=0)
        if self.min_child_size is not None:
            check_count("min_child_size", self.min_child_size, least=2)
        check_count("per_axis", self.per_axis, least=0)
        if self.max_splits is not None:
            check_count("max_splits", self.max_splits, least=0)

    def margin(self, split: Split) -> float:
        added = (len(split.children) - 1) * (split.parent.num_parameters + 1)
        penalty = self.penalty * (self.face_penalty if split.parent.box.dim > 1 else 1)
        return split.gain - penalty * added / 2 * math.log(split.parent.size)

    def least_size(self, dim: int) -> int:
        return (self.min_child_size or super().least_size(dim)) + self.per_axis * dim

    def allows(self, num_splits: int) -> bool:
        return self.max_splits is None or num_splits < self.max_splits
