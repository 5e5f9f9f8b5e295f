"""The loop that asks, evaluates and tells, for every function that takes an integrand."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from torch_hbq.evaluation.checkpoint import Checkpoint, Piece, open_journal
from torch_hbq.evaluation.integrand import Integrand
from torch_hbq.evaluation.journal import JournalWriteError
from torch_hbq.evaluation.workers import Workers
from torch_hbq.run.errors import IntegrandError
from torch_hbq.run.integrator import Integrator
from torch_hbq.run.result import Result
from torch_hbq.support.status import Status
from torch_hbq.support.validation import check_count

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

    Raises:
        IntegrandError: If ``f`` fails. Its ``result`` holds all that was evaluated.
        JournalError: If the journal is refused, before any evaluation.
        JournalWriteError: If the journal cannot be written. It has a ``result`` too.
    """
    integrand = Integrand(f, numpy, vectorized, run.ledger.domain)
    workers = None if executor is None else Workers(executor)
    if batch_size is not None:
        check_count("batch_size", batch_size)
    check_callback(callback)
    with ExitStack() as stack:
        saved = None
        if checkpoint is not None:
            journal = stack.enter_context(open_journal(checkpoint, run))
            saved = Checkpoint(journal, run)
        bar = tqdm(total=run.budget, unit="eval", disable=not progress, leave=False)
        stack.callback(bar.close)
        try:
            while True:
                X = _ask(run, batch_size, workers)
                known = saved.recall(X) if saved else []
                if known is None:
                    continue
                if not len(X):
                    break
                bar.update(run.num_evaluations + sum(len(p.rows) for p in known) - bar.n)
                _Batch(run, integrand, X, known, saved, bar.update).complete(workers)
                if callback is not None and callback(run.result()):
                    break
        except (IntegrandError, JournalWriteError) as error:
            error.result = replace(run.result(), status=Status.FAILED)
            raise
    if saved and saved.resumed and run.ledger.Y.requires_grad:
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


def _ask(run: Integrator, batch_size: int | None, workers: Workers | None) -> Tensor:
    X = run.ask(batch_size)
    if batch_size is None and workers and len(X) and (idle := -len(X) % workers.count()):
        return torch.cat([X, run.ask(idle)])
    return X


@dataclass
class _Batch:
    """The evaluation of the ``n x d`` points ``X``, of which ``pieces`` holds the values so far."""

    run: Integrator
    integrand: Integrand
    X: Tensor
    pieces: list[Piece]
    checkpoint: Checkpoint | None
    advance: Callable[[int], object]
    failure: IntegrandError | JournalWriteError | None = None

    def complete(self, workers: Workers | None) -> None:
        """Evaluate what is missing, and tell the run all values, even if some call fails."""
        known = {row for piece in self.pieces for row in piece.rows}
        missing = [row for row in range(len(self.X)) if row not in known]
        try:
            if workers is None:
                self._in_turn(missing)
            else:
                self._side_by_side(missing, workers)
        finally:
            # In the order of asking, so that the result does not depend on which worker was first.
            for piece in sorted(self.pieces, key=lambda piece: piece.rows[0]):
                self.run.tell(self.X[piece.rows], piece.Y, piece.noise)
        if self.failure is not None:
            raise self.failure

    def _in_turn(self, missing: list[int]) -> None:
        while missing and self.failure is None:
            # The first call gets one point. That shows the number of outputs, and so tells a true
            # n x m result with m = n from a broadcasting mistake.
            size = len(missing) if self.integrand.vectorized and self._width() else 1
            rows, missing = missing[:size], missing[size:]
            self._receive(rows, partial(self.integrand.f, self.integrand.argument(self.X[rows])))

    def _side_by_side(self, missing: list[int], workers: Workers) -> None:
        # A failure does not stop the other calls: a resumed run would need their values anyway.
        workers.each(
            self.integrand.f,
            [self.integrand.argument(self.X[[row]]) for row in missing],
            lambda index, outcome: self._receive([missing[index]], outcome),
        )

    def _receive(self, rows: list[int], outcome: Callable[[], Any]) -> None:
        X = self.X[rows]
        try:
            returned = outcome()
        except Exception as cause:
            self.failure = self.failure or self.integrand.failure(X, cause)
            return
        try:
            Y = self.integrand.values(X, returned, self._width())
        except IntegrandError as error:
            self.failure = self.failure or error
            return
        usable = self.run.ledger.usable(Y)
        if not usable.all():
            point, shown = X[~usable][0], Y[~usable][0].squeeze().tolist()
            self.failure = self.failure or IntegrandError(
                f"the integrand is {shown} {self.integrand.place(point[None])}", point
            )
            rows = [row for row, ok in zip(rows, usable.tolist(), strict=True) if ok]
            Y = Y[usable]
        if rows:
            self._keep(Piece(rows, Y))

    def _keep(self, piece: Piece) -> None:
        self.pieces.append(piece)
        try:
            if self.checkpoint:
                self.checkpoint.save(self.X[piece.rows], piece.Y)
        except JournalWriteError as error:
            self.failure = error
        self.advance(len(piece.rows))

    def _width(self) -> int | None:
        """The number of outputs, once any value is known."""
        if self.run.num_evaluations:
            return self.run.ledger.Y.shape[1]
        return self.pieces[0].Y.shape[1] if self.pieces else None
