"""The benchmark's three modes. Each runs its trials and returns Markdown tables by heading."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.ablations import ABLATIONS
from benchmarks.peers import PEERS
from benchmarks.scores import FORMATS, cell_rows, summary_row, tolerance_row
from benchmarks.suites import Suite
from benchmarks.unseen import DRAWS
from torch_hbq import Method, Status
from torch_hbq.experiments import Experiment, Record, Rule, run
from torch_hbq.experiments.report import markdown_table

__all__ = ["Benchmark"]

TOLERANCES = (1e-2, 1e-3, 1e-5)


@dataclass
class Benchmark:
    """What to run, and where.

    Attributes:
        suites: The cells, by the name under which they are reported.
        seeds: One instance each.
        method: The preset under test.
        folder: Where finished trials are kept.
        workers: The number of processes. None takes one for each core.
        records: All that has been run.
    """

    suites: Mapping[str, Suite]
    seeds: range
    method: str
    folder: Path
    workers: int | None
    records: list[Record] = field(default_factory=list)

    def accuracy(self) -> dict[str, str]:
        """Each suite's summary and cells."""
        summaries, tables = [], {}
        for name, suite in self.suites.items():
            records = self._run(suite, {self.method: self.method, **PEERS})
            summaries.append({"suite": name, **summary_row(records, self.method, PEERS)})
            rows = cell_rows(records, self.method, PEERS)
            tables[f"Cells of the {name} suite"] = markdown_table(rows, FORMATS)
        return {"Summary": markdown_table(summaries, FORMATS), **tables}

    def ablation(self, variants: Sequence[str] = ()) -> dict[str, str]:
        """A summary row for the method and for each of ``variants``, by default all."""
        chosen = {name: ABLATIONS[name] for name in variants or ABLATIONS}
        methods: dict[str, str | Method] = {self.method: self.method, **chosen}
        tables = {}
        for name, suite in self.suites.items():
            records = self._run(suite, {**methods, **PEERS})
            rows = [summary_row(records, method, PEERS) for method in methods]
            tables[f"Ablation on the {name} suite"] = markdown_table(rows, FORMATS)
        return tables

    def tolerance(self, budget: int) -> dict[str, str]:
        """Whether runs that report convergence within ``budget`` are within their tolerance."""
        families: Suite = {name: (budget,) for suite in self.suites.values() for name in suite}
        rows = []
        for rtol in TOLERANCES:
            records = self._run(families, {self.method: self.method}, rtol)
            wrong = Counter(
                r.problem
                for r in records
                if r.status == Status.CONVERGED and r.relative_error > rtol
            )
            worst = ", ".join(f"{name} ({count})" for name, count in wrong.most_common(3))
            rows.append({**tolerance_row(records, rtol), "most often outside": worst})
        return {f"Tolerances, on a budget of {budget}": markdown_table(rows, FORMATS)}

    def _run(
        self, suite: Suite, methods: Mapping[str, str | Method | Rule], rtol: float = 0.0
    ) -> list[Record]:
        experiments = [
            Experiment(
                problems={name: DRAWS.get(name, name)},
                methods=methods,
                budgets=each,
                seeds=self.seeds,
                rtol=rtol,
            )
            for name, each in suite.items()
        ]
        records = run(experiments, self.folder, workers=self.workers, progress=sys.stderr.isatty())
        self.records += records
        return records
