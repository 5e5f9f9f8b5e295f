"""Families that grow a tree of their own."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

from torch import Tensor

from torch_hbq.coordinates.base import Coordinates
from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.families.base import ModelFamily
from torch_hbq.models.leaf import Leaf
from torch_hbq.models.leaf_model import Cut, LeafModel, Setting
from torch_hbq.support.sampling import Sampler

__all__ = ["IGNORED", "Region", "TreeFamily"]

Model = TypeVar("Model", bound=LeafModel)

# The fields of a method that have no part in a family's own tree.
IGNORED = (
    *("kernels", "warps", "mean", "engine", "constant_mean", "root_prior", "child_prior"),
    *("lengthscale_per_axis", "order_per_axis", "search_after", "thinned_search"),
    *("selection", "refinement", "lattice", "calibration", "recombination"),
    *("split_search", "split_test", "max_leaf_size", "revision"),
)


@dataclass(frozen=True, eq=False)
class Region(Generic[Model]):
    """One box to model.

    Attributes:
        box: The box.
        data: The observations in it.
        coordinates: Those of the tree, refitted to all observations.
        previous: The model that this box had, or that of a box around it.
        spent: The share of the budget that is used.
        setting: The run.
    """

    box: Box
    data: Observations
    coordinates: Coordinates
    previous: Model | None
    spent: float
    setting: Setting


class TreeFamily(ModelFamily, Generic[Model]):
    """A family that works in coordinates of its own, and so competes with a whole tree.

    Attributes:
        takes_discrete: Whether its models sum over the cells that `Chart.steps` gives.
    """

    takes_discrete: ClassVar[bool] = False

    def fit(self, leaves: Sequence[Leaf]) -> list[Leaf | None]:
        """It has no model for a leaf of another tree."""
        return [None] * len(leaves)

    # A batch adds this share of the points so far.
    batch_growth: ClassVar[float] = 0.07
    # A box with more points is halved before it is fitted.
    most_points: ClassVar[float] = math.inf
    # What goes wrong if it steps aside from a run in which it has no rival.
    need: ClassVar[str] = "the run may miss a narrow posterior"

    def rivalled(self, setting: Setting) -> bool:
        """Whether the method's kernels are worth fitting beside it."""
        return True

    def coordinates(self, setting: Setting) -> Coordinates:
        """Its coordinates before any data."""
        return Coordinates()

    def design(self, setting: Setting, sampler: Sampler) -> Tensor | None:
        """``n x d`` first points, or None for those of the method's initial design."""
        return None

    def spread(self, setting: Setting, uniform: Tensor) -> Tensor:
        """Where ``q x d`` uniform points go, if a run needs more than any model offers."""
        return uniform

    @abstractmethod
    def fit_regions(self, regions: Sequence[Region[Model]]) -> list[Model]:
        """A model for each region."""

    def needed_cut(self, region: Region[Model]) -> Cut | None:
        """Where a region must be cut, if no single model of the family can hold it."""
        return None

    def promising_cut(self, region: Region[Model]) -> Cut | None:
        """Where a cut may pay, given the region's model. It is kept if it raises the `score`."""
        return None

    def may_move(self, region: Region[Model], cut: Cut) -> bool:
        """Whether a cut may slide. Its models must then have a ``log_predictive``, as a `Leaf`."""
        return False

    def may_join(self, region: Region[Model], cut: Cut, parts: Sequence[Model]) -> bool:
        """Whether one model of a region is worth trying in place of those of its parts."""
        return False

    def score(self, parts: Sequence[Model]) -> float:
        """How good some models are together. By default, minus the log of their variance."""
        unit = max(part.log_scale for part in parts)
        variances = (math.exp(2 * (p.log_scale - unit)) * p.figures.variance for p in parts)
        return -2 * unit - math.log(sum(variances) + 1e-300)
