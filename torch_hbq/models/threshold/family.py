"""The family that stands in for `Polynomials` in a run for the probability of an event."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import ClassVar

import torch
from torch import Tensor

from torch_hbq.coordinates.base import Coordinates
from torch_hbq.coordinates.marginals import AxisLaws
from torch_hbq.coordinates.reach import USUAL_REACH, Reach
from torch_hbq.models.event import Event
from torch_hbq.models.families import Region, TreeFamily
from torch_hbq.models.leaf_model import Setting
from torch_hbq.models.threshold.fitter import contest_of
from torch_hbq.models.threshold.leaf import ThresholdLeaf
from torch_hbq.models.threshold.mixture import Mixture
from torch_hbq.models.threshold.points import following
from torch_hbq.models.threshold.share import share_of, unit_points
from torch_hbq.models.threshold.values import EventValues
from torch_hbq.support.sampling import Sampler

__all__ = ["Threshold"]

# The first points have normal scores of this width, so that they see the way into the tails.
DESIGN_WIDTH = 2.0
# The error of averaging over the surrogate may take this share of a tolerance.
RULE_SHARE = 0.2
# At the end of a run it is also brought below this relative size, if the nodes allow.
FINAL_ACCURACY = 1e-3
# Variances are in units of the squared values, which must keep within the range of float64.
LARGEST_LOG_SCALE = 300.0


@dataclass(frozen=True, eq=False)
class _Inputs(Coordinates):
    """The cube with its usual reach. Only the surrogate can tell if an event lies farther out."""

    reach: Reach


@dataclass(frozen=True)
class Threshold(TreeFamily[ThresholdLeaf]):
    """Models the function, and integrates the indicator of an event. Its tree has one leaf.

    Attributes:
        event: The event.
    """

    event: Event
    takes_discrete: ClassVar[bool] = True
    batch_growth: ClassVar[float] = 0.1

    def rivalled(self, setting: Setting) -> bool:
        return False

    def coordinates(self, setting: Setting) -> _Inputs:
        return _Inputs(Reach.of(AxisLaws(setting.chart)))

    def design(self, setting: Setting, sampler: Sampler) -> Tensor:
        return self.spread(setting, sampler.sobol(12 + 2 * sampler.dim))

    def spread(self, setting: Setting, uniform: Tensor) -> Tensor:
        laws, tail = AxisLaws(setting.chart), NormalDist().cdf(-USUAL_REACH / DESIGN_WIDTH)
        z = DESIGN_WIDTH * torch.special.ndtri(tail + (1 - 2 * tail) * uniform)
        return laws.snapped(unit_points(laws, z))

    def fit_regions(self, regions: Sequence[Region[ThresholdLeaf]]) -> list[ThresholdLeaf]:
        return [self._fit(region) for region in regions]

    def _fit(self, region: Region[ThresholdLeaf]) -> ThresholdLeaf:
        assert isinstance(region.coordinates, _Inputs)
        if abs(region.data.values.log_scale) > LARGEST_LOG_SCALE:
            raise ValueError(
                "the values are too large or too small for a probability; rescale f and the "
                "threshold, or take their logarithms"
            )
        previous, X, final = region.previous, region.data.X, region.spent >= 1
        reach = region.coordinates.reach if previous is None else previous.reach
        values = EventValues.of(region.data, reach.laws, self.event)
        contest = contest_of(region, reach, values, None if previous is None else previous.contest)
        start = Mixture.standard(X.shape[1], X) if previous is None else previous.share.mixture
        # Only an estimate that may end the run is worth many nodes.
        accuracy = RULE_SHARE * region.setting.tolerance or math.inf
        accuracy = min(accuracy, FINAL_ACCURACY) if final else accuracy
        share = share_of(contest.winner, reach.laws, start, accuracy)
        return ThresholdLeaf(region.box, values, contest, share, following(reach, share, X), final)
