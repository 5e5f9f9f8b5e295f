"""Measure means, quantiles and Sobol indices, with their error bars, on engineering models."""

from __future__ import annotations

import argparse
import importlib.util
import sys
from collections.abc import Sequence
from statistics import fmean, geometric_mean
from typing import Any

import torch
from tqdm import tqdm

from benchmarks.__main__ import positive
from benchmarks.moments import methods
from benchmarks.moments.machines import MACHINES
from benchmarks.moments.model import LEVEL
from benchmarks.moments.scores import SHARES, score_row
from benchmarks.moments.structures import STRUCTURES
from torch_hbq.experiments.report import markdown_table

MODELS = dict(sorted({**MACHINES, **STRUCTURES}.items(), key=lambda item: item[1].dim))
SEEDS, BUDGET = 5, 200
HEADINGS = {
    "mean": "Mean, in standard deviations of the output",
    "quantile": f"{LEVEL:.0%} quantile, in standard deviations of the output",
    "first_order": "First-order indices, the worst input",
    "total": "Total indices, the worst input",
}
OPTIONAL_PEERS: dict[str, methods.Peer] = {
    "OpenTURNS chaos": methods.sparse_chaos,
    "SALib Sobol": methods.saltelli,
    "SALib RBD-FAST": methods.rbd_fast,
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.moments", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=MODELS, default=list(MODELS), metavar="MODEL")
    add("--seeds", type=positive, default=SEEDS, help="how many (default %(default)s)")
    add("--first-seed", type=int, default=0)
    add("--budget", type=positive, default=BUDGET, help="(default %(default)s)")
    add("--peers", action="store_true", help="also run OpenTURNS and SALib, from the extra [uq]")
    return parser


def table(rows: dict[str, dict[str, float]]) -> str:
    """The rows by model, above the geometric means of the errors and the means of the shares."""
    columns = list(next(iter(rows.values())))
    overall = {
        column: (fmean if column in SHARES else geometric_mean)(
            row[column] for row in rows.values()
        )
        for column in columns
    }
    lines: list[dict[str, Any]] = [
        {"model": name, "inputs": MODELS[name].dim, **row} for name, row in rows.items()
    ]
    formats = {column: ".0%" if column in SHARES else ".1e" for column in columns}
    return markdown_table([*lines, {"model": "all", "inputs": "", **overall}], formats)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = build_parser()
    options = parser.parse_args(arguments)
    if options.first_seed < 0:
        parser.error("--first-seed must be at least 0")
    if options.peers and not all(map(importlib.util.find_spec, ("openturns", "SALib"))):
        parser.error('--peers needs OpenTURNS and SALib: pip install -c constraints.txt -e ".[uq]"')

    peers = {"Sobol points": methods.sobol, **(OPTIONAL_PEERS if options.peers else {})}
    seeds, budget = range(options.first_seed, options.first_seed + options.seeds), options.budget
    tables: dict[str, dict[str, dict[str, float]]] = {answer: {} for answer in HEADINGS}
    for name in tqdm(options.only, disable=None):
        model = MODELS[name]
        own = [methods.own(model, budget, seed) for seed in seeds]
        theirs = {key: [peer(model, budget, seed) for seed in seeds] for key, peer in peers.items()}
        for answer, rows in tables.items():
            rows[name] = score_row(model, answer, own, theirs)
    print(f"Seeds {seeds[0]} to {seeds[-1]}, {budget} evaluations. Errors are medians over seeds.")
    for answer, rows in tables.items():
        print(f"\n## {HEADINGS[answer]}\n\n{table(rows)}")
    return 0


if __name__ == "__main__":
    torch.set_num_threads(1)
    sys.exit(main())
