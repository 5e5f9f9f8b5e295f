"""Fitting one region's log density: its frame, its GP, its boundary and its integral."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_hbq.coordinates.posterior.frame import Frame
from torch_hbq.coordinates.posterior.frame_fit import Cloud, Heights, best_frame, tuned
from torch_hbq.coordinates.posterior.local_model import num_quadratic_terms
from torch_hbq.coordinates.posterior.mode import Mode
from torch_hbq.coordinates.posterior.normal_scores import bulk_depth
from torch_hbq.coordinates.posterior.survey import Survey
from torch_hbq.models.density.boundary import Boundary
from torch_hbq.models.density.kernel import Hyperparameters
from torch_hbq.models.density.leaf import DensityLeaf, Progress
from torch_hbq.models.density.rule import Rule, first_proposal, refined
from torch_hbq.models.density.surrogate import Evaluations, Surrogate, relevant
from torch_hbq.models.families import Region
from torch_hbq.models.mixture import effective_size
from torch_hbq.support.sampling import Sampler

__all__ = ["FRAME_DEADLINE", "MOST_POINTS", "Fitter", "modes_in", "survey_of"]

# Hyperparameters are fitted again, and other frames tried, when the points have grown this much.
REFIT_GROWTH = 1.3
# The frame stays as it is once this share of the budget is spent, so that the last points test it.
FRAME_DEADLINE = 0.9
# The steps of least squares for a new frame, and for one that has been fitted before.
FIRST_STEPS, LATER_STEPS = 8, 3
# A box with many points and no model is fitted this many times, each in the last one's frame.
FIRST_PASSES = 3
# A value this far below the best holds no mass, and no GP could reach it from nearby points.
CLIFF = 1e6
# A GP takes at most this many points, since its cost grows with their cube.
MOST_POINTS = 1500
# The nodes of the rule: for a sketch, at least, and at most.
SKETCH_NODES, LEAST_NODES, MOST_NODES = 256, 1024, 2**15


def survey_of(region: Region[DensityLeaf]) -> Survey:
    """The coordinates of a region of this family."""
    assert isinstance(region.coordinates, Survey)
    return region.coordinates


def modes_in(region: Region[DensityLeaf], modes: Sequence[Mode]) -> list[Mode]:
    """Those of some modes whose summits lie in a region."""
    scores, like = survey_of(region).scores, region.box.lower
    return [m for m in modes if scores.within(region.box, like.new_tensor(m.centre[None]))]


class Fitter:
    """One fit of one region."""

    def __init__(self, region: Region[DensityLeaf]) -> None:
        self.region, self.survey, data = region, survey_of(region), region.data
        z, y = self.survey.scores.log_joint(data)
        if not y.isfinite().any():  # any stand-in will do, as the leaf's integral is zero
            y = -z.square().sum(1) / 2
        y = y.where(y > y.max() - CLIFF, -math.inf)
        known = data.noise is not None and not data.fit_noise
        noise = data.noise.square() if data.noise is not None and known else torch.zeros_like(y)
        self.values = Evaluations(z, y, noise + data.relative_round_off**2)
        self.inside = partial(self.survey.scores.within, region.box)
        # The nodes depend on nothing but the size of the data, so a fit can be repeated.
        self.sampler = Sampler(z.shape[1], len(data), z.device)

    def fit(self) -> DensityLeaf:
        """The model, built on the region's earlier one as far as that still holds."""
        previous, (mode, climbing) = self.region.previous, self._mode()
        like = self.values.z
        frame = Frame.whitening(like.new_tensor(mode.centre), like.new_tensor(mode.covariance))
        if climbing:
            return self._sketch(frame)
        if previous is not None and self._follows(previous, mode):
            if previous.box is not self.region.box:
                return self._refit(self._inherited(previous), FIRST_STEPS)
            return self._unchanged(previous) or self._refit(previous, LATER_STEPS)
        leaf = self._refit(self._sketch(frame), FIRST_STEPS)
        if len(leaf.rows) > 4 * num_quadratic_terms(like.shape[1]):
            for _ in range(FIRST_PASSES):
                leaf.progress = replace(leaf.progress, framed_at=0)
                leaf = self._refit(leaf, LATER_STEPS)
        return leaf

    def _mode(self) -> tuple[Mode, bool]:
        """The mode that the region is to model, and whether that is only a climb's foothold."""
        survey, (z, y, _) = self.survey, self.values
        if survey.ascending and survey.climb is not None:
            for mode in modes_in(self.region, [Mode.of(survey.climb)]):
                return mode, True
        for mode in modes_in(self.region, [*survey.major_modes, *survey.modes]):
            return mode, False
        highest = z[y.argmax()].cpu().numpy()
        previous = self.region.previous
        if previous is None or previous.progress.sketch:
            return Mode(0, highest, np.eye(len(highest))), True
        covariance = Cloud(previous.rule.at.z, previous.rule.tempered(20)).moments()[1]
        return Mode(0, highest, covariance.cpu().numpy()), False

    def _follows(self, previous: DensityLeaf, mode: Mode) -> bool:
        """Whether an earlier model has a frame that holds this mode."""
        return (
            self._depth(previous.surrogate.frame, mode) < 3 * bulk_depth(self.sampler.dim)
            and not previous.progress.sketch
        )

    def _depth(self, frame: Frame, mode: Mode) -> float:
        """How far below its centre a frame puts a mode."""
        u, _ = frame.from_scores(self.values.z.new_tensor(mode.centre[None]))
        return float(u.square().sum()) / 2

    def _sketch(self, frame: Frame) -> DensityLeaf:
        """A rough model in a given frame, for as long as nothing better can be had."""
        dim, device = self.sampler.dim, self.sampler.device
        marks = relevant(frame, self.values) & self.values.y.isfinite()
        own, vague = self.values.select(marks), Hyperparameters.initial(dim, device)
        surrogate = Surrogate.fitted(frame, own, vague, None, tune=False, fit_noise=False)
        rule = Rule.of(
            surrogate, self.inside, first_proposal(dim, device), SKETCH_NODES, self.sampler
        )
        return self._leaf(rule, marks.nonzero()[:, 0], Progress(True, 0, 0, own.z.new_zeros(0, 2)))

    def _inherited(self, outer: DensityLeaf) -> DensityLeaf:
        """The model of a larger box, as a start for this one."""
        rule = replace(outer.rule, inside=self.inside(outer.rule.at.z))
        shift = outer.log_scale - self.region.data.values.log_scale
        rule = replace(rule, surrogate=replace(rule.surrogate, top=rule.surrogate.top + shift))
        return self._leaf(rule, outer.rows[:0], Progress(False, 0, 0, outer.progress.forecasts[:0]))

    def _unchanged(self, previous: DensityLeaf) -> DensityLeaf | None:
        """The earlier model, if the new points leave it as it was, as those of a search do."""
        new = relevant(previous.surrogate.frame, self.values)[len(previous) :]
        same_unit = previous.log_scale == self.region.data.values.log_scale
        if new.any() or not same_unit or self.region.spent >= 1:
            return None
        return self._leaf(previous.rule, previous.rows, previous.progress)

    def _refit(self, previous: DensityLeaf, steps: int) -> DensityLeaf:
        """A model of all points, which starts from an earlier one."""
        region, values, progress = self.region, self.values, previous.progress
        frame, hyperparameters = previous.surrogate.frame, previous.surrogate.hyperparameters
        marks = relevant(frame, values)
        if progress.sketch:  # a climb's frame may be far too narrow
            marks |= values.y > values.y.max() - 2 * bulk_depth(self.sampler.dim)
        rows = (marks & values.y.isfinite()).nonzero()[-MOST_POINTS:, 0]
        own, rule = values.select(rows), previous.rule
        cloud = Cloud(rule.at.z.clamp(-8, 8), rule.tempered(10 * self.sampler.dim))

        last = region.spent >= 1
        tune = last or len(rows) >= REFIT_GROWTH * progress.tuned_at
        if region.spent < FRAME_DEADLINE or not progress.framed_at:
            heights = Heights(own.z, own.y, self._typical_top(previous))
            frame = tuned(frame, heights, steps)
            if not progress.sketch and len(rows) >= REFIT_GROWTH * progress.framed_at:
                frame, tune = best_frame(frame, heights, cloud), True
                progress = replace(progress, framed_at=len(rows))
        boundary = None
        if not values.y[marks].isfinite().all():
            near = values.select(marks)
            # The allowed points show the size of the allowed region, which the frame ignores.
            allowed = Cloud(own.z, ((own.y - own.y.max()) / 4).softmax(0))
            enough = effective_size(allowed.weights) > 2 * self.sampler.dim
            moments = (allowed if enough else cloud).moments()
            boundary = Boundary.fitted(near.z, near.y.isfinite(), *moments)
        surrogate = Surrogate.fitted(
            frame, own, hyperparameters, boundary, tune, region.data.fit_noise
        )
        forecasts = torch.cat([progress.forecasts, self._forecasts(previous)])
        tuned_at = len(rows) if tune else progress.tuned_at
        progress = Progress(False, tuned_at, progress.framed_at, forecasts)
        return self._leaf(self._integral(surrogate, last), rows, progress)

    def _typical_top(self, previous: DensityLeaf) -> float:
        """The top of a Gaussian whose typical log density is that of the posterior so far.

        In a funnel the values in the neck are far higher, yet hold little of the mass.
        """
        highest, rule = float(self.values.y.max()), previous.rule
        if previous.progress.sketch:
            return highest
        logs = rule.at.mean + rule.surrogate.frame.from_scores(rule.at.z)[1]
        typical = float(rule.weights @ logs.nan_to_num().clamp_min(-1e6)) + rule.surrogate.top
        typical += previous.log_scale - self.region.data.values.log_scale
        return min(highest, typical + self.sampler.dim / 2)

    def _forecasts(self, previous: DensityLeaf) -> Tensor:
        """How an earlier model did on the points that have come since, as `Progress` has it."""
        new = Evaluations(*(each[len(previous) :] for each in self.values))
        new = new._replace(y=new.y + (self.region.data.values.log_scale - previous.log_scale))
        errors, heights = previous.surrogate.errors(new.select(new.y.isfinite()))
        return torch.stack([errors / math.sqrt(previous.rule.point_variance), heights], 1)

    def _integral(self, surrogate: Surrogate, last: bool) -> Rule:
        """The rule is refined only where its error could reach the user."""
        least, tolerance = (
            LEAST_NODES * (1 if self.sampler.dim < 8 else 2),
            self.region.setting.tolerance,
        )
        if not last:
            rule = refined(surrogate, self.inside, range(least, least), math.inf, self.sampler)
            if not rule.model_variance < tolerance**2:
                return rule
        return refined(
            surrogate, self.inside, range(least, MOST_NODES), tolerance / 10, self.sampler
        )

    def _leaf(self, rule: Rule, rows: Tensor, progress: Progress) -> DensityLeaf:
        region = self.region
        return DensityLeaf(region.box, region.data, self.survey.scores, rule, rows, progress)
