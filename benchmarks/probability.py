"""Errors and coverage of `probability` on limit states with known chances near 1e-4.

Run it as ``python -m benchmarks.probability [first seed] [number of seeds]``.
"""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple

import torch
from scipy import integrate, stats
from torch import Tensor

import torch_hbq as hbq

BUDGET = 200
NORMAL, ROOT_2 = stats.norm(), math.sqrt(2)
NORMALS, tail = [NORMAL] * 8, NORMAL.sf
LOAD = stats.gumbel_r(4, 0.55)


class LimitState(NamedTuple):
    """A margin that fails below zero, its inputs, and the probability of that."""

    margin: Callable[[Tensor], Tensor]
    inputs: list[Any]
    probability: float


def _mean(f: Callable[[float], float], reach: float = 9.0) -> float:
    """The integral of ``f`` times the standard normal density, within a reach."""
    return float(integrate.quad(lambda v: NORMAL.pdf(v) * f(v), -reach, reach, limit=400)[0])


def _four_branches(x: Tensor) -> Tensor:
    along, across = (x[:, 0] + x[:, 1]) / ROOT_2, (x[:, 0] - x[:, 1]) / ROOT_2
    return torch.minimum(3.9 + 0.2 * across**2 - along.abs(), ROOT_2 * (4.1 - across.abs()))


CASES = {
    "Plane": LimitState(lambda x: 3.5 - (x[:, 0] + x[:, 1]) / ROOT_2, NORMALS[:7], tail(3.5)),
    "Wavy": LimitState(
        lambda x: 3.8 - x[:, 0] + 0.6 * (2 * x[:, 1]).sin(),
        NORMALS,
        _mean(lambda v: tail(3.8 + 0.6 * math.sin(2 * v))),
    ),
    "Log-normal over Gumbel": LimitState(
        lambda x: x[:, 0] / x[:, 1] - 1,
        [stats.lognorm(0.1, scale=10), LOAD, stats.uniform(), stats.expon(), *NORMALS[:4]],
        _mean(lambda v: LOAD.sf(10 * math.exp(0.1 * v))),
    ),
    "Four branches": LimitState(
        _four_branches, NORMALS, 2 * tail(4.1) + 2 * _mean(lambda v: tail(3.9 + 0.2 * v**2), 4.1)
    ),
    "A steep branch, hidden in the bulk": LimitState(
        lambda x: torch.minimum(3.9 - x[:, 0], 10 * (3.9 + (x[:, 0] + x[:, 1]) / ROOT_2)),
        NORMALS,
        2 * tail(3.9),  # the branches' overlap is below 1e-24
    ),
    "Two parts in parallel": LimitState(
        lambda x: torch.maximum(2.2 - x[:, 0], 2.4 - x[:, 1]), NORMALS, tail(2.2) * tail(2.4)
    ),
    "A jump": LimitState(
        lambda x: 4.2 - x[:, 0] - (x[:, 1] > 1).double(),
        NORMALS[:4],
        tail(-1) * tail(4.2) + tail(1) * tail(3.2),
    ),
    "Outside a ball, all inputs active": LimitState(
        lambda x: 23.5 - x.square().sum(1), NORMALS[:4], stats.chi2(4).sf(23.5)
    ),
}


def main(first: int = 100, count: int = 8) -> None:
    """Print a Markdown table with a row for each limit state."""
    print(
        "| Limit state | Inputs | Median error | Worst | Median `std` | Held | Unresolved | CPU |"
    )
    print("|---" * 8 + "|")
    for name, (margin, inputs, truth) in CASES.items():
        start, seeds = time.process_time(), range(first, first + count)
        results = [hbq.probability(margin, inputs, below=0, budget=BUDGET, seed=s) for s in seeds]
        errors = [abs(result.mean.item() / truth - 1) for result in results]
        std = median(result.std.item() / truth for result in results)
        held = sum(bool(low <= truth <= high) for low, high in (r.interval() for r in results))
        unresolved = sum(result.status is hbq.Status.UNRESOLVED for result in results)
        print(
            f"| {name} | {len(inputs)} | {median(errors):.1%} | {max(errors):.1%} | {std:.1%} "
            f"| {held} of {count} | {unresolved} | {(time.process_time() - start) / count:.0f} s |",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
