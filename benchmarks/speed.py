"""The time that the method itself takes: against Emukit, with the budget, and in batches."""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from itertools import chain
from pathlib import Path

from benchmarks.speed_trial import INTEGRANDS

ROWS = ("emukit", "scaling", "batch", "shared", "outputs", "rules")
# The targets. Those against Emukit are by budget.
TIMES_FASTER_THAN_EMUKIT = {128: 3, 512: 40}
SCALING_BUDGETS, MOST_TIMES_SLOWER, MOST_GIGABYTES = (512, 5120), 15, 1.5
# The time of one run depends on the tree that it happens to grow, so several are added up.
SCALING_PROBLEMS = 3
BATCH_PROBLEMS, BATCH_BUDGET, TIMES_FASTER_THAN_LOOP = 64, 64, 2
# A batch without sharing costs the same per problem from 64 on, so a sample of it is timed.
SHARED_PROBLEMS, UNSHARED_SAMPLE, TIMES_CHEAPER_SHARED = 4096, 64, 100
LARGEST_ERROR, LEAST_COVERAGE, LARGER_BY = 1e-4, 0.9, 10
OUTPUTS, MOST_TIMES_ONE_OUTPUT = 2000, 5
# Each family's budget beside fixed rules, and whether we should have the smaller error.
AGAINST_RULES = {"smooth": (64, False), "jump": (64, True), "peak": (256, True)}
RULES = ("Gauss-Legendre", "torchquad's GaussLegendre", "torchquad's Boole")
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
HEADINGS = ("Work", "Integrand", "This", "Against", "Ratio", "Target", "Met")


@dataclass(frozen=True)
class Timing:
    seconds: float
    gigabytes: float
    error: float
    evaluations: float
    worst: float | None = None
    coverage: float | None = None

    def __str__(self) -> str:
        worst = "" if self.worst is None else f" (at most {self.worst:.0e})"
        coverage = "" if self.coverage is None else f", coverage {self.coverage:.0%}"
        return (
            f"{self.seconds:.3g} s, {self.gigabytes:.2f} GB, {self.evaluations:.0f} points, "
            f"error {self.error:.0e}{worst}{coverage}"
        )


Work = Callable[[], Timing]


def timed(
    python: str,
    work: str,
    integrand: str,
    budget: int,
    count: int,
    device: str,
    module: str = "speed_trial",
) -> Timing:
    """Do the work in a process of its own, which has one thread and its own peak of memory."""
    arguments = json.dumps([work, integrand, budget, count, device])
    done = subprocess.run(
        [python, "-m", f"benchmarks.{module}", arguments],
        cwd=Path(__file__).parents[1],
        env=os.environ | ONE_THREAD,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(f"{done.stderr}\n{work} failed under {python}")
    return Timing(**json.loads(done.stdout.splitlines()[-1]))


def quickest(works: list[Work], repeats: int) -> list[Timing]:
    """Each work's best of several runs. They take turns, so that a slow spell hits all alike."""
    rounds = [[work() for work in works] for _ in range(repeats)]
    return [min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True)]


def faster(work: str, integrand: str, this: Timing, other: Timing, target: int) -> list[object]:
    ratio = other.seconds / this.seconds
    return [work, integrand, this, other, f"{ratio:.1f}x faster", f"{target}x", ratio >= target]


def table(rows: list[str], device: str, emukit_python: str, repeats: int) -> Iterator[list[object]]:
    def ours(integrand: str, budget: int, work: str = "loop", problems: int = 1) -> Work:
        return partial(timed, sys.executable, work, integrand, budget, problems, device)

    if "emukit" in rows:
        for budget, target in TIMES_FASTER_THAN_EMUKIT.items():
            for name in INTEGRANDS:
                rival = partial(timed, emukit_python, "emukit", name, budget, 1, "cpu")
                this, other = quickest([ours(name, budget), rival], repeats)
                yield faster(f"{budget} against Emukit", name, this, other, target)
    if "scaling" in rows:
        works = [ours("kinked", budget, problems=SCALING_PROBLEMS) for budget in SCALING_BUDGETS]
        small, large = quickest(works, repeats)
        ratio = large.seconds / small.seconds
        yield [
            "{1:,} against {0:,}".format(*SCALING_BUDGETS),
            "kinked",
            large,
            small,
            f"{ratio:.1f}x the time",
            f"{MOST_TIMES_SLOWER}x, {MOST_GIGABYTES} GB",
            ratio <= MOST_TIMES_SLOWER and large.gigabytes < MOST_GIGABYTES,
        ]
    if "batch" in rows:
        for name in INTEGRANDS:
            works = [ours(name, BATCH_BUDGET, w, BATCH_PROBLEMS) for w in ("batch", "loop")]
            batch, loop = quickest(works, repeats)
            work = f"Batch of {BATCH_PROBLEMS} against a loop"
            yield faster(work, name, batch, loop, TIMES_FASTER_THAN_LOOP)


