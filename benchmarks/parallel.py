"""How busy the workers are kept by a slow integrand, in batches and in the asynchronous mode."""

import argparse
import math
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

from torch_hbq import Result, integrate

# The integrand has a kink on each axis, so the run spends its budget and its tree has to grow.
KINK = 0.37
INTEGRAL = ((2 - math.exp(-3 * KINK) - math.exp(-3 * (1 - KINK))) / 3) ** 2


def measure(executor: Any, asynchronous: bool, options: argparse.Namespace) -> str:
    """One run, with the share of the workers' time that went into calls, from start to result."""

    def seconds_at(x: torch.Tensor) -> float:
        # The point seeds its own run time, so that workers need share nothing.
        generator = np.random.default_rng(x.numpy().view(np.uint64).tolist())
        return float(options.sleep * generator.lognormal(sigma=options.sigma))

    def f(x: torch.Tensor) -> torch.Tensor:
        time.sleep(seconds_at(x))
        return (-3 * (x - KINK).abs().sum()).exp()

    # Once the budget is handed out, workers idle until the slowest call ends, in any mode.
    before_tail = []

    def note(result: Result) -> None:
        if result.num_evaluations <= options.budget - options.workers:
            before_tail.append(time.perf_counter())

    with TemporaryDirectory() as folder:
        start = time.perf_counter()
        result = integrate(
            f,
            [0, 0],
            [1, 1],
            budget=options.budget,
            method=options.method,
            seed=options.seed,
            vectorized=False,
            executor=executor,
            asynchronous=asynchronous,
            callback=note,
            checkpoint=Path(folder, "run.journal"),
        )
        seconds = time.perf_counter() - start
    busy = sum(map(seconds_at, result.X)) / (options.workers * seconds)
    error = abs(float(result.mean) / INTEGRAL - 1)
    tail = start + seconds - max(before_tail, default=start)
    return (
        f"{busy:.1%} busy for {seconds:.0f} s (the last calls took {tail:.0f} s), "
        f"{result.num_evaluations} points, error {error:.1e}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--sleep", type=float, default=1.0, help="median seconds per evaluation")
    parser.add_argument("--sigma", type=float, default=1.0, help="of the log of those seconds")
    parser.add_argument("--budget", type=int, default=512)
    parser.add_argument("--method", default="default")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dask", action="store_true", help="use a local Dask cluster")
    modes = ["batches", "asynchronous"]
    parser.add_argument("--modes", nargs="+", choices=modes, default=modes)
    options = parser.parse_args()
    torch.set_num_threads(1)
    with ExitStack() as stack:
        executor: Any
        if options.dask:
            from distributed import Client

            executor = Client(
                processes=False,
                n_workers=1,
                threads_per_worker=options.workers,
                host="127.0.0.1",
                protocol="tcp",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            )
        else:
            executor = ThreadPoolExecutor(options.workers)
        stack.enter_context(executor)
        for mode in options.modes:
            print(f"{mode:<14}{measure(executor, mode == 'asynchronous', options)}", flush=True)


if __name__ == "__main__":
    main()
