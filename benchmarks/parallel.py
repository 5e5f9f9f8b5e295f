"""How much faster a slow integrand is integrated on several workers than on one."""

import argparse
import math
import time
from concurrent.futures import ThreadPoolExecutor

import torch

from torch_hbq import integrate

# The integrand has a kink on each axis, so the run spends its budget and its tree has to grow.
KINK = 0.37
INTEGRAL = ((2 - math.exp(-3 * KINK) - math.exp(-3 * (1 - KINK))) / 3) ** 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--sleep", type=float, default=0.2, help="seconds per evaluation")
    parser.add_argument("--budget", type=int, default=256)
    parser.add_argument("--method", default="default")
    options = parser.parse_args()
    torch.set_num_threads(1)

    def f(x: torch.Tensor) -> torch.Tensor:
        time.sleep(options.sleep)
        return (-3 * (x - KINK).abs().sum()).exp()

    def timed(label: str, executor: ThreadPoolExecutor | None) -> float:
        start = time.perf_counter()
        result = integrate(
            f,
            [0, 0],
            [1, 1],
            budget=options.budget,
            method=options.method,
            vectorized=False,
            executor=executor,
        )
        seconds, error = time.perf_counter() - start, abs(float(result.mean) / INTEGRAL - 1)
        print(f"{label:<12}{seconds:6.1f} s, {result.num_evaluations} points, error {error:.1e}")
        return seconds

    serial = timed("serial", None)
    with ThreadPoolExecutor(options.workers) as pool:
        parallel = timed(f"{options.workers} workers", pool)
    print(f"{'speed-up':<12}{serial / parallel:6.1f}")


if __name__ == "__main__":
    main()
