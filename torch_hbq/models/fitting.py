"""Choosing kernels, warp and lengthscales, for a list of independent problems at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import product

import numpy as np
import torch
from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched

from torch_hbq.box import Box
from torch_hbq.kernels import ProductKernel
from torch_hbq.models.likelihood import evaluate
from torch_hbq.models.priors import Array, LengthscalePrior
from torch_hbq.models.sample import (
    LOG_LENGTHSCALE_RANGE,
    LOG_NOISE_RATIO_RANGE,
    Hypothesis,
    Sample,
)
from torch_hbq.pooling import pooled

__all__ = ["Effort", "Fit", "FitProblem", "ModelSpace", "fit"]

# The coarse scan, in box widths. Warm starts alone leave smooth kernels in poor local optima.
FINEST_LEVEL, SCAN_STEP = 0.2, 1.1
LONG_LEVELS = (math.log(4), math.log(30))
# Noise over output scale. For known noise these are multiples of its share of the values' range.
NOISE_SCAN = np.log([1.0, 1e-2, 1e-4, 1e-7])
# The second pass halves the scan's step around each kernel's best lengthscale.
FINE_STEP = 0.55
# How many of a problem's best starting points are polished by L-BFGS-B.
POLISHED = 2
# A start this far below the best, in log likelihood per point, will not catch up.
HOPELESS_PER_POINT = 0.75
# L-BFGS-B stops when a step gains less than about this much log likelihood.
TOLERANCE = 0.1
MAX_ITERATIONS = 15
# It also stops when the slope promises under this share of the tolerance, which saves the step
# that would only confirm it; or when this many times the promise would not catch the leader.
SETTLED, OPTIMISM = 0.25, 16.0
# A lead in log likelihood below this is a tie, however flat the slope.
CLEAR_LEAD = 1.0
# A large sample compares kernels on half of its points, within these limits.
SEARCH_SIZES = (128, 256)
FINALISTS = 3


@dataclass(frozen=True)
class ModelSpace:
    """The kernels among which a leaf chooses. See `torch_hbq.Method` for the fields."""

    kernels: tuple[ProductKernel, ...]
    lengthscale_per_axis: bool
    order_per_axis: bool
    thin: bool = False


class Effort(Enum):
    """How far a fit may move from its starting points."""

    KEEP = auto()  # take the best start as it is
    TUNE = auto()  # optimise the lengthscales of the best starts
    SEARCH = auto()  # try every kernel and warp too


@dataclass(frozen=True, eq=False)
class FitProblem:
    """One sample to fit.

    Attributes:
        sample: The data.
        space: The kernels to choose from.
        prior: The prior on the lengthscales.
        anchor: ``d`` log lengthscales on which the prior may centre.
        starts: Hypotheses that did well before. Without any, the effort is `Effort.SEARCH`.
        effort: How far to look.
    """

    sample: Sample
    space: ModelSpace
    prior: LengthscalePrior
    anchor: Array
    starts: tuple[Hypothesis, ...] = ()
    effort: Effort = Effort.SEARCH

    def log_prior(self, log_lengthscale: Array) -> tuple[Array, Array]:
        """The log prior of ``... x d`` values, and its gradient. A shared one counts once."""
        density, gradient = self.prior.log_density(log_lengthscale, self.anchor)
        share = 1.0 if self.space.lengthscale_per_axis else 1 / density.shape[-1]
        return share * density.sum(-1), share * gradient


@dataclass(frozen=True, eq=False)
class Fit:
    """A hypothesis and how well it explains a problem's data.

    Attributes:
        log_likelihood: The profile log likelihood of the raw values, without the prior.
        score: That plus the log prior; fits are ranked by it.
    """

    problem: FitProblem
    hypothesis: Hypothesis
    log_likelihood: float
    score: float

    @property
    def box(self) -> Box:
        """The box that was fitted, in the unit cube of the whole domain."""
        return self.problem.sample.box

    @property
    def size(self) -> int:
        """The number of points."""
        return len(self.problem.sample)

    @property
    def num_parameters(self) -> int:
        """The continuous parameters: lengthscales, output scale and any constant mean."""
        sample, space = self.problem.sample, self.problem.space
        return (sample.dim if space.lengthscale_per_axis else 1) + 1 + sample.constant_mean


class _Ranking:
    """The best fit so far of each combination of kernels and warp, for one problem."""

    def __init__(self, problem: FitProblem) -> None:
        self.problem = problem
        self.searching = problem.effort is Effort.SEARCH or not problem.starts
        self.polished: set[Fit] = set()
        self._tried: set[object] = set()
        self._best: dict[object, Fit] = {}

    def record(self, hypothesis: Hypothesis, log_likelihoods: Array, log_prior: float) -> None:
        kernels, lengthscale = hypothesis.kernels, hypothesis.log_lengthscale
        for warp, value in zip(self.problem.sample.warps, log_likelihoods.tolist(), strict=True):
            known = self._best.get((kernels, warp))
            if known is None or value + log_prior > known.score:
                own = Hypothesis(kernels, warp, lengthscale, hypothesis.log_noise_ratio)
                self._best[kernels, warp] = Fit(self.problem, own, value, value + log_prior)

    def untried(self, hypotheses: Iterable[Hypothesis]) -> Iterator[Hypothesis]:
        """Leave out repeats. A trial scores all warps, so another warp does not make it new."""
        for each in hypotheses:
            key = (each.kernels, each.log_lengthscale.tobytes(), each.log_noise_ratio)
            if key not in self._tried:
                self._tried.add(key)
                yield each

    def settled(self, hypothesis: Hypothesis, score: float, promise: float) -> bool:
        """Whether to stop polishing a recorded hypothesis, whose slope promises this gain."""
        if score < self._best[hypothesis.kernels, hypothesis.warp].score:
            return False  # a step that overshot says nothing about the optimum
        return (
            promise < SETTLED * TOLERANCE
            or score + OPTIMISM * promise < self.best().score - CLEAR_LEAD
        )

    def contenders(self) -> list[Fit]:
        """The fits that might still win, best first."""
        ranked = sorted(self._best.values(), key=lambda fit: -fit.score)
        least = ranked[0].score - HOPELESS_PER_POINT * len(self.problem.sample)
        return [fit for fit in ranked if fit.score >= least]

    def best(self) -> Fit:
        return max(self._best.values(), key=lambda fit: fit.score)


def _admissible(problem: FitProblem, start: Hypothesis) -> Hypothesis:
    if start.warp not in problem.sample.warps:
        start = replace(start, warp=problem.sample.warps[0])
    if problem.space.lengthscale_per_axis:
        return start
    return start.with_lengthscale(np.full(problem.sample.dim, start.log_lengthscale.mean()))


def _coarse_scan(ranking: _Ranking) -> Iterable[Hypothesis]:
    problem, sample = ranking.problem, ranking.problem.sample
    starts = [_admissible(problem, start) for start in problem.starts]
    yield from starts
    if not ranking.searching:
        return
    blank = Hypothesis(
        problem.space.kernels[:1] * sample.dim, sample.warps[0], np.zeros(sample.dim)
    )
    base = starts[0] if starts else blank
    # Keep some of the anisotropy found before: kernels differ in how much of it they need.
    shape = (base.log_lengthscale - base.log_lengthscale.mean()).clip(-1, 1)
    # From the spacing of the points, below which nothing can be seen, to far beyond the box.
    finest = -math.log(len(sample)) / sample.dim + FINEST_LEVEL
    levels = [*np.linspace(finest, 0, max(2, math.ceil(1 - finest / SCAN_STEP))), *LONG_LEVELS]
    ratios = [base.log_noise_ratio]
    if sample.noise is not None:
        unit = 0.0 if sample.data.fit_noise else math.log(sample.noise_level)
        ratios = list(np.unique((unit + NOISE_SCAN).clip(*LOG_NOISE_RATIO_RANGE)))
    for kernel, ratio in product(problem.space.kernels, ratios):
        uniform = replace(base, kernels=(kernel,) * sample.dim, log_noise_ratio=ratio)
        yield from (uniform.with_lengthscale(shape + level) for level in levels)


def _fine_scan(ranking: _Ranking) -> Iterable[Hypothesis]:
    if ranking.searching:
        for hypothesis in (fit.hypothesis for fit in ranking.contenders()):
            for step in (-FINE_STEP, FINE_STEP):
                yield hypothesis.with_lengthscale(hypothesis.log_lengthscale + step)


def _axis_scan(ranking: _Ranking) -> Iterable[Hypothesis]:
    """The best hypothesis with another kernel on one axis."""
    space, best = ranking.problem.space, ranking.best().hypothesis
    if not (ranking.searching and space.order_per_axis and len(best.kernels) > 1):
        return
    for axis, current in enumerate(best.kernels):
        rank = space.kernels.index(current)
        for other in {
            max(rank - 1, 0),
            min(rank + 1, len(space.kernels) - 1),
            len(space.kernels) - 1,
        } - {rank}:
            # A rougher kernel needs a longer lengthscale to explain the same data.
            steps = (0.5, 1.5) if other < rank else (-0.4, -1.2, -2.5)
            for step in steps if space.lengthscale_per_axis else (0.0,):
                yield best.with_axis(axis, space.kernels[other], best.log_lengthscale[axis] + step)


def _try(rankings: Sequence[_Ranking], scan: Callable[[_Ranking], Iterable[Hypothesis]]) -> None:
    lists = {r: tried for r in rankings if (tried := list(r.untried(scan(r))))}
    evidence = iter(evaluate([(r.problem.sample, h) for r, tried in lists.items() for h in tried]))
    for ranking, tried in lists.items():
        log_priors, _ = ranking.problem.log_prior(np.array([h.log_lengthscale for h in tried]))
        for hypothesis, log_prior in zip(tried, log_priors.tolist(), strict=True):
            ranking.record(hypothesis, next(evidence).log_likelihoods, log_prior)


def _polish(starts: Sequence[tuple[_Ranking, Fit]]) -> None:
    """Optimise lengthscales and noise ratios, all in lockstep. Rankings keep the best seen."""
    if not starts:
        return
    dim = max(fit.problem.sample.dim for _, fit in starts)
    initial = np.zeros((len(starts), dim + 1))
    for row, (_, fit) in zip(initial, starts, strict=True):
        row[: fit.problem.sample.dim] = fit.hypothesis.log_lengthscale
        row[-1] = fit.hypothesis.log_noise_ratio

    def loss(points: Array, batch_indices: list[int]) -> tuple[Array, Array]:
        active = [starts[index] for index in batch_indices]
        trials = [
            (
                fit.problem.sample,
                replace(
                    fit.hypothesis,
                    log_lengthscale=x[: fit.problem.sample.dim],
                    log_noise_ratio=x[-1],
                ),
            )
            for (_, fit), x in zip(active, points, strict=True)
        ]
        values, gradients = np.zeros(len(points)), np.zeros_like(points)
        for row, found in enumerate(evaluate(trials, with_gradient=True)):
            (ranking, fit), (sample, hypothesis) = active[row], trials[row]
            assert found.gradient is not None
            log_prior, slope = fit.problem.log_prior(hypothesis.log_lengthscale)
            ranking.record(hypothesis, found.log_likelihoods, float(log_prior))
            score = found.log_likelihoods[sample.warps.index(hypothesis.warp)] + log_prior
            slope = slope + found.gradient[:-1]
            # Per point, the curvature is near one, which is what the first step assumes.
            values[row] = -max((score - fit.score) / len(sample), -1e3)
            gradients[row, : sample.dim] = (
                slope if fit.problem.space.lengthscale_per_axis else slope.mean()
            )
            gradients[row, -1] = found.gradient[-1]
            gradients[row] /= -len(sample)
            if ranking.settled(hypothesis, score, len(sample) * max(gradients[row] ** 2) / 2):
                gradients[row] = 0  # the only way to stop one row of the batch
        return values, gradients

    tolerance = TOLERANCE / max(fit.size for _, fit in starts)
    fmin_l_bfgs_b_batched(
        loss,
        initial,
        bounds=[LOG_LENGTHSCALE_RANGE] * dim + [LOG_NOISE_RATIO_RANGE],
        factr=None,
        ftol=tolerance,
        pgtol=tolerance,
        maxiter=MAX_ITERATIONS,
        maxls=4,
        pass_batch_indices=True,
    )


def _polish_leaders(rankings: Sequence[_Ranking], count: int) -> None:
    active = [ranking for ranking in rankings if ranking.problem.effort is not Effort.KEEP]
    _polish(
        [
            (ranking, fit)
            for ranking in active
            for fit in ranking.contenders()[: count if ranking.searching else 1]
            if fit not in ranking.polished and fit.score > -np.inf
        ]
    )
    for ranking in active:
        ranking.polished.add(ranking.best())


def _rank(problems: Sequence[FitProblem]) -> list[_Ranking]:
    """All problems advance together, stage by stage."""
    rankings = [_Ranking(problem) for problem in problems]
    _try(rankings, _coarse_scan)
    _try(rankings, _fine_scan)
    _polish_leaders(rankings, POLISHED)
    _try(rankings, _axis_scan)
    _polish_leaders(rankings, 1)
    return rankings


def _thinned(problem: FitProblem) -> FitProblem:
    """A large search on an evenly spaced share of its points, and any other problem as it is."""
    sample, (least, most) = problem.sample, SEARCH_SIZES
    size = min(max(len(sample) // 2, least), most)
    if problem.effort is not Effort.SEARCH or not problem.space.thin or len(sample) < 1.25 * size:
        return problem
    rows = torch.linspace(0, len(sample) - 1, size, device=sample.X.device).long()
    thin = Sample(sample.box, sample.data.select(rows), sample.warps, sample.constant_mean)
    return replace(problem, sample=thin)


@pooled
def fit(problems: Sequence[FitProblem]) -> list[Fit]:
    """The best hypothesis for each problem."""
    rankings = _rank([_thinned(problem) for problem in problems])
    # The finalists on a share of the points meet the earlier winners on all of them.
    finals = {
        index: replace(
            problem,
            starts=(*(f.hypothesis for f in ranking.contenders()[:FINALISTS]), *problem.starts),
            effort=Effort.TUNE,
        )
        for index, (problem, ranking) in enumerate(zip(problems, rankings, strict=True))
        if ranking.problem is not problem
    }
    for index, ranking in zip(finals, _rank(list(finals.values())), strict=True):
        rankings[index] = ranking
    return [
        replace(r.best(), problem=problem) for r, problem in zip(rankings, problems, strict=True)
    ]
