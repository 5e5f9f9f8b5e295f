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

import torch
from torch import Tensor

from torch_hbq.evaluation.journal import Journal
from torch_hbq.evaluation.records import Record, Subject
from torch_hbq.run.integrator import Integrator

__all__ = ["Checkpoint", "Piece", "open_journal", "tell_records"]


@dataclass(frozen=True, eq=False)
class Piece:
    """The values at some points of a batch.

    Attributes:
        rows: The ``k`` places in the batch.
        Y: ``k x m`` values.
        noise: Their ``k`` standard deviations, if they have their own.
    """

    rows: list[int]
    Y: Tensor
    noise: Tensor | None = None


def open_journal(path: str | os.PathLike[str], run: Integrator) -> Journal:
    """The journal at ``path``, which must be about what ``run`` integrates."""
    domain = run.ledger.domain
    lower, upper = tuple(domain.lower.tolist()), tuple(domain.upper.tolist())
    distribution = None if domain.law is None else str(domain.law)
    return Journal(path, Subject(lower, upper, run.ledger.logarithmic, distribution))


def tell_records(run: Integrator, records: Sequence[Record]) -> None:
    """Tell ``run`` the evaluations in ``records``."""
    like = run.ledger.X
    for piece in _pieces(enumerate(records), like):
        run.tell(like.new_tensor([records[row].x for row in piece.rows]), piece.Y, piece.noise)


class Checkpoint:
    """Feeds a journal's evaluations to a run, and the run's new ones to the journal."""

    def __init__(self, journal: Journal, run: Integrator) -> None:
        self._journal, self._run = journal, run
        evaluations = journal.evaluations
        self._stages = deque(
            dict(enumerate(records)) for _, records in groupby(evaluations, lambda r: r.stage)
        )
        self._stage = evaluations[-1].stage if evaluations else 0
        self._places: dict[tuple[float, ...], int] = {}
        self.resumed = bool(evaluations)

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
        tell_records(self._run, list(unused.values()))
        self._next_stage()
        if not self._stages:
            self._stage += 1
        return None

    def save(self, X: Tensor, Y: Tensor) -> None:
        """Append ``n x d`` points and their ``n x m`` values."""
        dtype = str(Y.dtype).removeprefix("torch.")
        pairs = zip(X.tolist(), Y.tolist(), strict=True)
        self._journal.append(
            [Record(tuple(x), tuple(y), dtype=dtype, stage=self._stage) for x, y in pairs]
        )

    def _next_stage(self) -> None:
        self._stages.popleft()
        self._places = {}


def _pieces(records: Iterable[tuple[int, Record]], like: Tensor) -> Iterator[Piece]:
    for (dtype, plain), group in groupby(records, lambda r: (r[1].dtype, r[1].noise is None)):
        rows, alike = zip(*group, strict=True)
        Y = like.new_tensor([record.y for record in alike], dtype=getattr(torch, dtype))
        noise = None if plain else Y.new_tensor([r.noise for r in alike], dtype=torch.float64)
        yield Piece(list(rows), Y, noise)
