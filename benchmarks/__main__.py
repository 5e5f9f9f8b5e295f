"""Measure accuracy per evaluation and error bars against classical rules. A rerun resumes."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.ablations import ABLATIONS
from benchmarks.modes import Benchmark
from benchmarks.suites import SUITES, select
from torch_hbq.experiments.report import write_trials
from torch_hbq.run.method import PRESETS

SEEDS, MAX_BUDGET = 10, 1024
QUICK_SEEDS, QUICK_MAX_BUDGET = 2, 128


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("mode", nargs="?", choices=("accuracy", "ablation", "tolerance"), default="accuracy")
    add("--quick", action="store_true", help=f"{QUICK_SEEDS} seeds, up to {QUICK_MAX_BUDGET}")
    add("--first-seed", type=int, default=0)
    add("--seeds", type=positive, help=f"how many (default {SEEDS})")
    add("--suite", choices=SUITES, help="only this one")
    add("--families", nargs="+", default=(), metavar="PART", help="names that contain any of these")
    add("--max-budget", type=positive, help=f"also the tolerance runs' cap (default {MAX_BUDGET})")
    add("--method", choices=PRESETS, default="default")
    add("--variants", nargs="+", choices=ABLATIONS, default=(), help="only these ablations")
    add("--workers", type=positive, help="processes (default: one for each core)")
    add("--output", type=Path, default=Path("results/benchmark"), help="(default %(default)s)")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    parser = build_parser()
    options = parser.parse_args(arguments)
    if options.first_seed < 0:
        parser.error("--first-seed must be at least 0")
    count = options.seeds or (QUICK_SEEDS if options.quick else SEEDS)
    budget = options.max_budget or (QUICK_MAX_BUDGET if options.quick else MAX_BUDGET)
    offered = {name: suite for name, suite in SUITES.items() if options.suite in (None, name)}
    for part in options.families:
        if not any(part in family for suite in offered.values() for family in suite):
            parser.error(f"no family's name contains {part!r}")
    limit = sys.maxsize if options.mode == "tolerance" else budget
    suites = {
        name: cells
        for name, suite in offered.items()
        if (cells := select(suite, options.families, limit))
    }
    if not suites:
        parser.error(f"none of these families has a cell with a budget up to {budget}")

    seeds = range(options.first_seed, options.first_seed + count)
    benchmark = Benchmark(suites, seeds, options.method, options.output, options.workers)
    if options.mode == "ablation":
        tables = benchmark.ablation(options.variants)
    elif options.mode == "tolerance":
        tables = benchmark.tolerance(budget)
    else:
        tables = benchmark.accuracy()

    page = f"Seeds {seeds[0]} to {seeds[-1]}, budgets up to {budget}.\n"
    page += "".join(f"\n## {heading}\n\n{table}\n" for heading, table in tables.items())
    print(page, end="")
    stem = options.mode + ("-quick" if options.quick else "")
    (options.output / f"{stem}.md").write_text(page, encoding="utf-8")
    write_trials(benchmark.records, options.output / f"{stem}-trials.csv")
    failed = [record for record in benchmark.records if record.failed]
    for record in failed:
        print(f"failed: {record.label}: {record.message}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