def shared_table(rows: list[str], device: str, repeats: int) -> Iterator[list[object]]:
    def work(name: str, problems: int, family: str = "smooth", budget: int = BATCH_BUDGET) -> Work:
        return partial(
            timed, sys.executable, name, family, budget, problems, device, "shared_trial"
        )

    if "shared" in rows:
        works = [work("shared", size * SHARED_PROBLEMS) for size in (1, LARGER_BY)]
        this, larger, own = quickest([*works, work("unshared", UNSHARED_SAMPLE)], repeats)
        yield cheaper(this, own)
        times, memory = larger.seconds / this.seconds, larger.gigabytes / this.gigabytes
        name = f"{LARGER_BY * SHARED_PROBLEMS:,} shared against {SHARED_PROBLEMS:,}"
        ratio = f"{times:.1f}x the time, {memory:.1f}x the memory"
        yield [
            name,
            "smooth",
            larger,
            this,
            ratio,
            f"{LARGER_BY}x",
            max(times, memory) <= LARGER_BY,
        ]
    if "outputs" in rows:
        for family, (budget, _) in AGAINST_RULES.items():
            many, one = quickest(
                [work("outputs", m, family, budget) for m in (OUTPUTS, 1)], repeats
            )
            times, most = many.seconds / one.seconds, MOST_TIMES_ONE_OUTPUT
            name = f"{OUTPUTS:,} outputs against 1"
            yield [name, family, many, one, f"{times:.1f}x the time", f"{most}x", times <= most]
    if "rules" in rows:
        rules = RULES if find_spec("torchquad") else RULES[:1]
        if rules != RULES:
            print("Without torchquad, which the extra of that name installs.", file=sys.stderr)
        for family, (budget, wins) in AGAINST_RULES.items():
            works = [work(name, SHARED_PROBLEMS, family, budget) for name in ("shared", *rules)]
            this, *others = quickest(works, repeats)
            for name, other in zip(rules, others, strict=True):
                times, gain = this.seconds / other.seconds, other.error / this.error
                ratio = f"{times:.0f}x the time, the rule has {gain:.3g}x the error"
                verdict = ["less error", gain > 1] if wins else ["none", None]
                yield [f"{SHARED_PROBLEMS:,} against {name}", family, this, other, ratio, *verdict]


def cheaper(shared: Timing, own: Timing) -> list[object]:
    ratio = (own.seconds / UNSHARED_SAMPLE) / (shared.seconds / SHARED_PROBLEMS)
    assert shared.worst is not None
    assert shared.coverage is not None
    right = shared.worst < LARGEST_ERROR and shared.coverage >= LEAST_COVERAGE
    return [
        f"{SHARED_PROBLEMS:,} shared against {UNSHARED_SAMPLE} not",
        "smooth",
        shared,
        own,
        f"{ratio:.0f}x less per problem",
        f"{TIMES_CHEAPER_SHARED}x, errors below {LARGEST_ERROR:.0e}, coverage {LEAST_COVERAGE:.0%}",
        right and ratio >= TIMES_CHEAPER_SHARED,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    parser.add_argument("--device", default="cpu", help="for torch_hbq; Emukit stays on the CPU")
    parser.add_argument(
        "--emukit-python", default=sys.executable, help="an interpreter that has Emukit and GPy"
    )
    parser.add_argument(
        "--repeats", type=int, default=1, help="take the quickest of this many runs"
    )
    options = parser.parse_args()
    if options.device.startswith("cuda"):
        import torch

        if not torch.cuda.is_available():
            print("Skipped: no CUDA device is available.")
            return
    print(f"| {' | '.join(HEADINGS)} |\n{'|---' * len(HEADINGS)}|", flush=True)
    for *cells, met in chain(
        table(options.rows, options.device, options.emukit_python, options.repeats),
        shared_table(options.rows, options.device, options.repeats),
    ):
        verdict = "" if met is None else "yes" if met else "no"
        print(f"| {' | '.join(map(str, cells))} | {verdict} |", flush=True)


if __name__ == "__main__":
    main()
