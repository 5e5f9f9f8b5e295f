"""The family of polynomials: where it takes part, where it starts, and where it wants cuts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torch_hbq.coordinates.marginals import AxisLaws, unit_of
from torch_hbq.coordinates.reach import USUAL_REACH, Reach
from torch_hbq.models.families import Region, TreeFamily
from torch_hbq.models.families.tree_family import IGNORED
from torch_hbq.models.leaf_model import Cut, Setting
from torch_hbq.models.polynomial.cuts import threshold_cut
from torch_hbq.models.polynomial.fitter import fit_region, reach_of
from torch_hbq.models.polynomial.leaf import PolynomialLeaf
from torch_hbq.support.sampling import Sampler

__all__ = ["Polynomials"]

# Up to this many uniform axes, the method's kernels do better alone.
FEW_AXES = 5
# They grow a tree beside this one on a box of up to so many axes, and under a distribution of up to
# so many. They model the integrand times the density, which soon becomes too narrow for them.
MOST_RIVALLED_IN_BOX, MOST_RIVALLED_UNDER_LAW = 20, 2
# A leaf with more points is halved.
MOST_POINTS = 2048
# Parts must gain this multiple of log n, for each axis and the cut. Each fits its own parameters.
PENALTY = 1.0


@dataclass(frozen=True)
class Polynomials(TreeFamily[PolynomialLeaf]):
    """Models the integrand itself, by polynomials that are orthonormal under its inputs' laws.

    The fit finds which inputs and interactions matter. It applies to `torch_hbq.expectation`, and
    to `torch_hbq.integrate` over a finite box of more than five dimensions.

    Attributes:
        yields_to: As in `ModelFamily`. A ``split_test`` of None is obeyed.
    """

    yields_to: Sequence[str] = IGNORED
    takes_discrete: ClassVar[bool] = True
    need: ClassVar[str] = "the run will be far less accurate, and visit far tails"
    most_points: ClassVar[float] = MOST_POINTS
    batch_growth: ClassVar[float] = 0.15

    def applies(self, setting: Setting) -> bool:
        scored = setting.chart.truncated
        finite = setting.is_law or bool(setting.chart.box.width.isfinite().all())
        return finite and not setting.logarithmic and (any(scored) or len(scored) > FEW_AXES)

    def rivalled(self, setting: Setting) -> bool:
        most = MOST_RIVALLED_UNDER_LAW if setting.is_law else MOST_RIVALLED_IN_BOX
        steps = setting.chart.steps
        return len(steps) <= most and all(each is None for each in steps)

    def coordinates(self, setting: Setting) -> Reach:
        return Reach.of(AxisLaws(setting.chart))

    def design(self, setting: Setting, sampler: Sampler) -> Tensor | None:
        size = 8 + 2 * sampler.dim + 2 * min(sampler.dim, 4)
        return self.spread(setting, sampler.sobol(size)) if setting.is_law else None

    def spread(self, setting: Setting, uniform: Tensor) -> Tensor:
        scores = torch.special.ndtri(uniform).clamp(-USUAL_REACH, USUAL_REACH)
        return unit_of(scores).where(uniform.new_tensor(setting.chart.truncated).bool(), uniform)

    def fit_regions(self, regions: Sequence[Region[PolynomialLeaf]]) -> list[PolynomialLeaf]:
        return [fit_region(region) for region in regions]

    def promising_cut(self, region: Region[PolynomialLeaf]) -> Cut | None:
        leaf = region.previous
        return threshold_cut(leaf) if leaf is not None and leaf.search.size == len(leaf) else None

    def may_move(self, region: Region[PolynomialLeaf], cut: Cut) -> bool:
        return not reach_of(region).laws.is_discrete(cut.axis)

    def may_join(
        self, region: Region[PolynomialLeaf], cut: Cut, parts: Sequence[PolynomialLeaf]
    ) -> bool:
        return len(region.data) <= MOST_POINTS

    def score(self, parts: Sequence[PolynomialLeaf]) -> float:
        """The log likelihood of the values, less a penalty for each further model."""
        total = sum(part.process.log_likelihood - len(part) * part.log_scale for part in parts)
        size, dim = sum(map(len, parts)), parts[0].box.dim
        return total - PENALTY * (len(parts) - 1) * (dim + 3) * math.log(size)
