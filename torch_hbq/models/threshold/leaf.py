"""A surrogate of the function, whose integral is that of an event's indicator."""

from __future__ import annotations

import math
from copy import copy
from functools import cached_property
from typing import NoReturn, Self

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts.scores import REACH
from torch_hbq.coordinates.reach import Reach
from torch_hbq.models.gp import LeafGP
from torch_hbq.models.leaf import TINY
from torch_hbq.models.leaf_model import Figures, LeafModel, Marginals
from torch_hbq.models.threshold.fitter import Contest
from torch_hbq.models.threshold.points import along_threshold
from torch_hbq.models.threshold.search import ModeSearch, traced_back
from torch_hbq.models.threshold.share import Share
from torch_hbq.models.threshold.values import EventValues
from torch_hbq.support.sampling import Sampler

__all__ = ["ThresholdLeaf"]

# This share of the points searches for further modes of failure. It is the larger one until that
# search is thorough, and again once the surrogate's relative error is below `AMPLE`.
USUAL_SEARCH, KEEN_SEARCH, AMPLE = 0.1, 0.5, 0.005
# Pending points beyond this many are ignored when choosing new ones, to bound the cost.
MOST_PENDING = 256
# The relative round-off of a sum of probabilities.
SUMMED_ROUND_OFF = 1e-13
# The probability that the cube leaves out along each axis.
BEYOND_CUBE = math.erfc(REACH / math.sqrt(2))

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
UNSEARCHED = "further modes of failure have yet to be looked for; ask for more points"
VAGUE = "the surrogate cannot yet tell where f passes the threshold; raise the budget"


class ThresholdLeaf(LeafModel):
    """The model of the whole cube. It predicts the function, and integrates the event.

    Attributes:
        values: The function's own values.
        contest: The fit.
        surrogate: Its winner.
        share: The probability of the rarer side of the threshold.
        reach: The laws of the axes, and where they may be evaluated.
        final: Whether the budget is spent.
    """

    def __init__(
        self,
        box: Box,
        values: EventValues,
        contest: Contest,
        share: Share,
        reach: Reach,
        final: bool,
    ) -> None:
        super().__init__(box, values.data)
        self.values, self.contest, self.surrogate = values, contest, contest.winner
        self.share, self.reach, self._pending = share, reach, values.data.X[:0]
        self.final = final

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
        if not share.model_std < share.mean:
            return VAGUE
        # No tolerance may end a run that still has the budget to search.
        searched = self._search.thorough and not len(self.surrogate.surprises(share.side))
        return None if self.final or searched else UNSEARCHED

    @cached_property
    def figures(self) -> Figures:
        share = self.share
        mean = share.mean if share.side > 0 else 1 - share.mean
        std = min(math.hypot(share.model_std, math.sqrt(share.rule_variance)), 0.5)
        if self.concern == CLIPPED or (self.concern and not share.mean):
            # The values alone say only that no more than about 1/n of the mass differs from them.
            std = max(std, 1 / (len(self) + 1))
        unit = math.exp(-self.log_scale)
        std, floor = unit * std, unit * (SUMMED_ROUND_OFF * mean + self.box.dim * BEYOND_CUBE)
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

    @cached_property
    def _search(self) -> ModeSearch:
        return ModeSearch.around(self.reach.laws, self.share.mean, self.data.X)

    def propose(self, count: int, sampler: Sampler) -> Tensor:
        share, search = self.share, self._search.after(self._pending)
        keen = not search.thorough or share.model_std <= AMPLE * share.mean
        aimed = count - int((KEEN_SEARCH if keen else USUAL_SEARCH) * count + sampler.uniform(1))
        points = self._aimed(aimed, sampler)
        if missing := count - len(points):
            candidates = search.candidates(missing, sampler)
            masked = share.side * self.surrogate.margins(self.reach.laws.variables(candidates)) > 0
            points = torch.cat([points, search.best(candidates, masked, missing)])
        return points

    def _aimed(self, count: int, sampler: Sampler) -> Tensor:
        """At most ``count x d`` points: up to half follow surprises, and the rest the threshold."""
        gp, share, reach = self.surrogate, self.share, self.reach
        latest = gp.surprises(share.side).flip(0)[: int(count / 2 + sampler.uniform(1))]
        traced = reach.admitted(traced_back(reach.laws, latest, sampler))
        pending = torch.cat([self._pending, traced])[-MOST_PENDING:]
        rest = along_threshold(gp, share, reach, pending, count - len(traced), sampler)
        return torch.cat([traced, rest])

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
