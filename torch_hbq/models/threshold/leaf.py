"""A surrogate of the function, whose integral is that of an event's indicator."""

from __future__ import annotations

import math
from copy import copy
from functools import cached_property
from statistics import NormalDist
from typing import NoReturn, Self

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.reach import Reach
from torch_hbq.models.family import Figures, LeafModel, Marginals
from torch_hbq.models.gp import LeafGP
from torch_hbq.models.leaf import TINY
from torch_hbq.models.threshold.fitter import Contest
from torch_hbq.models.threshold.points import along_threshold, scattered
from torch_hbq.models.threshold.share import Share
from torch_hbq.models.threshold.values import EventValues
from torch_hbq.support.sampling import Sampler

__all__ = ["SEARCH_WIDTH", "ThresholdLeaf"]

# No surrogate foresees a mode of failure of which it has seen nothing, so a share of the points
# searches for one. It is the larger share once the relative error is below `AMPLE`.
USUAL_SEARCH, AMPLE_SEARCH, AMPLE = 0.2, 0.6, 0.005
# Their normal scores have at least this width. It grows with the event's own score, so that another
# event that is as likely lies within about the following number of widths.
SEARCH_WIDTH, WIDTHS_TO_EVENT = 2.0, 1.5
# Pending points beyond this many are ignored when choosing new ones, to bound the cost.
MOST_PENDING = 256
# The relative round-off of a sum of probabilities.
SUMMED_ROUND_OFF = 1e-13

UNFORESEEN = (
    "all values lie on one side of the threshold, and the surrogate foresees none on the other; "
    "check the threshold, make f a margin that varies smoothly towards it, or raise the budget"
)
UNSEEN = (
    "all values lie on one side of the threshold, so the probability rests on extrapolation; "
    "evaluate f where the run asks, with a larger budget"
)
CLIPPED = (
    "f seems to be clipped at the threshold, which hides how near a point comes to it; "
    "return the margin before it is clipped"
)
VAGUE = "the surrogate cannot yet tell where f passes the threshold; raise the budget"


class ThresholdLeaf(LeafModel):
    """The model of the whole cube. It predicts the function, and integrates the event.

    Attributes:
        values: The function's own values.
        contest: The fit.
        surrogate: Its winner.
        share: The probability of the rarer side of the threshold.
        reach: The laws of the axes, and where they may be evaluated.
    """

    def __init__(
        self, box: Box, values: EventValues, contest: Contest, share: Share, reach: Reach
    ) -> None:
        super().__init__(box, values.data)
        self.values, self.contest, self.surrogate = values, contest, contest.winner
        self.share, self.reach, self._pending = share, reach, values.data.X[:0]

    @property
    def names(self) -> tuple[str, str]:
        return self.surrogate.names

    @cached_property
    def concern(self) -> str | None:
        share, inside = self.share, self.values.inside
        if share.depths.isinf().all():  # every combination of the inputs has been evaluated
            return None
        if self.values.clipped:
            return CLIPPED
        if inside.all() or not inside.any():
            return UNSEEN if share.mean > 0 else UNFORESEEN
        return None if share.model_std < share.mean else VAGUE

    @cached_property
    def figures(self) -> Figures:
        share = self.share
        mean = share.mean if share.side > 0 else 1 - share.mean
        std = min(math.hypot(share.model_std, math.sqrt(share.rule_variance)), 0.5)
        if self.concern == CLIPPED or (self.concern and not share.mean):
            # The values alone say only that no more than about 1/n of the mass differs from them.
            std = max(std, 1 / (len(self) + 1))
        unit = math.exp(-self.log_scale)
        std, floor = unit * std, unit * SUMMED_ROUND_OFF * (mean or 1.0)
        return Figures(unit * mean, std * std + floor * floor, floor * floor)

    @property
    def round_off(self) -> float:
        return self.figures.floor

    @property
    def rule_variance(self) -> float:
        std = math.sqrt(self.share.rule_variance) * math.exp(-self.log_scale)
        return std * std

    def expecting(self, X: Tensor) -> Self:
        leaf = copy(self)
        leaf._pending = torch.cat([self._pending, X])
        return leaf

    def propose(self, count: int, sampler: Sampler) -> Tensor:
        share, pending = self.share, self._pending[-MOST_PENDING:]
        searching = USUAL_SEARCH if share.model_std > AMPLE * share.mean else AMPLE_SEARCH
        aimed = count - int(searching * count + float(sampler.uniform(1)))
        points = along_threshold(self.surrogate, share, self.reach, pending, aimed, sampler)
        return torch.cat([points, self._searching(count - len(points), sampler)])

    def _searching(self, count: int, sampler: Sampler) -> Tensor:
        """``count x d`` widely scattered points, if possible where no event is foreseen."""
        share = self.share
        score = -NormalDist().inv_cdf(share.mean) if 0 < share.mean < 1 else 0.0
        width = max(SEARCH_WIDTH, score / WIDTHS_TO_EVENT)
        points = scattered(self.reach, sampler.scrambled(4 * count + 1), width)
        foreseen = share.side * self.surrogate.margins(self.reach.laws.variables(points)) > 0
        return points[foreseen.int().argsort(stable=True)[:count]]

    @cached_property
    def gp(self) -> LeafGP:
        gp = self.surrogate
        return LeafGP(
            gp.known.variables,
            gp.targets,
            gp.kernel.module(),
            outputscale=gp.outputscale,
            noise_ratio=gp.nugget + gp.noise,
            nugget=0.0,
        )

    def marginals(self, X: Tensor, widening: float) -> Marginals:
        gp, laws = self.surrogate, self.reach.laws
        latent, weight = gp.at(local := laws.variables(X)), laws.log_weight(X).exp()
        mean, slope = gp.warp.values(latent.mean)
        gain, ones = weight * slope * math.sqrt(widening * gp.outputscale), torch.ones_like(mean)
        return Marginals(
            local,
            latent.whitened,
            weight * mean,
            gain,
            gain.abs().clamp_min(TINY).log() - self.log_scale,
            latent.variance + gp.roughness,
            gp.roughness * ones,
            gp.new_noise / widening * ones,
        )

    def prior_covariance(self, first: Tensor, second: Tensor) -> Tensor:
        return self.surrogate.kernel.gram(first, second)

    def covariance_with_integral(self, local: Tensor, whitened: Tensor) -> Tensor:
        _refuse()

    @property
    def linear_variance(self) -> Tensor:
        _refuse()

    def integral_over(self, corners: Tensor) -> Tensor:
        _refuse()

    def value_weights(self, box: Box, scaled: Tensor, shift_is_uniform: bool) -> Tensor:
        _refuse()


def _refuse() -> NoReturn:
    raise ValueError(
        "a run for a probability has no integral of f, nor a probability for a box; "
        "for integrals of f, tell its X and Y to a DistributionIntegrator without below or above"
    )
