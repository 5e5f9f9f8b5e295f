"""Measure the log evidence, its error bar and the posterior on models with wide priors."""

from __future__ import annotations

import argparse
import importlib.util
import sys
from collections.abc import Sequence
from functools import partial
from itertools import chain

from benchmarks.__main__ import positive
from benchmarks.evidence.methods import PEER_BOUND, pyvbmc
from benchmarks.evidence.runner import Trials, run
from benchmarks.evidence.scores import FORMATS, peer_row, summary_row
from benchmarks.evidence.suites import MODELS, SUITES
from torch_hbq.experiments.report import markdown_table

SEEDS = 5


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.evidence", description=__doc__)
    add = parser.add_argument
    add("--suite", choices=[*SUITES, "all"], help="(default: medium, or all with --only)")
    add("--only", nargs="+", default=(), metavar="PART", help="names that contain any of these")
    add("--seeds", type=positive, default=SEEDS, help="how many (default %(default)s)")
    add("--first-seed", type=int, default=0)
    add("--budget", type=positive, help="(default: 50 (d + 2) for d parameters, 100 for sir_2d)")
    add("--workers", type=positive, help="processes (default: one for each core)")
    add("--peer", action="store_true", help="also run PyVBMC, from the extra [vbmc]")
    add(
        "--peer-bound",
        type=float,
        default=PEER_BOUND,
        help="PyVBMC's hard bound in the priors' normal scores, or inf (default %(default)s)",
    )
    return parser


def with_total(trials: Trials) -> Trials:
    return {**trials, "all": list(chain(*trials.values()))}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = build_parser()
    options = parser.parse_args(arguments)
    if options.first_seed < 0:
        parser.error("--first-seed must be at least 0")
    if not options.peer_bound > 1:
        parser.error("--peer-bound must exceed 1, the edge of the plausible box")
    suite = options.suite or ("all" if options.only else "medium")
    offered = MODELS if suite == "all" else SUITES[suite]
    for part in options.only:
        if not any(part in name for name in offered):
            parser.error(f"no model's name contains {part!r}; there are {', '.join(offered)}")
    if options.peer and importlib.util.find_spec("pyvbmc") is None:
        parser.error('--peer needs PyVBMC: pip install -c constraints.txt -e ".[vbmc]"')

    names = [name for name in offered if any(part in name for part in options.only or [""])]
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    rival = partial(pyvbmc, bound=options.peer_bound) if options.peer else None
    own, peer = run(names, seeds, options.budget, rival, options.workers)

    ours = with_total(own)
    tables = {"torch_hbq": [{"model": name, **summary_row(ours[name])} for name in ours]}
    if peer:
        theirs = with_total(peer)
        tables["PyVBMC"] = [{"model": name, **peer_row(theirs[name], ours[name])} for name in ours]
    print(f"Seeds {seeds[0]} to {seeds[-1]}. Errors are of log Z. Figures are medians or shares.")
    for heading, rows in tables.items():
        print(f"\n## {heading}\n\n{markdown_table(rows, FORMATS)}")

    for label, trials in (("failed", own), ("PyVBMC failed", peer)):
        for name, runs in trials.items():
            for seed, trial in zip(seeds, runs, strict=True):
                if trial.failure:
                    print(f"{label}: {name}, seed {seed}: {trial.failure}", file=sys.stderr)
    return 1 if any(trial.failure for trial in ours["all"]) else 0


if __name__ == "__main__":
    sys.exit(main())
