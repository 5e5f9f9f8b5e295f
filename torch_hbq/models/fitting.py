"""Choosing kernels, warp and lengthscales, for a list of independent problems at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import product
from operator import attrgetter

import numpy as np

from torch_hbq.models.exact_search import ExactSearch
from torch_hbq.models.fit_problem import Effort, Fit, FitProblem
from torch_hbq.models.likelihood import Entry, Likelihoods, Trial
from torch_hbq.models.optimiser import descend
from torch_hbq.models.priors import Array
from torch_hbq.models.sample import (
    LOG_LENGTHSCALE_RANGE,
    LOG_NOISE_RATIO_RANGE,
    AxisKernels,
    Hypothesis,
)
from torch_hbq.models.template import KernelTemplate, Parameters
from torch_hbq.models.wave_scan import scan_waves
from torch_hbq.support.pooling import pooled

__all__ = ["fit"]

# The coarse scan, in box widths. Warm starts alone leave smooth kernels in poor local optima.
FINEST_LEVEL, SCAN_STEP = 0.2, 1.1
LONG_LEVELS = (math.log(4), math.log(30))
# Noise over output scale. For known noise these are multiples of its share of the values' range.
NOISE_SCAN = np.log([1.0, 1e-2, 1e-4, 1e-7])
# The second pass halves the scan's step around each kernel's best lengthscale.
FINE_STEP = 0.55
# How many of a problem's best starting points are polished by L-BFGS-B.
POLISHED = 2
# From this many points on, an analytic kernel's likelihood has so sharp a peak that a start
# beside it ranks far too low.
SHARP_FROM = 100
# A start this far below the best, in log likelihood per point, will not catch up.
HOPELESS_PER_POINT = 0.75
# L-BFGS-B stops when a step gains less than about this much log likelihood.
TOLERANCE = 0.1
MAX_ITERATIONS, MAX_LINE_STEPS = 15, 4
# It also stops when the slope promises under this share of the tolerance, which saves the step
# that would only confirm it; or when this many times the promise would not catch the leader.
SETTLED, OPTIMISM = 0.25, 16.0
# A lead in log likelihood below this is a tie, however flat the slope.
CLEAR_LEAD = 1.0
# A large sample compares kernels on half of its points, within these limits.
SEARCH_SIZES = (128, 256)
FINALISTS = 3


class _Ranking:
    """The best entry so far of each combination of kernels and warp, for one problem.

    Attributes:
        exact: What scores the trials that go through GPyTorch, if there can be any.
    """

    def __init__(self, problem: FitProblem) -> None:
        self.problem = problem
        self.searching = problem.effort is Effort.SEARCH or not problem.starts
        self.polished: set[Entry] = set()
        self._tried: set[Trial] = set()
        self._best: dict[object, Entry] = {}
        space = problem.space
        kernels = (*space.kernels, *(start.kernels[0] for start in problem.starts))
        fast = space.engine == "auto" and space.mean is None and not any(map(_is_template, kernels))
        self.exact = None if fast else ExactSearch(problem)

    def add(self, entry: Entry) -> None:
        known = self._best.get(key := (entry.trial.kernels, entry.column))
        if known is None or entry.score > known.score:
            self._best[key] = entry

    def record(self, trial: Trial, log_likelihoods: Sequence[float], log_prior: float) -> None:
        for column, value in enumerate(log_likelihoods):
            known = self._best.get(key := (trial.kernels, column))
            if known is None or value + log_prior > known.score:
                self._best[key] = Entry(value + log_prior, value, trial, column)

    def untried(self, trials: Iterable[Trial]) -> list[Trial]:
        """Leave out repeats."""
        new = [trial for trial in dict.fromkeys(trials) if trial not in self._tried]
        self._tried.update(new)
        return new

    def settled(self, start: Entry, score: float, gain: float, promise: float) -> bool:
        """Whether to stop polishing at a recorded score, given the last gain and the next one."""
        if score < self._best[start.trial.kernels, start.column].score:
            return False  # a step that overshot says nothing about the optimum
        return (
            gain < TOLERANCE
            or promise < SETTLED * TOLERANCE
            or score + OPTIMISM * promise < self.best().score - CLEAR_LEAD
        )

    def contenders(self) -> list[Entry]:
        """The entries that might still win, best first."""
        ranked = sorted(self._best.values(), key=_SCORE, reverse=True)
        least = ranked[0].score - HOPELESS_PER_POINT * len(self.problem.sample)
        return [entry for entry in ranked if entry.score >= least]

    def leaders(self, count: int) -> list[Entry]:
        """The entries to polish: the first ``count``, and those that polishing may lift far.

        These are an analytic one in a large sample, and each template's best in a search.
        """
        contenders = self.contenders()
        leaders = contenders[:count]
        if self.problem.space.thin and len(self.problem.sample) >= SHARP_FROM:
            leaders += [e for e in contenders if all(k.analytic for k in e.trial.kernels)][:1]
        if self.exact and count > 1:
            leaders += self.templates()
        return list(dict.fromkeys(leaders))

    def templates(self) -> list[Entry]:
        """The best entry of each `KernelTemplate`."""
        ranked = sorted(self._best.values(), key=_SCORE)
        best = {e.trial.kernels: e for e in ranked if _is_template(e.trial.kernels[0])}
        return list(best.values())

    def best(self) -> Entry:
        return max(self._best.values(), key=_SCORE)


_SCORE = attrgetter("score")


def _is_template(kernel: object) -> bool:
    return isinstance(kernel, KernelTemplate)


def _admissible(problem: FitProblem, start: Hypothesis) -> Hypothesis:
    if problem.space.lengthscale_per_axis or _is_template(start.kernels[0]):
        return start
    return start.with_lengthscale(np.full(problem.sample.dim, start.log_lengthscale.mean()))


def _allowed(log_lengthscales: Array) -> list[tuple[float, ...]]:
    """The rows of ``t x d`` values, brought into the allowed range."""
    return list(map(tuple, log_lengthscales.clip(*LOG_LENGTHSCALE_RANGE).tolist()))


def _coarse_scan(ranking: _Ranking) -> Iterable[Trial]:
    problem, sample = ranking.problem, ranking.problem.sample
    starts = [_admissible(problem, start) for start in problem.starts]
    yield from (Trial.of(sample, start) for start in starts)
    if not ranking.searching:
        return
    base = starts[0] if starts else Hypothesis((), sample.warps[0], np.zeros(sample.dim))
    # Keep some of the anisotropy found before: kernels differ in how much of it they need.
    shape = (base.log_lengthscale - base.log_lengthscale.mean()).clip(-1, 1)
    # From the spacing of the points, below which nothing can be seen, to far beyond the box.
    finest = -math.log(len(sample)) / sample.dim + FINEST_LEVEL
    steps = max(1, math.ceil(-finest / SCAN_STEP))
    levels = [finest * (1 - step / steps) for step in range(steps + 1)]
    lengthscales = _allowed(np.add.outer([*levels, *LONG_LEVELS], shape))
    ratios = [base.log_noise_ratio]
    if sample.noise is not None:
        unit = 0.0 if sample.data.fit_noise else math.log(sample.noise_level)
        ratios = np.unique((unit + NOISE_SCAN).clip(*LOG_NOISE_RATIO_RANGE)).tolist()
    for kernel in problem.space.kernels:
        uniform = (kernel,) * sample.dim
        own = lengthscales[::2] if _is_sketched(problem, uniform) else lengthscales
        yield from (Trial(sample, uniform, each, ratio) for ratio, each in product(ratios, own))
        if _is_template(kernel):  # the values that the user gave may be the best start
            parameters, given = Parameters.split(
                kernel, kernel.variables(sample.dim).given, sample.dim
            )
            yield from (Trial(sample, uniform, tuple(given), r, parameters) for r in ratios)


def _is_sketched(problem: FitProblem, kernels: AxisKernels) -> bool:
    """Whether a sparse scan will do: under a rough kernel, the likelihood has one broad peak."""
    return problem.space.thin and not any(kernel.analytic for kernel in kernels)


def _fine_scan(ranking: _Ranking) -> Iterable[Trial]:
    if ranking.searching:
        trials = [
            entry.trial
            for place, entry in enumerate(ranking.contenders())
            if place < 2 * POLISHED or not _is_sketched(ranking.problem, entry.trial.kernels)
            for _ in range(2)
        ]
        steps = np.array([[-FINE_STEP], [FINE_STEP]] * (len(trials) // 2))
        moved = _allowed(np.array([trial.log_lengthscale for trial in trials]) + steps)
        for (sample, kernels, _, ratio, parameters, _), lengths in zip(trials, moved, strict=True):
            yield Trial(sample, kernels, lengths, ratio, parameters)


def _axis_scan(ranking: _Ranking) -> Iterable[Trial]:
    """The best hypothesis with another kernel on one axis."""
    space, (sample, kernels, lengths, ratio) = ranking.problem.space, ranking.best().trial[:4]
    if not (ranking.searching and space.order_per_axis and sample.dim > 1):
        return
    products = [kernel for kernel in space.kernels if not _is_template(kernel)]
    if not set(kernels) <= set(products):
        return
    (shortest, longest), last = LOG_LENGTHSCALE_RANGE, len(products) - 1
    for axis, current in enumerate(kernels):
        rank = products.index(current)
        for other in {max(rank - 1, 0), min(rank + 1, last), last} - {rank}:
            changed = (*kernels[:axis], products[other], *kernels[axis + 1 :])
            # A rougher kernel needs a longer lengthscale to explain the same data.
            steps = (0.5, 1.5) if other < rank else (-0.4, -1.2, -2.5)
            for step in steps if space.lengthscale_per_axis else (0.0,):
                own = min(max(lengths[axis] + step, shortest), longest)
                yield Trial(sample, changed, (*lengths[:axis], own, *lengths[axis + 1 :]), ratio)


def _try(
    evaluate: Likelihoods, rankings: Sequence[_Ranking], scan: Callable[[_Ranking], Iterable[Trial]]
) -> None:
    lists = {}
    for ranking in rankings:
        trials = ranking.untried(scan(ranking))
        if exact := ranking.exact:
            for trial in filter(exact.takes, trials):
                for entry in exact.entries(trial):
                    ranking.add(entry)
            trials = [trial for trial in trials if not exact.takes(trial)]
        if trials:
            lists[ranking] = trials
    rows = iter(evaluate([trial for trials in lists.values() for trial in trials]))
    for ranking, trials in lists.items():
        log_priors, _ = ranking.problem.log_prior(np.array([t.log_lengthscale for t in trials]))
        for trial, log_prior in zip(trials, log_priors.tolist(), strict=True):
            ranking.record(trial, next(rows), log_prior)


def _steepest(trial: Trial, slopes: Sequence[float]) -> float:
    """The largest slope of the score that does not lead out of the allowed ranges."""
    values = (*trial.log_lengthscale, trial.log_noise_ratio)
    ranges = (*[LOG_LENGTHSCALE_RANGE] * trial.sample.dim, LOG_NOISE_RATIO_RANGE)
    return max(
        abs(slope) if (value < high if slope > 0 else value > low) else 0.0
        for slope, value, (low, high) in zip(slopes, values, ranges, strict=True)
    )


def _polish(
    evaluate: Callable[[list[Trial], list[int]], list[list[float]]],
    starts: Sequence[tuple[_Ranking, Entry]],
) -> None:
    """Optimise lengthscales and noise ratios, all in lockstep. Rankings keep the best seen."""
    if not starts:
        return
    dim = max(start.trial.sample.dim for _, start in starts)
    initial = np.zeros((len(starts), dim + 1))
    for row, (_, start) in zip(initial, starts, strict=True):
        row[: start.trial.sample.dim] = start.trial.log_lengthscale
        row[-1] = start.trial.log_noise_ratio
    reached = [-math.inf] * len(starts)

    def loss(points: Array, batch_indices: list[int]) -> tuple[Array, Array]:
        active = [starts[index] for index in batch_indices]
        trials = [
            Trial(
                start.trial.sample, start.trial.kernels, tuple(x[: start.trial.sample.dim]), x[-1]
            )
            for (_, start), x in zip(active, points.tolist(), strict=True)
        ]
        values, gradients = np.zeros(len(points)), np.zeros_like(points)
        for row, found in enumerate(evaluate(trials, [start.column for _, start in active])):
            (ranking, start), trial = active[row], trials[row]
            problem, size, width = ranking.problem, len(trial.sample), len(trial.sample.warps)
            log_prior, slope = problem.log_prior(points[row, : trial.sample.dim])
            ranking.record(trial, found[:width], float(log_prior))
            score, slope = found[start.column] + float(log_prior), slope + found[width:-1]
            slope = slope if problem.space.lengthscale_per_axis else 0 * slope + slope.mean()
            # Per point, the curvature is near one, which is what the first step assumes.
            values[row] = -max((score - start.score) / size, -1e3)
            steepest = _steepest(trial, [*slope.tolist(), found[-1]])
            before = reached[batch_indices[row]]
            reached[batch_indices[row]] = max(before, score)
            # A gradient of zero is the only way to stop one row of the batch.
            if not ranking.settled(start, score, score - before, steepest * steepest / (2 * size)):
                gradients[row, : len(slope)], gradients[row, -1] = slope / -size, found[-1] / -size
        return values, gradients

    bounds = [LOG_LENGTHSCALE_RANGE] * dim + [LOG_NOISE_RATIO_RANGE]
    descend(loss, initial, bounds, MAX_ITERATIONS, MAX_LINE_STEPS)


def _polish_leaders(evaluate: Likelihoods, rankings: Sequence[_Ranking], count: int) -> None:
    active = [ranking for ranking in rankings if ranking.problem.effort is not Effort.KEEP]
    fast = []
    for ranking in active:
        exact, leaders = ranking.exact, ranking.leaders(count if ranking.searching else 1)
        lengthscales_only = []
        for entry in leaders:
            if entry in ranking.polished or not entry.score > -np.inf:
                continue
            if exact and exact.has_parameters(entry.trial):
                ranking.add(exact.polish(entry, ranking.searching))
            else:
                lengthscales_only.append((ranking, entry))
        if exact and ranking.problem.space.engine == "gpytorch":
            _polish(exact.evidence, lengthscales_only)
        else:
            fast += lengthscales_only
    _polish(evaluate, fast)
    for ranking in active:
        ranking.polished.add(ranking.best())


def _try_waves(ranking: _Ranking) -> None:
    if ranking.exact and ranking.searching:
        for entry in ranking.templates():
            if entry.trial.kernels[0].variables(entry.trial.sample.dim).waves:
                ranking.add(scan_waves(ranking.exact, entry.trial))


def _rank(problems: Sequence[FitProblem]) -> list[_Ranking]:
    """All problems advance together, stage by stage."""
    rankings = [_Ranking(problem) for problem in problems]
    evaluate = Likelihoods([problem.sample for problem in problems])
    _try(evaluate, rankings, _coarse_scan)
    _try(evaluate, rankings, _fine_scan)
    _polish_leaders(evaluate, rankings, POLISHED)
    for ranking in rankings:
        _try_waves(ranking)
    _try(evaluate, rankings, _axis_scan)
    _polish_leaders(evaluate, rankings, 1)
    return rankings


def _thinned(problem: FitProblem) -> FitProblem:
    """A large search on an evenly spaced share of its points, and any other problem as it is."""
    sample, (least, most) = problem.sample, SEARCH_SIZES
    size = min(max(len(sample) // 2, least), most)
    if problem.effort is not Effort.SEARCH or not problem.space.thin or len(sample) < 1.25 * size:
        return problem
    return replace(problem, sample=sample.thinned(size))


@pooled(patience=4)
def fit(problems: Sequence[FitProblem]) -> list[Fit]:
    """The best hypothesis for each problem."""
    rankings = _rank([_thinned(problem) for problem in problems])
    # The finalists on a share of the points meet the earlier winners on all of them.
    finals = {
        index: replace(
            problem,
            starts=(
                *(f.hypothesis(problem.space.engine) for f in ranking.contenders()[:FINALISTS]),
                *problem.starts,
            ),
            effort=Effort.TUNE,
        )
        for index, (problem, ranking) in enumerate(zip(problems, rankings, strict=True))
        if ranking.problem is not problem
    }
    for index, ranking in zip(finals, _rank(list(finals.values())), strict=True):
        rankings[index] = ranking
    winners = zip(problems, (ranking.best() for ranking in rankings), strict=True)
    return [
        Fit(p, best.hypothesis(p.space.engine), best.log_likelihood, best.score)
        for p, best in winners
    ]
