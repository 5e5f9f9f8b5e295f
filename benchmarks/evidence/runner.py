"""Running the trials in worker processes that have one thread each."""

from __future__ import annotations

import importlib
import multiprocessing
import os
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from tqdm import tqdm

from benchmarks.evidence import methods
from benchmarks.evidence.methods import Estimator
from benchmarks.evidence.suites import make
from benchmarks.evidence.trial import Trial, measure
from benchmarks.speed import ONE_THREAD
from benchmarks.speed_trial import WARM_UP_BUDGET

__all__ = ["Trials", "run"]

Trials = dict[str, list[Trial]]  # by model, in the order of the seeds


def run(
    names: Sequence[str],
    seeds: range,
    budget: int | None,
    peer: Estimator | None,
    workers: int | None,
) -> tuple[Trials, Trials]:
    """Our trials and the peer's. Without ``peer`` the second dictionary is empty."""
    cases = [(name, seed) for name in names for seed in seeds]
    own: Trials = {}
    rival: Trials = {}
    # The libraries read their thread counts as they load, so the workers are spawned, not forked.
    context = multiprocessing.get_context("spawn")
    os.environ.update(ONE_THREAD)
    with ProcessPoolExecutor(workers, context, partial(_warm_up, peer is not None)) as pool:
        outcomes = pool.map(partial(_run_case, budget=budget, peer=peer), cases)
        for (name, _), (ours, theirs) in zip(tqdm(cases, disable=None), outcomes, strict=True):
            own.setdefault(name, []).append(ours)
            if theirs is not None:
                rival.setdefault(name, []).append(theirs)
    return own, rival


def _warm_up(peer: bool) -> None:
    """Pay for the lazy imports before anything is timed."""
    measure(methods.own, make("count_rate_1d"), WARM_UP_BUDGET, 0)
    if peer:
        importlib.import_module("pyvbmc")


def _run_case(
    case: tuple[str, int], budget: int | None, peer: Estimator | None
) -> tuple[Trial, Trial | None]:
    name, seed = case
    model = make(name, seed)
    trial = partial(measure, model=model, budget=budget or model.budget, seed=seed)
    return trial(methods.own), trial(peer) if peer else None
