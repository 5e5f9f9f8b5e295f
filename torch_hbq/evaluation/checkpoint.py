"""Resuming a run from its journal.

A resumed run starts afresh and looks up each point that it asks for. With the same settings it
asks for the same points, and so retraces the first run exactly. With other settings it soon asks
for others; it is then told everything that is left, and its own evaluations form a new stage.
Stages are retraced one by one, so that an extended run resumes exactly too.
"""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from torch_hbq.coordinates.region import Region
from torch_hbq.evaluation.journal import Contents, Journal
from torch_hbq.evaluation.records import Record, Subject
from torch_hbq.evaluation.stored_inputs import stored
from torch_hbq.run.integrator import Integrator

__all__ = ["Checkpoint", "Piece", "open_journal", "subject_of", "tell_records"]


@dataclass(frozen=True, eq=False)
class Piece:
    """The values at some points of a batch, or their failure.

    Attributes:
        rows: The ``k`` places in the batch.
        Y: ``k x m`` values.
        noise: Their ``k`` standard deviations, if they have their own.
        failure: Why there are no values.
        whole: False if some outputs have failed. A journal leaves such points to be tried again.
    """

    rows: list[int]
    Y: Tensor | None = None
    noise: Tensor | None = None
    failure: str | None = None
    whole: bool = True

    def tell(self, run: Integrator, X: Tensor) -> None:
        """Hand it to a run. ``X`` holds the batch's ``n x d`` points."""
        if self.failure is None:
            run.tell(X[self.rows], self.Y, self.noise)
        else:
            run.fail(X[self.rows], self.failure)


def subject_of(run: Integrator) -> Subject:
    """What a run integrates."""
    domain = run.ledger.domain
    lower, upper = map(tuple, domain.constant_limits)
    distribution = None if domain.law is None else str(domain.law)
    region = domain.chart.describe() if isinstance(domain, Region) else None
    return Subject(lower, upper, run.ledger.logarithmic, distribution, region)


def open_journal(path: str | os.PathLike[str], run: Integrator, **more: Any) -> Journal:
    """The journal at ``path``, which must be about what ``run`` integrates.

    It notes the run's settings and any ``more``, from which `torch_hbq.load` makes the run again.
    """
    domain = run.ledger.domain
    inputs = {
        "names": list(domain.names) or None,
        "distribution": domain.law and stored(domain.law.given),
    }
    settings = {
        k: value for k, value in (run.settings | inputs | more).items() if value is not None
    }
    return Journal(path, subject_of(run), settings)


def tell_records(run: Integrator, records: Sequence[Record]) -> None:
    """Tell ``run`` the values and the failures among ``records``."""
    records = _outcomes(run, records)
    X = run.ledger.X.new_tensor([record.x for record in records])
    for piece in _pieces(enumerate(records), X):
        piece.tell(run, X)


def _outcomes(run: Integrator, records: Sequence[Record]) -> list[Record]:
    """Those with values or failures. A run that would raise on a failure tries the point again."""
    takes_failures = run.ledger.on_failure != "raise"
    return [r for r in records if r.y or (takes_failures and r.failure is not None)]


class Checkpoint:
    """Feeds a journal's evaluations to a run, and the run's new ones to the journal."""

    def __init__(self, journal: Contents, run: Integrator) -> None:
        self._journal, self._run = journal, run
        outcomes = _outcomes(run, journal.outcomes)
        self._stages = deque(
            dict(enumerate(records)) for _, records in groupby(outcomes, lambda r: r.stage)
        )
        self._stage = outcomes[-1].stage if outcomes else 0
        self._places: dict[tuple[float, ...], int] = {}
        self.resumed = bool(journal.evaluations)

    @property
    def remaining(self) -> bool:
        """Whether the journal holds evaluations that the run has not had."""
        return bool(self._stages)

    def recall(self, X: Tensor) -> list[Piece] | None:
        """The values that the journal has for a batch of ``n x d`` points, which may be empty.

        Returns:
            None if the run has left the journal's track. The batch was then abandoned and the run
            told the rest of the stage, so the caller must ask again.
        """
        if not self._stages:
            return []
        unused = self._stages[0]
        self._places = self._places or {r.x: place for place, r in reversed(unused.items())}
        places = (self._places.get(tuple(x)) for x in X.tolist())
        found = {row: place for row, place in enumerate(places) if place in unused}
        interrupted_here = len(found) == len(unused) and len(self._stages) == 1
        if interrupted_here or 0 < len(found) == len(X):
            records = [(row, unused.pop(place)) for row, place in found.items()]
            if not unused:
                self._next_stage()
            return list(_pieces(records, X))
        self._run.abandon(X)
        self._tell_stage()
        return None

    def tell_all(self) -> None:
        """Tell the run all that is left, without retracing it."""
        while self._stages:
            self._tell_stage()

    def save(self, X: Tensor, pieces: Iterable[Piece]) -> None:
        """Append what is known of a batch of ``n x d`` points."""
        assert isinstance(self._journal, Journal)
        self._journal.append([r for piece in pieces for r in _records(X, piece, self._stage)])

    def _tell_stage(self) -> None:
        tell_records(self._run, list(self._stages[0].values()))
        self._next_stage()
        if not self._stages:
            self._stage += 1

    def _next_stage(self) -> None:
        self._stages.popleft()
        self._places = {}


def _records(X: Tensor, piece: Piece, stage: int) -> list[Record]:
    points = map(tuple, X[piece.rows].tolist())
    if piece.Y is None:
        return [Record(x, stage=stage, failure=piece.failure) for x in points]
    dtype = str(piece.Y.real.dtype).removeprefix("torch.")
    pairs = zip(points, piece.Y.tolist(), strict=True)
    return [Record(x, tuple(y), dtype=dtype, stage=stage) for x, y in pairs]


def _pieces(records: Iterable[tuple[int, Record]], like: Tensor) -> Iterator[Piece]:
    def kind(record: Record) -> tuple[str | None, torch.dtype, bool]:
        dtype = getattr(torch, record.dtype)
        is_complex = bool(record.y and isinstance(record.y[0], complex))
        return record.failure, dtype.to_complex() if is_complex else dtype, record.noise is None

    for (failure, dtype, plain), group in groupby(records, lambda pair: kind(pair[1])):
        rows, alike = zip(*group, strict=True)
        if failure is not None:
            yield Piece(list(rows), failure=failure)
            continue
        Y = like.new_tensor([record.y for record in alike], dtype=dtype)
        noise = None if plain else Y.new_tensor([r.noise for r in alike], dtype=torch.float64)
        yield Piece(list(rows), Y, noise)
