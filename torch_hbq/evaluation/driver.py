"""The loop that asks, evaluates and tells, for every function that takes an integrand."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from tqdm import tqdm

from torch_hbq.evaluation.calls import Calls
from torch_hbq.evaluation.checkpoint import Checkpoint, open_journal
from torch_hbq.evaluation.integrand import Integrand
from torch_hbq.evaluation.interrupts import Interrupts
from torch_hbq.evaluation.journal import Journal, JournalWriteError
from torch_hbq.evaluation.schedules import in_batches, when_free
from torch_hbq.evaluation.simulator import Simulator
from torch_hbq.evaluation.workers import Workers, as_executor
from torch_hbq.run.errors import IntegrandError
from torch_hbq.run.integrator import Integrator
from torch_hbq.run.result import Result
from torch_hbq.support.autodiff import is_tracked, is_transformed
from torch_hbq.support.status import Status
from torch_hbq.support.validation import check_count, check_instance

__all__ = ["check_callback", "drive", "stopped"]


def drive(
    run: Integrator,
    f: Callable[[Any], Any],
    *,
    numpy: bool = False,
    vectorized: bool = True,
    executor: Executor | None = None,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    callback: Callable[[Result], object] | None = None,
    asynchronous: bool = False,
) -> Result:
    """Evaluate ``f`` wherever ``run`` asks, until the run is over.

    Args:
        run: The run. Its limits, distribution and kind of values head the journal.
        f: The integrand. It runs in the caller's grad mode, and its graph reaches the run.
        numpy: Hand ``f`` NumPy arrays.
        vectorized: False calls ``f`` with the ``d`` coordinates of one point at a time.
        executor: Evaluates the points of a batch side by side, one per call. A Dask client will do.
        batch_size: The points per batch. By default the method chooses, and with an executor its
            choice is rounded up to a multiple of the workers.
        checkpoint: The journal to resume from and to append to.
        progress: Draw a progress bar on standard error.
        callback: Gets the `Result` so far after each batch, and ends the run by returning true.
        asynchronous: Ask whenever a worker is free. ``batch_size`` is then the calls under way.

    Raises:
        IntegrandError: If ``f`` fails, unless the run takes failures. Its ``result`` holds all that
            was evaluated.
        JournalError: If the journal is refused, before any evaluation.
        JournalWriteError: If the journal cannot be written. It has a ``result`` too.
    """
    integrand = Integrand(f, numpy, vectorized, run.ledger.domain)
    pool = None if executor is None else as_executor(executor)
    if pool is not None and is_transformed(run.ledger.X):
        raise ValueError(
            "an executor's workers lie outside the transforms of torch.func, so the derivative "
            "would be lost; leave out executor=, or use backward() with a ThreadPoolExecutor"
        )
    if batch_size is not None:
        check_count("batch_size", batch_size)
    check_callback(callback)
    check_instance("asynchronous", asynchronous, bool)
    with ExitStack() as stack:
        interrupts, saved = stack.enter_context(Interrupts()), None
        # Without a journal, nothing would keep the values that Ctrl-C has waited for.
        patient = checkpoint is not None
        workers = None if pool is None else Workers(pool, f, interrupts, patient)
        if asynchronous and not (workers and (batch_size or workers.count(unknown=0))):
            raise ValueError(
                "asynchronous=True needs an executor and, unless that tells the number of its "
                "workers, that number as batch_size"
            )
        if checkpoint is not None:
            described = f.describe() if isinstance(f, Simulator) else None
            rounds = {"batch_size": batch_size, "workers": workers.count() if workers else 1}
            more = {"integrand": described} | ({} if asynchronous else rounds)
            journal = stack.enter_context(open_journal(checkpoint, run, **more))
            _warn_if_changed(journal, described)
            saved = Checkpoint(journal, run)
        bar = tqdm(total=run.budget, unit="eval", disable=not progress, leave=False)
        stack.callback(bar.close)
        calls = Calls(run, integrand, saved, interrupts, bar.update)

        def stop() -> bool:
            bar.update(run.ledger.spent - bar.n)  # values from the journal count too
            return callback is not None and bool(callback(run.result()))

        try:
            if workers and asynchronous:
                when_free(calls, workers, batch_size, stop)
            else:
                in_batches(calls, workers, batch_size, stop)
        except (IntegrandError, JournalWriteError) as error:
            error.result = replace(run.result(), status=Status.FAILED)
            raise
        except BaseException as cause:
            calls.interrupted = True
            if workers:
                workers.wind_up(cause)
            raise
    if saved and saved.resumed and is_tracked(run.ledger.Y):
        warnings.warn(
            "values from the journal carry no gradient, so the integral's gradient in the "
            "integrand's parameters is incomplete; differentiate a run without checkpoint=",
            stacklevel=3,
        )
    return stopped(run.result())


def check_callback(callback: object) -> None:
    """Raise unless ``callback`` is None or can be called."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, got {callback!r:.80}")


def stopped(result: Result) -> Result:
    """The result of a run that will not go on. Only a callback ends one that is still running."""
    return replace(result, status=Status.STOPPED) if result.status is Status.RUNNING else result


def _warn_if_changed(journal: Journal, integrand: str | None) -> None:
    others = [each for each in journal.integrands if each != integrand]
    if integrand is not None and others:
        warnings.warn(
            f"the journal {journal.path} holds evaluations of `{'` and `'.join(others)}`, but this "
            f"run has `{integrand}`; they are used all the same, so choose another journal if the "
            "values may differ",
            stacklevel=4,
        )
