"""The classical rules that a user would try instead, each given the most that fits the budget."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import torch
from scipy import integrate

from torch_hbq.experiments import Estimate, Rule
from torch_hbq.experiments.rules import sobol
from torch_hbq.problems import Problem
from torch_hbq.problems.reference import gauss_grid

try:
    from cubature import cubature
except ImportError as error:
    raise ImportError('the benchmark needs its extra: pip install -e ".[bench]"') from error

__all__ = ["PEERS"]

KRONROD_POINTS = 21
RTOL = 1e-13  # About the least that QUADPACK accepts, so that only the budget stops a rule.


def gauss_legendre(problem: Problem, budget: int, seed: int) -> float:
    """The largest product rule with the same order on each axis."""
    order = bisect_right(range(1, budget + 1), budget, key=lambda n: n**problem.dim)
    nodes, weights = gauss_grid(problem.lower.tolist(), problem.upper.tolist(), order)
    return float(weights @ problem.f(nodes))


def quadpack(problem: Problem, budget: int, seed: int) -> float | None:
    """Adaptive Gauss-Kronrod with extrapolation, in one dimension."""
    # Each subinterval after the first costs two applications of the rule.
    subintervals = (budget // KRONROD_POINTS + 1) // 2
    if problem.dim > 1 or not subintervals:
        return None
    value, *_ = integrate.quad(
        lambda x: float(problem.f(problem.lower.new_tensor([[x]]))),
        float(problem.lower),
        float(problem.upper),
        epsabs=0,
        epsrel=RTOL,
        limit=subintervals,
        full_output=True,  # Otherwise reaching the limit is a warning.
    )
    return float(value)


def genz_malik(problem: Problem, budget: int, seed: int) -> Estimate | None:
    """Adaptive bisection with the Genz-Malik rule, or with Gauss-Kronrod in one dimension."""
    return _longest_run(partial(_run_cubature, problem, "h"), budget)


def clenshaw_curtis(problem: Problem, budget: int, seed: int) -> Estimate | None:
    """A product rule whose order doubles on the worst axis. It evaluates on the boundary."""
    if 3**problem.dim > budget:
        return None
    return _longest_run(partial(_run_cubature, problem, "p"), budget)


def _longest_run(run: Callable[[int], Estimate], budget: int) -> Estimate | None:
    """The library finishes a step after passing its limit, so search for the largest that fits.

    The search is not charged to the rule: it finds where a strict limit would have stopped it.
    """
    run = cache(run)
    limit = bisect_right(range(1, budget + 1), budget, key=lambda n: run(n).evaluations or 0)
    return run(limit) if limit else None


def _run_cubature(problem: Problem, scheme: str, limit: int) -> Estimate:
    batches = []

    def f(x: np.ndarray) -> np.ndarray:
        batches.append(len(x))
        return problem.f(torch.tensor(x)).numpy()

    (value,), _ = cubature(
        f,
        ndim=problem.dim,
        fdim=1,
        xmin=problem.lower.numpy(),
        xmax=problem.upper.numpy(),
        adaptive=scheme,
        abserr=0,
        relerr=RTOL,
        maxEval=limit,
        vectorized=True,
    )
    # The first call only checks the shape of the output, so the rule does not pay for it.
    return Estimate(float(value), evaluations=sum(batches[1:]))


PEERS: dict[str, Rule] = {
    "Sobol": sobol,
    "Gauss-Legendre": gauss_legendre,
    "Genz-Malik": genz_malik,
    "Clenshaw-Curtis": clenshaw_curtis,
    "QUADPACK": quadpack,
}
