"""One timed piece of work for `benchmarks.speed`, which starts a process for each.

Emukit's environment has no torch and ours has no Emukit, so each side imports its own late.
"""

import json
import math
import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

SHARPNESS = 3.0
# The problems of a batch move the peak or the kink over this range. A single one takes its start.
SHIFTS = (0.37, 0.7)
# A first, untimed run pays for the libraries' lazy imports.
WARM_UP_BUDGET = 24


# The integrands take arrays and tensors alike.
def smooth(x: Any, shift: Any) -> Any:
    return 1 / (1 + (SHARPNESS * (x - shift)) ** 2).prod(-1)


def smooth_integral(shift: float) -> float:
    return ((math.atan(SHARPNESS * (1 - shift)) + math.atan(SHARPNESS * shift)) / SHARPNESS) ** 2


def kinked(x: Any, shift: Any) -> Any:
    """The kink is oblique, so that no cut removes it and a run spends its budget."""
    return math.e ** (-SHARPNESS * abs((x - shift).sum(-1)))


def kinked_integral(shift: float) -> float:
    corners = SHARPNESS * np.abs(np.arange(3) - 2 * shift)
    return float(np.diff(np.exp(-corners) + corners, 2)[0]) / SHARPNESS**2


INTEGRANDS = {"smooth": (smooth, smooth_integral), "kinked": (kinked, kinked_integral)}
Integrand = Callable[..., Any]
Outcome = list[tuple[float, int]]  # each problem's estimate and number of evaluations


def emukit(f: Integrand, shifts: list[float], budget: int, device: str) -> Outcome:
    """An RBF kernel, with a quarter of the budget as the initial design."""
    import GPy
    from emukit.model_wrappers.gpy_quadrature_wrappers import create_emukit_model_from_gpy_model
    from emukit.quadrature.loop import VanillaBayesianQuadratureLoop
    from emukit.quadrature.methods import VanillaBayesianQuadrature

    def column(x: Any) -> Any:
        return f(x, *shifts)[:, None]

    np.random.seed(0)
    X = np.random.rand(budget // 4, 2)
    gp = GPy.models.GPRegression(X, column(X), GPy.kern.RBF(2, lengthscale=0.5), noise_var=1e-10)
    gp.Gaussian_noise.fix()
    wrapped = create_emukit_model_from_gpy_model(gp, integral_bounds=[(0, 1)] * 2)
    model = VanillaBayesianQuadrature(base_gp=wrapped, X=X, Y=column(X))
    VanillaBayesianQuadratureLoop(model).run_loop(column, budget - len(X))
    return [(float(model.integrate()[0]), len(model.X))]


def loop(f: Integrand, shifts: list[float], budget: int, device: str) -> Outcome:
    import torch

    from torch_hbq import integrate

    lower = torch.zeros(2, dtype=torch.float64, device=device)
    results = (integrate(partial(f, shift=s), lower, 1, budget=budget) for s in shifts)
    return [(float(result.mean), result.num_evaluations) for result in results]


def batch(f: Integrand, shifts: list[float], budget: int, device: str) -> Outcome:
    import torch

    from torch_hbq import integrate_batch

    lower = torch.zeros(len(shifts), 2, dtype=torch.float64, device=device)
    shift = lower.new_tensor(shifts).view(-1, 1, 1)
    results = integrate_batch(lambda x: f(x, shift), lower, 1, budget=budget)
    return [(float(result.mean), result.num_evaluations) for result in results]


def peak_gigabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def measure(work: str, integrand: str, budget: int, problems: int, device: str) -> dict[str, float]:
    run = {"emukit": emukit, "loop": loop, "batch": batch}[work]
    (f, integral), shifts = INTEGRANDS[integrand], np.linspace(*SHIFTS, problems).tolist()
    run(f, shifts[:1], WARM_UP_BUDGET, device)
    # Other processes disturb CPU time less than the wall clock, but it misses a GPU's work.
    clock = time.process_time if device == "cpu" else time.perf_counter
    start = clock()
    means, counts = zip(*run(f, shifts, budget, device), strict=True)
    seconds = clock() - start
    return {
        "seconds": seconds,
        "gigabytes": peak_gigabytes(),
        "error": float(np.median(np.abs(np.divide(means, [*map(integral, shifts)]) - 1))),
        "evaluations": float(np.mean(counts)),
    }


if __name__ == "__main__":
    print(json.dumps(measure(*json.loads(sys.argv[1]))))
