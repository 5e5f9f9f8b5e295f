"""Making sense of each call of the integrand as it ends, and writing it down."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, CancelledError
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from torch_hbq.evaluation.checkpoint import Checkpoint, Piece
from torch_hbq.evaluation.integrand import Integrand, NotRealError
from torch_hbq.evaluation.interrupts import Interrupts
from torch_hbq.evaluation.journal import JournalWriteError
from torch_hbq.evaluation.simulator import Simulator, UnavailableError
from torch_hbq.run.errors import IntegrandError
from torch_hbq.run.failure_log import MAX_CAUSE_LENGTH, OTHER_POLICIES
from torch_hbq.run.integrator import Integrator

__all__ = ["Calls", "tell_pieces"]

# These say nothing about the point, so no policy takes them for its failure.
NOT_THE_POINT = (UnavailableError, BrokenExecutor, CancelledError)


def tell_pieces(run: Integrator, X: Tensor, pieces: Iterable[Piece]) -> None:
    """Tell a run what is known of a batch of ``n x d`` points."""
    # In a fixed order and in few portions, so that the result depends neither on which worker was
    # first nor on where the run was interrupted.
    ordered = sorted(pieces, key=lambda piece: (piece.failure is None, piece.rows[0]))
    for dtype, group in groupby(ordered, _plain_dtype):
        alike = list(group)
        if dtype is not None:
            rows = [row for piece in alike for row in piece.rows]
            alike = [Piece(rows, torch.cat([piece.Y for piece in alike if piece.Y is not None]))]
        for piece in alike:
            piece.tell(run, X)


def _plain_dtype(piece: Piece) -> torch.dtype | None:
    """The dtype of values that have no noise of their own."""
    return piece.Y.dtype if piece.Y is not None and piece.noise is None else None


@dataclass
class Calls:
    """The calls of one run.

    Attributes:
        run: The run. It is not told anything here.
        integrand: The function.
        checkpoint: Gets each value and failure at once.
        interrupts: The signals, which must wait while that happens.
        advance: Gets the number of points that each call has dealt with.
        error: What ends the run, once all that is under way has been recorded.
        interrupted: Whether a signal has come, and may be what makes further calls raise.
    """

    run: Integrator
    integrand: Integrand
    checkpoint: Checkpoint | None
    interrupts: Interrupts
    advance: Callable[[int], object]
    error: IntegrandError | JournalWriteError | None = None
    interrupted: bool = False
    _singly: bool = field(default=False, init=False)

    def in_turn(self, X: Tensor, missing: list[int], pieces: list[Piece]) -> None:
        """Evaluate some rows of ``n x d`` points in this thread, and add to their ``pieces``."""
        singly = self._singly
        while missing and self.error is None:
            # The first call gets one point. That shows the number of outputs, and so tells a true
            # n x m result with m = n from a broadcasting mistake.
            together = self.integrand.vectorized and self._outputs(pieces) and not singly
            rows = missing if together else missing[:1]
            try:
                returned = self.integrand.f(self.integrand.argument(X[rows]))
                outcome = partial(_same, returned)
            except Exception as cause:
                if len(rows) > 1 and self._forgives(cause, X[rows]):
                    # Only single calls can show which point is to blame. Where failures are to be
                    # expected they stay single, so that no later batch is evaluated twice.
                    singly, self._singly = True, self.run.ledger.on_failure != "raise"
                    continue
                outcome = partial(_raise, cause)
            self.receive(X, rows, pieces, outcome)
            missing = missing[len(rows) :]

    def receive(
        self, X: Tensor, rows: list[int], pieces: list[Piece], outcome: Callable[[], Any]
    ) -> None:
        """Add to ``pieces`` what ``outcome`` returns or raises for some rows of ``X``."""
        with self.interrupts.deferred():
            try:
                new = self._pieces(X, rows, outcome, self._outputs(pieces))
            except IntegrandError as error:
                self.error = self.error or error
                return
            pieces += new
            try:
                if self.checkpoint:
                    self.checkpoint.save(X, [piece for piece in new if piece.whole])
            except JournalWriteError as error:
                self.error = error
            self.advance(sum(len(piece.rows) for piece in new))

    def _pieces(
        self, X: Tensor, rows: list[int], outcome: Callable[[], Any], width: int | None
    ) -> list[Piece]:
        log, points = self.run.ledger, X[rows]
        try:
            returned = outcome()
        except Exception as cause:
            if not self._forgives(cause, points):
                hint = "" if isinstance(cause, NOT_THE_POINT) else f"; {OTHER_POLICIES}"
                raise self.integrand.failure(points, cause, hint) from cause
            return [Piece(rows, failure=f"{type(cause).__name__}: {cause}"[:MAX_CAUSE_LENGTH])]
        Y = self.integrand.values(points, returned, width)
        try:
            log.check_kind("the integrand's result", Y)
        except TypeError as error:
            raise NotRealError(f"{error} ({self.integrand.place(points)})") from error
        usable = log.usable(Y)
        good = [row for row, ok in zip(rows, usable.tolist(), strict=True) if ok]
        bad = [
            Piece([rows[k]], failure=log.cause_of(Y[k])) for k in (~usable).nonzero()[:, 0].tolist()
        ]
        if bad and not log.forgives(points[~usable.to(points.device)]).all():
            point, where = X[bad[0].rows[0]], self.integrand.place(X[bad[0].rows])
            message = f"{bad[0].failure} {where}; {OTHER_POLICIES}"
            self.error, bad = self.error or IntegrandError(message, point), []
            if (some := log.keepable(Y) & ~usable).any():
                bad = [
                    Piece([rows[k] for k in some.nonzero()[:, 0].tolist()], Y[some], whole=False)
                ]
        return [*bad, Piece(good, Y if len(good) == len(rows) else Y[usable])] if good else bad

    def _forgives(self, cause: Exception, points: Tensor) -> bool:
        """Whether an exception is a failure to record, rather than the end of the run."""
        # A simulator knows when it was interrupted, which other functions cannot tell us.
        in_doubt = self.interrupted and not isinstance(self.integrand.f, Simulator)
        log = self.run.ledger
        # Beside a limit, only an overflow or the like is put down to the point.
        overflowed = isinstance(cause, ArithmeticError) and bool(log.forgives(points).any())
        forgiving = log.on_failure != "raise" or overflowed
        return forgiving and not (in_doubt or isinstance(cause, NOT_THE_POINT))

    def _outputs(self, pieces: list[Piece]) -> int | None:
        """The number of outputs, once any value is known."""
        if self.run.num_evaluations:
            return self.run.ledger.Y.shape[1]
        return next((piece.Y.shape[1] for piece in pieces if piece.Y is not None), None)


def _same(value: Any) -> Any:
    return value


def _raise(cause: Exception) -> None:
    raise cause
