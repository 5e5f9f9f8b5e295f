"""Running an experiment's trials in parallel, and remembering the finished ones."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

from joblib import Parallel, cpu_count, delayed, parallel_config
from tqdm import tqdm

from torch_hbq.experiments.experiment import Experiment
from torch_hbq.experiments.fingerprint import fingerprint
from torch_hbq.experiments.trial import Record, Trial
from torch_hbq.support.validation import check_count, check_instance

__all__ = ["run"]

STORE = "finished.jsonl"


def run(
    experiments: Experiment | Sequence[Experiment],
    folder: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = 1,
    progress: bool = False,
) -> list[Record]:
    """Run the trials that ``folder`` does not hold yet.

    Args:
        experiments: One experiment, or several to share the workers.
        folder: Where each trial is stored as it finishes. A stored trial is reused only if the
            settings and the code of its method and problem are unchanged, whatever their labels.
            A failed one is always repeated. None stores nothing.
        workers: The number of processes, each with one thread. With 1 the trials run in this
            process, and None takes one for each core.
        progress: Draw a progress bar on standard error.

    Returns:
        One record for each trial, in the order of `Experiment.trials`.
    """
    workers = cpu_count() if workers is None else check_count("workers", workers)
    trials = []
    for experiment in experiments if isinstance(experiments, Sequence) else [experiments]:
        check_instance("each of experiments", experiment, Experiment)
        trials += experiment.trials()
    keys = _keys(trials)
    store = None if folder is None else Path(folder) / STORE
    records = {} if store is None else _open(store)
    missing = {key: trial for key, trial in zip(keys, trials, strict=True) if key not in records}
    finished = _execute(missing, min(workers, len(missing)))
    for key, record in tqdm(
        finished, total=len(missing), unit="trial", disable=not progress, leave=False
    ):
        records[key] = record
        if store is not None and not record.failed:
            with store.open("a", encoding="utf-8") as file:
                # The newline goes first, to close a line that an interruption cut short.
                file.write("\n" + json.dumps({"key": key, **asdict(record)}))
    return [
        replace(records[key], problem=trial.problem_label, method=trial.method_label)
        for key, trial in zip(keys, trials, strict=True)
    ]


def _keys(trials: Sequence[Trial]) -> list[str]:
    parts = {id(part): part for trial in trials for part in (Trial, trial.draw, trial.method)}
    digests = {identity: fingerprint(part) for identity, part in parts.items()}
    return [
        fingerprint(
            [digests[id(part)] for part in (Trial, t.draw, t.method)]
            + [t.budget, t.seed, t.rtol, t.atol, t.delay]
        )
        for t in trials
    ]


def _open(store: Path) -> dict[str, Record]:
    """The stored records. A folder that cannot be written raises here, before any trial."""
    store.parent.mkdir(parents=True, exist_ok=True)
    store.touch()
    records = {}
    for line in store.read_text(encoding="utf-8", errors="replace").splitlines():
        with suppress(ValueError, TypeError, KeyError):  # A damaged line's trial is repeated.
            fields = dict(json.loads(line))
            key = fields.pop("key")
            records[key] = Record(**fields)
    return records


def _execute(trials: Mapping[str, Trial], workers: int) -> Iterator[tuple[str, Record]]:
    if workers <= 1:
        return (_keyed(*item) for item in trials.items())
    # Unlike the standard library's pools, these workers take lambdas and a notebook's classes.
    with parallel_config("loky", inner_max_num_threads=1):
        pool = Parallel(workers, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        return iter(pool(delayed(_keyed)(*item) for item in trials.items()))


def _keyed(key: str, trial: Trial) -> tuple[str, Record]:
    return key, trial.run()
