"""One timed batch for `benchmarks.speed`: with a shared tree, without, or by a fixed rule."""

import json
import math
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import psutil
import torch
from torch import Tensor

import torch_hbq as hbq
from benchmarks.speed_trial import SHIFTS, WARM_UP_BUDGET, peak_gigabytes, smooth, smooth_integral

PEAK_PLACE, PEAK_WIDTH, JUMP_PLACE = (0.58, 0.31), 0.03, 0.43


# The integrands map B x n x 2 points and B x 1 x 1 parameters to B x n values.
def peak(x: Tensor, s: Tensor) -> Tensor:
    bump = 1 / (1 + ((x - x.new_tensor(PEAK_PLACE)) / PEAK_WIDTH).square()).prod(-1)
    return (s * x).sum(-1).exp() + 100 * s[..., 0] * bump


def peak_integral(s: float) -> float:
    sides = (math.atan((1 - c) / PEAK_WIDTH) + math.atan(c / PEAK_WIDTH) for c in PEAK_PLACE)
    return (math.expm1(s) / s) ** 2 + 100 * s * PEAK_WIDTH**2 * math.prod(sides)


def jump(x: Tensor, s: Tensor) -> Tensor:
    return smooth(x, s) + s[..., 0] * (x[..., 0] > JUMP_PLACE)


def jump_integral(s: float) -> float:
    return smooth_integral(s) + s * (1 - JUMP_PLACE)


FAMILIES = {
    "smooth": (smooth, smooth_integral),
    "peak": (peak, peak_integral),
    "jump": (jump, jump_integral),
}
Integrand = Callable[[Tensor], Tensor]


class Outcome(NamedTuple):
    mean: Tensor
    evaluations: int
    interval: tuple[Tensor, Tensor] | None = None


def batch(f: Integrand, lower: Tensor, budget: int, shared: bool) -> Outcome:
    result = hbq.integrate_batch(f, lower, 1, budget=budget, shared=shared)
    return Outcome(result.mean, result.num_evaluations, result.interval())


def outputs(f: Integrand, lower: Tensor, budget: int) -> Outcome:
    """A single output goes without the keyword."""
    shared = len(lower) > 1
    result = hbq.integrate(lambda X: f(X[None]).T, lower[0], 1, budget=budget, shared=shared)
    return Outcome(result.mean, result.num_evaluations, result.interval())


def gauss(f: Integrand, lower: Tensor, budget: int) -> Outcome:
    nodes, weights = map(lower.new_tensor, np.polynomial.legendre.leggauss(math.isqrt(budget)))
    X = (1 + torch.cartesian_prod(nodes, nodes)) / 2
    return Outcome(f(X.expand(len(lower), -1, -1)) @ weights.outer(weights).flatten() / 4, len(X))


def torchquad(f: Integrand, lower: Tensor, budget: int, rule: str) -> Outcome:
    import torchquad

    order = math.isqrt(budget)
    order += -(order - 1) % 4 if rule == "Boole" else 0  # which needs 4 k + 1 nodes on an axis
    square = torch.stack([lower[0], lower[0] + 1], 1)
    torch.set_default_dtype(torch.float64)
    with torch.device(lower.device):  # it makes its nodes on the default device
        mean = getattr(torchquad, rule)().integrate(lambda X: f(X[None]).T, 2, order**2, square)
    return Outcome(mean, order**2)


WORKS: dict[str, Callable[[Integrand, Tensor, int], Outcome]] = {
    "shared": partial(batch, shared=True),
    "unshared": partial(batch, shared=False),
    "outputs": outputs,
    "Gauss-Legendre": gauss,
    "torchquad's GaussLegendre": partial(torchquad, rule="GaussLegendre"),
    "torchquad's Boole": partial(torchquad, rule="Boole"),
}


def measure(work: str, family: str, budget: int, problems: int, device: str) -> dict[str, object]:
    (f, integral), run = FAMILIES[family], WORKS[work]
    # A single problem is the middle one.
    places = np.linspace(*SHIFTS, 2 * problems + 1)[1::2]
    s = torch.as_tensor(places, device=device).view(-1, 1, 1)
    lower = s.new_zeros(problems, 2)
    run(lambda X: f(X, s[:2]), lower[:2], WARM_UP_BUDGET)
    # Other processes disturb CPU time less than the wall clock, but it misses a GPU's work.
    clock = time.process_time if device == "cpu" else time.perf_counter
    before, start = psutil.Process().memory_info().rss / 1e9, clock()
    outcome = run(lambda X: f(X, s), lower, budget)
    mean = outcome.mean.cpu()  # which waits for the device
    seconds, gigabytes = clock() - start, peak_gigabytes() - before
    if device.startswith("cuda"):
        gigabytes = torch.cuda.max_memory_allocated(device) / 1e9
    exact = mean.new_tensor([integral(place) for place in places])
    errors, coverage = (mean / exact - 1).abs(), None
    if outcome.interval is not None:
        low, high = (end.cpu() for end in outcome.interval)
        coverage = float(((low <= exact) & (exact <= high)).double().mean())
    return {
        "seconds": seconds,
        "gigabytes": gigabytes,
        "error": float(errors.median()),
        "evaluations": outcome.evaluations,
        "worst": float(errors.max()),
        "coverage": coverage,
    }


if __name__ == "__main__":
    print(json.dumps(measure(*json.loads(sys.argv[1]))))
