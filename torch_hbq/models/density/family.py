"""The family of log densities: where it starts, and where it wants a region cut."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_hbq.coordinates.posterior.climb import Terrain
from torch_hbq.coordinates.posterior.local_model import num_quadratic_terms
from torch_hbq.coordinates.posterior.normal_scores import NormalScores
from torch_hbq.coordinates.posterior.survey import Survey
from torch_hbq.coordinates.posterior.symmetries import Symmetries
from torch_hbq.models.density.cuts import cut_between, cut_through, touches
from torch_hbq.models.density.fitter import FRAME_DEADLINE, MOST_POINTS, Fitter, modes_in, survey_of
from torch_hbq.models.density.leaf import DensityLeaf
from torch_hbq.models.families import Region, TreeFamily
from torch_hbq.models.families.tree_family import IGNORED
from torch_hbq.models.leaf_model import Cut, Setting
from torch_hbq.support.sampling import Sampler

__all__ = ["LogDensity"]

# Up to this many axes, product kernels can resolve a likelihood too, and do better on its edges.
MOST_RIVALLED_AXES = 2
# The first points are drawn from the prior, with its normal scores scaled by this.
DESIGN_WIDTH = 0.9
# From this share of the budget on, a leaf whose error is above this one is tried in two parts.
TRIALS_FROM, POOR_ERROR = 0.6, 0.02
# Models are compared this many standard deviations below their estimates. Parts must win clearly,
# since each will have fewer points, and none beyond its cut.
WHOLE_CAUTION, PARTS_CAUTION = 2.0, 3.0


@dataclass(frozen=True)
class LogDensity(TreeFamily[DensityLeaf]):
    """Models likelihood times prior by its logarithm, in a frame that follows the posterior.

    It applies to `torch_hbq.log_evidence`. Its coordinates climb to the posterior's modes, and
    each mode gets its own leaf.

    Attributes:
        yields_to: As in `ModelFamily`. A ``split_test`` of None is obeyed.
    """

    yields_to: Sequence[str] = IGNORED

    def applies(self, setting: Setting) -> bool:
        continuous = all(steps is None for steps in setting.chart.steps)
        return setting.logarithmic and setting.is_law and continuous

    def rivalled(self, setting: Setting) -> bool:
        return setting.chart.dim <= MOST_RIVALLED_AXES

    def design(self, setting: Setting, sampler: Sampler) -> Tensor:
        z = DESIGN_WIDTH * torch.special.ndtri(sampler.sobol(_design_size(setting) - 1))
        return NormalScores.of(setting.chart).to_unit(torch.cat([torch.zeros_like(z[:1]), z]))

    def coordinates(self, setting: Setting) -> Survey:
        scores, dim = NormalScores.of(setting.chart), setting.chart.dim
        levels = setting.start.new_tensor([[-1.5], [-0.5], [0.5], [1.5]]).expand(-1, dim)
        free = [axis is not None for axis in setting.chart.axes]
        quantiles = setting.chart.from_unit(scores.to_unit(levels))[:, free]
        symmetries = Symmetries.of(quantiles.cpu().numpy())
        starts = scores.from_unit(setting.start).cpu().numpy()
        size = min(_design_size(setting) + len(starts), setting.budget)
        nothing = Terrain(np.empty((0, dim)), np.empty(0), 0.0)
        bounded = setting.chart.box.width[free].isfinite().cpu().numpy()
        return Survey(scores, symmetries, bounded, setting.budget, size, starts, nothing)

    def fit_regions(self, regions: Sequence[Region[DensityLeaf]]) -> list[DensityLeaf]:
        return [Fitter(region).fit() for region in regions]

    def needed_cut(self, region: Region[DensityLeaf]) -> Cut | None:
        survey = survey_of(region)
        modes = modes_in(region, survey.major_modes)
        if len(modes) > 1 and not survey.ascending:
            return cut_between(modes, survey)
        leaf = region.previous
        return cut_through(leaf) if leaf is not None and len(leaf.rows) >= MOST_POINTS else None

    def promising_cut(self, region: Region[DensityLeaf]) -> Cut | None:
        leaf = region.previous
        if leaf is None or not self._settled(region) or leaf.rule.model_variance < POOR_ERROR**2:
            return None
        enough = len(leaf.rows) >= 4 * num_quadratic_terms(region.box.dim)
        return cut_through(leaf) if enough else None

    def may_join(self, region: Region[DensityLeaf], cut: Cut, parts: Sequence[DensityLeaf]) -> bool:
        fits = len(region.data) < MOST_POINTS
        return fits and self._settled(region) and sum(touches(part, cut) for part in parts) > 1

    def score(self, parts: Sequence[DensityLeaf]) -> float:
        """A low estimate of log Z. A surrogate that is wrong has mostly missed some mass."""
        unit = max(part.log_scale for part in parts)
        factors = [math.exp(part.log_scale - unit) for part in parts]
        mass = sum(factor * part.figures.mean for factor, part in zip(factors, parts, strict=True))
        stds = (f * part.figures.variance**0.5 for f, part in zip(factors, parts, strict=True))
        caution = WHOLE_CAUTION if len(parts) == 1 else PARTS_CAUTION
        return unit + math.log(mass) - caution * math.hypot(*stds) / mass if mass > 0 else -math.inf

    def _settled(self, region: Region[DensityLeaf]) -> bool:
        """Whether the models have had points to show their worth, and will get more."""
        return TRIALS_FROM <= region.spent < FRAME_DEADLINE and not survey_of(region).concern


def _design_size(setting: Setting) -> int:
    return 3 * setting.chart.dim + 4
