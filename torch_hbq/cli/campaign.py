"""A run that lives in its journal between calls of ``ask`` and ``tell``."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

from torch_hbq.cli.errors import ConfigError
from torch_hbq.cli.method_table import build_method
from torch_hbq.cli.schema import RunConfig
from torch_hbq.cli.tables import Row, Table, TableError
from torch_hbq.cli.tables.rounding import Point, into_limits, restore_points
from torch_hbq.cli.target import method_of, start_run
from torch_hbq.evaluation.checkpoint import open_journal, tell_records
from torch_hbq.evaluation.journal import Journal
from torch_hbq.evaluation.records import Record
from torch_hbq.run.evaluation_log import MAX_EVALUATIONS
from torch_hbq.run.integrator import Integrator
from torch_hbq.support.names import VALUE, default_axes

# Spreadsheets keep 15 digits, so a value that went through one may differ by this much.
SAME_VALUE = 1e-14


@contextmanager
def open_campaign(config: RunConfig, path: Path) -> Iterator[Campaign]:
    """The run of the config at ``path``, with its journal locked."""
    run, method = _start(config), method_of(config)
    preset = method if isinstance(method, str) else None
    with open_journal(config.journal(path), run, method=preset) as journal:
        try:
            _replay(run, journal.records)
            run.reserve(journal.pending)
        except ValueError as error:
            raise ConfigError(f"the journal {journal.path} does not fit: {error}") from error
        yield Campaign(config, run, journal)


def replayed(config: RunConfig, records: Sequence[Record]) -> Integrator:
    """The run of ``config`` after these records of a journal."""
    _replay(run := _start(config), records)
    return run


def _start(config: RunConfig) -> Integrator:
    # Each call fits from scratch, with no earlier rounds in which leaves would have been split.
    return start_run(config, replace(build_method(config.method), eager_splits=True))


def _replay(run: Integrator, records: Sequence[Record]) -> None:
    has_value = {record.x for record in records if record.y}
    current = (r for r in records if r.failure is None or r.x not in has_value)
    # The points that were asked for in between show which values came as one batch.
    for asked, batch in groupby(current, lambda record: record.asked):
        if not asked:
            tell_records(run, list(batch))
            run.ledger.end_batch()


@dataclass
class Campaign:
    """A run and the journal that it was rebuilt from.

    Attributes:
        config: The run's config.
        run: The run, which has been told all that the journal holds.
        journal: The journal.
    """

    config: RunConfig
    run: Integrator
    journal: Journal

    @property
    def axes(self) -> Sequence[str]:
        """The names of the coordinates' columns."""
        domain = self.run.ledger.domain
        return domain.names or default_axes(domain.num_columns)

    @property
    def outputs(self) -> Sequence[str]:
        """The names of the values' columns, if the config gives them."""
        return (self.config.integrand and self.config.integrand.outputs) or []

    @property
    def asked(self) -> list[Point]:
        """Every point that was ever handed out. Their ids count from 1."""
        return [record.x for record in self.journal.records if record.asked]

    @property
    def pending(self) -> dict[int, Point]:
        """The points that still lack a value, by id."""
        # A point that was abandoned and handed out again goes by its latest id.
        ids = {x: key for key, x in enumerate(self.asked, start=1)}
        return {ids[x]: x for x in self.journal.pending}

    @property
    def value_columns(self) -> Sequence[str]:
        """The names of the columns that `ask` leaves empty."""
        return self.outputs or [VALUE]

    def ask(self, count: int | None) -> dict[int, Point]:
        """New points by id, which are in the journal on return."""
        first = len(self.asked) + 1
        points = [tuple(x) for x in self.run.ask(count).tolist()]
        self.journal.append([Record(x) for x in points])
        return dict(enumerate(points, start=first))

    def abandon(self, points: Sequence[Point]) -> None:
        """Stop waiting for pending points."""
        self.run.abandon(points)
        self.journal.append([Record(x, abandoned=True) for x in points])

    def tell(self, table: Table, as_written: bool) -> list[Record]:
        """Record a table's rows, all or none, and return the records of those that were new."""
        evaluations, subject = self.journal.evaluations, self.journal.subject
        told: dict[Point, list[Point]] = defaultdict(list)
        for record in evaluations:
            told[record.x].append(record.y or ())
        width = len(evaluations[0].y or ()) if evaluations else len(table.values)
        if width != len(table.values):
            raise TableError(f"the journal has {width} values a point; name them under outputs")
        rows = table.rows if as_written else restore_points(table.rows, self.asked, told)
        stage = evaluations[-1].stage if evaluations else 0
        failed = {record.x for record in self.journal.outcomes if record.failure is not None}
        records = []
        for row in (into_limits(row, subject.lower, subject.upper) for row in rows):
            if row.failure is not None:
                if row.x not in failed and not told[row.x]:
                    failed.add(row.x)
                    records.append(Record(row.x, stage=stage, failure=row.failure))
            elif self._is_new(row, told[row.x]):
                told[row.x].append(row.y)
                records.append(Record(row.x, row.y, row.noise, stage=stage))
        if len(evaluations) + len(records) > MAX_EVALUATIONS:
            raise TableError(f"a run holds at most {MAX_EVALUATIONS:,} evaluations")
        try:
            # A run cannot take back a failure that it has counted as zero.
            if any(record.y and record.x in failed for record in records):
                self.run = replayed(self.config, [*self.journal.records, *records])
            else:
                tell_records(self.run, records)
        except ValueError as error:
            raise TableError(str(error)) from error
        self.journal.append(records)
        return records

    def _is_new(self, row: Row, known: list[Point]) -> bool:
        for values in known:
            pairs = zip(values, row.y, strict=True)
            if all(math.isclose(a, b, rel_tol=SAME_VALUE) for a, b in pairs):
                return False
        if known and not (self.config.noise or row.noise):
            raise TableError(
                f"the point {list(row.x)} has the value {', '.join(map(str, known[0]))} already, "
                f"not {', '.join(map(str, row.y))}; if the values are noisy, set noise in the "
                f"config; if the first was wrong, delete its line from {self.journal.path}",
                row.number,
            )
        return True
