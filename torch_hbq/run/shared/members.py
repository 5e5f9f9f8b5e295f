"""The members of a shared run beside their guide, and how both take in new values."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_hbq.analysis.shared.estimate import Fits, SharedEstimate, magnitudes
from torch_hbq.coordinates.failure_map import FailureMap
from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.shared.mixtures import random_factors
from torch_hbq.run.failures import with_gaps
from torch_hbq.run.loop import update
from torch_hbq.run.shared.guide import Mix, planted, replanted
from torch_hbq.run.shared.log import MemberValues
from torch_hbq.run.shared.review import Review, reviewed
from torch_hbq.run.shared.statuses import RUNNING, code_of, status_codes, tolerances
from torch_hbq.run.state import Job, State
from torch_hbq.run.trace import Decision
from torch_hbq.support.autodiff import untracked
from torch_hbq.support.status import Status
from torch_hbq.warps import Logarithmic

__all__ = ["Members", "first_members", "updated"]

TINY = torch.finfo(torch.float64).tiny
# The leaves search for the members' GPs anew when the data have grown by the first factor. Without
# a tolerance to watch, the members are reviewed only then. The second factor is the least growth
# after the first batch or a new mix, and before the end of a run.
SEARCH_GROWTH, LEAST_GROWTH = 2.0, 1.4
# The guide is mixed anew if less than this share of its error comes from the right members.
LEAST_OVERLAP = 0.25
# Beside a member that is still running, one that has finished counts this much.
FINISHED_WEIGHT = 1e-3


@dataclass(frozen=True, eq=False)
class Members:
    """All members after a batch of values. Their figures are computed when first read.

    Attributes:
        job: What is asked.
        guide: The loop's state, for the mixture.
        data: The observations.
        gaps: Where no member has a value.
        factors: ``m`` random factors.
        mix: The mixture.
        earlier: The reviews before this batch.
        fits: The GPs of the last of those.
        searched_at: The number of points at the last search for them.
    """

    job: Job
    guide: State
    data: MemberValues
    gaps: FailureMap
    factors: Tensor
    mix: Mix
    earlier: tuple[Review, ...] = ()
    fits: Fits = field(default_factory=dict)
    searched_at: float = 0

    @property
    def searches(self) -> bool:
        """Whether the members' GPs get new hyperparameters for this batch."""
        size, budget = len(self.data), self.job.goal.budget - len(self.gaps.failed)
        return size >= budget or SEARCH_GROWTH * self.searched_at <= size <= budget / LEAST_GROWTH

    @property
    def due(self) -> bool:
        """Whether the run itself reviews this batch. Looking at another one changes nothing."""
        return self.searches or bool(self.job.setting.tolerance)

    @cached_property
    @untracked()
    def estimate(self) -> SharedEstimate:
        """The members' models and integrals."""
        logarithms = any(isinstance(warp, Logarithmic) for warp in self.job.method.warps)
        fits = {} if self.searches else self.fits
        return SharedEstimate(
            self.guide.tree, self.data, self.factors, self.job.setting, logarithms, fits
        )

    @cached_property
    @untracked()
    def reviews(self) -> tuple[Review, ...]:
        """The earlier reviews, and that of this batch."""
        own = reviewed(self.estimate, self.guide, self.gaps, self.data.paired, self.earlier)
        return (*self.earlier, own)

    @cached_property
    @untracked()
    def codes(self) -> Tensor:
        """The ``m`` statuses, as places in `STATUSES`."""
        codes = torch.full_like(self.factors, RUNNING, dtype=torch.long)
        codes = status_codes(self.reviews, self.guide.job) if self.due else codes
        codes = codes.masked_fill(self.data.empty, code_of(Status.CONVERGED))
        return codes.masked_fill(self.data.failed, code_of(Status.FAILED))

    def _with_guide(self, state: State, values: Observations) -> Members:
        job = state.job._replace(goal=self.job.goal)
        return replace(self, guide=update(with_gaps(state, job, self.gaps, values), values))

    def continued(self) -> Members:
        """These members, once the guide has seen their values."""
        return self._with_guide(self.guide, self.mix.guide(self.guide, self.data))

    def remixed(self, mix: Mix, reason: str) -> Members:
        """These members with a new guide, which keeps the cuts of the old one."""
        values = mix.guide(self.guide, self.data)
        fresh = replanted(planted(self.job, values), self.guide, values)
        box, name = fresh.tree.root.box, fresh.growths[0].recipe.name
        decision = Decision("model", f"the members are mixed anew, since {reason}", box)
        trace = (*fresh.trace, replace(decision, num_evaluations=len(values), tree=name))
        return replace(self, mix=mix)._with_guide(replace(fresh, trace=trace), values)


def first_members(job: Job, data: MemberValues, gaps: FailureMap, seed: int) -> Members:
    """The members after their first values, mixed in equal sizes."""
    factors = random_factors(data.Y.shape[1], seed, data.X.device)
    sizes = (data.Y / magnitudes(data.Y)).abs().mean(0)
    mix = Mix.of(data, (factors / sizes).where(sizes > 0, 0.0))
    fresh = planted(job, Observations(data.X, data.Y[:, 0]))
    first = len(data) * LEAST_GROWTH / SEARCH_GROWTH
    return Members(job, fresh, data, gaps, factors, mix, searched_at=first).continued()


def updated(old: Members, guide: State, data: MemberValues, gaps: FailureMap) -> Members:
    """The members once they have seen ``data``. ``guide`` is theirs, as planning has left it."""
    earlier = old.reviews if old.due else old.earlier
    earlier = tuple(review for review in earlier if review.size < len(data))
    new = replace(old, guide=guide, data=data, gaps=gaps, earlier=earlier)
    if old.due:
        searched_at = len(old.data) if old.searches else old.searched_at
        new = replace(new, fits=old.estimate.fits, searched_at=searched_at)
    if old.mix.outgrown(data):
        weights = old.mix.weights.where(old.mix.scale > 0, old.factors)
        return new.remixed(Mix.of(data, weights), "one of them has changed its size")
    new = new.continued()
    if new.due and len(data) >= LEAST_GROWTH * old.mix.size and (mix := _better_mix(new)):
        return new.remixed(mix, "others now need the points most")
    return new


def _better_mix(members: Members) -> Mix | None:
    """A mix in which each member's error counts by its goal, unless the old one comes close."""
    estimate, job, old = members.estimate, members.job, members.mix
    goal, std = estimate.size, estimate.variance.sqrt()
    if job.setting.tolerance:
        goal = tolerances(members.reviews[-1], job.goal) / estimate.scale / abs(job.measure)
    needs = (std / goal.maximum(estimate.floor.sqrt())).nan_to_num(0, 0).where(estimate.varies, 0.0)
    if job.setting.tolerance:
        needs = needs.where(members.codes == RUNNING, FINISHED_WEIGHT * needs.clamp_max(1))
    guided = (estimate.guided + estimate.floor).sqrt().clamp_min(TINY)
    stretch = (estimate.scale / old.scale).where(old.scale > 0, 0.0)
    shares = torch.stack([needs, old.weights / members.factors * stretch * guided], 1)
    shares = (shares / magnitudes(shares)).square()
    if not (shares / shares.sum(0)).amin(1).sum() < LEAST_OVERLAP:
        return None
    # A member that another of the leaves' GPs serves better needs the guide's points less.
    weights = members.factors * needs / guided.maximum(std)
    # A constant member costs the guide nothing, and must show in it if it ever varies.
    weights = (weights / weights.abs().max()).where(estimate.varies, members.factors)
    return Mix.of(members.data, weights)
