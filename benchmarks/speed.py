"""The time that the method itself takes: against Emukit, with the budget, and in batches."""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks.speed_trial import INTEGRANDS

ROWS = ("emukit", "scaling", "batch")
# The targets. Those against Emukit are by budget.
TIMES_FASTER_THAN_EMUKIT = {128: 3, 512: 40}
SCALING_BUDGETS, MOST_TIMES_SLOWER, MOST_GIGABYTES = (512, 5120), 15, 1.5
# The time of one run depends on the tree that it happens to grow, so several are added up.
SCALING_PROBLEMS = 3
BATCH_PROBLEMS, BATCH_BUDGET, TIMES_FASTER_THAN_LOOP = 64, 64, 2
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
HEADINGS = ("Work", "Integrand", "This", "Against", "Ratio", "Target", "Met")


@dataclass(frozen=True)
class Timing:
    seconds: float
    gigabytes: float
    error: float
    evaluations: float

    def __str__(self) -> str:
        return (
            f"{self.seconds:.2f} s, {self.gigabytes:.2f} GB, {self.evaluations:.0f} points, "
            f"error {self.error:.0e}"
        )


Work = Callable[[], Timing]


def timed(python: str, work: str, integrand: str, budget: int, count: int, device: str) -> Timing:
    """Do the work in a process of its own, which has one thread and its own peak of memory."""
    arguments = json.dumps([work, integrand, budget, count, device])
    done = subprocess.run(
        [python, "-m", "benchmarks.speed_trial", arguments],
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
    for *cells, met in table(options.rows, options.device, options.emukit_python, options.repeats):
        print(f"| {' | '.join(map(str, cells))} | {'yes' if met else 'no'} |", flush=True)


if __name__ == "__main__":
    main()
