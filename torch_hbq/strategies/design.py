"""Initial designs: the points evaluated before there is a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hbq.support.sampling import Sampler
from torch_hbq.support.validation import check_count

__all__ = ["GridDesign", "InitialDesign", "SobolDesign"]


class InitialDesign(ABC):
    """Chooses the first points."""

    @abstractmethod
    def points(self, sampler: Sampler, budget: int) -> Tensor:
        """At most ``budget`` points strictly inside the unit cube of ``sampler.dim`` axes."""


@dataclass(frozen=True)
class SobolDesign(InitialDesign):
    """The start of the run's scrambled Sobol sequence.

    Attributes:
        size: The number of points. None takes ``5^d``.
        per_axis: How many more there are for each axis.
    """

    size: int | None = None
    per_axis: int = 0

    def __post_init__(self) -> None:
        if self.size is not None:
            check_count("size", self.size)
        check_count("per_axis", self.per_axis, least=0)

    def points(self, sampler: Sampler, budget: int) -> Tensor:
        return sampler.sobol(
            min((self.size or 5**sampler.dim) + self.per_axis * sampler.dim, budget)
        )


@dataclass(frozen=True)
class GridDesign(InitialDesign):
    """An equally spaced grid that leaves out the boundary.

    Attributes:
        per_axis: The number of points on each axis; fewer if the budget demands it.
    """

    per_axis: int = 5

    def __post_init__(self) -> None:
        check_count("per_axis", self.per_axis)

    def points(self, sampler: Sampler, budget: int) -> Tensor:
        count = min(self.per_axis, int(budget ** (1 / sampler.dim) + 1e-9))
        axis = torch.arange(1, count + 1, dtype=torch.float64, device=sampler.device) / (count + 1)
        return torch.cartesian_prod(*[axis] * sampler.dim).reshape(-1, sampler.dim)
