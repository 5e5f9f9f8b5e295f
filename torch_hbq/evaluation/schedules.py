"""When points are asked for: in batches, or whenever a worker is free."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_hbq.evaluation.calls import Calls, tell_pieces
from torch_hbq.evaluation.checkpoint import Piece
from torch_hbq.evaluation.workers import Workers
from torch_hbq.run.integrator import Integrator

__all__ = ["ask_batch", "in_batches", "when_free"]

# Points are chosen ahead once choosing one takes this share of the time of a call.
AHEAD_SHARE = 0.005
# Fits vary in cost, and a long one idles most workers, so its time fades only by this factor.
FADING = 0.9


def ask_batch(run: Integrator, batch_size: int | None, workers: int) -> Tensor:
    """The next points. The method's own number is rounded up to a multiple of the workers."""
    X = run.ask(batch_size)
    if batch_size is None and len(X) and (idle := -len(X) % workers):
        return torch.cat([X, run.ask(idle)])
    return X


def in_batches(
    calls: Calls, workers: Workers | None, batch_size: int | None, stop: Callable[[], bool]
) -> None:
    """Evaluate each batch whole before asking again, until the run is over or ``stop`` says so."""
    run, saved = calls.run, calls.checkpoint
    while True:
        X = ask_batch(run, batch_size, workers.count() if workers and batch_size is None else 1)
        pieces = saved.recall(X) if saved else []
        if pieces is None:
            continue
        if not len(X):
            return
        known = {row for piece in pieces for row in piece.rows}
        missing = [row for row in range(len(X)) if row not in known]
        if workers is None:
            calls.in_turn(X, missing, pieces)
        else:
            # A failure does not stop the other calls: a resumed run would need their values anyway.
            for row in missing:
                argument = calls.integrand.argument(X[[row]])
                workers.submit(argument, partial(calls.receive, X, [row], pieces))
            while workers.busy:
                workers.collect()
        tell_pieces(run, X, pieces)
        if calls.error is not None:
            raise calls.error
        if stop():
            return


def when_free(calls: Calls, workers: Workers, slots: int | None, stop: Callable[[], bool]) -> None:
    """Keep ``slots`` calls under way, or one per worker. None of them is left unrecorded."""
    run, stopped, pace = calls.run, False, _Pace()
    ended: list[tuple[Tensor, list[Piece]]] = []

    def receive(X: Tensor, outcome: Callable[[], Any]) -> None:
        # One list for all calls that end together lets the first of them fix the number of outputs.
        pieces = [piece for _, own in ended for piece in own]
        known = len(pieces)
        calls.receive(X, [0], pieces, outcome)
        ended.append((X, pieces[known:]))

    if calls.checkpoint:
        calls.checkpoint.tell_all()
    while True:
        wanted = slots or pace.with_queue(workers.count())
        free = 0 if stopped or calls.error else wanted - workers.busy
        for point in run.ask(free) if free > 0 else ():
            workers.submit(calls.integrand.argument(point[None]), partial(receive, point[None]))
        if not workers.busy:
            break
        with pace.waiting():
            workers.collect()
        pace.ended += len(ended)
        for X, pieces in ended:
            tell_pieces(run, X, pieces)
        stopped = stopped or bool(ended and calls.error is None and stop())
        ended.clear()
    if calls.error is not None:
        raise calls.error


class _Pace:
    """How many calls end while the run chooses a point. That many should be waiting in a queue.

    Attributes:
        ended: The number of calls that have ended.
    """

    def __init__(self) -> None:
        self.ended, self._choosing = 0, 0.0
        self._began = self._woke = time.monotonic()

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Marks the time that is not spent on choosing."""
        self._choosing = max(time.monotonic() - self._woke, FADING * self._choosing)
        yield
        self._woke = time.monotonic()

    def with_queue(self, workers: int) -> int:
        """How many calls to have submitted. Slow calls get no queue, which would only go stale."""
        meanwhile = self.ended * self._choosing / max(time.monotonic() - self._began, 1e-9)
        if meanwhile < AHEAD_SHARE * workers:
            return workers
        return workers + min(math.ceil(2 * meanwhile), workers)
