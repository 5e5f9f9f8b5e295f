"""`torch_hbq.log_evidence` and its peer, PyVBMC, behind one signature."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

import torch_hbq as hbq
from benchmarks.evidence.model import Array, LogLikelihood, Priors, from_scores

__all__ = ["PEER_BOUND", "Estimate", "Estimator", "own", "pyvbmc"]

# PyVBMC's hard bound on each normal score. Beyond it a prior has a mass of 6e-7, and a likelihood
# can underflow. Under wide priors PyVBMC fails on some models with the bound and on others without.
PEER_BOUND = 5.0


@dataclass(frozen=True)
class Estimate:
    """What a method reports.

    Attributes:
        log_z: The log evidence.
        interval: Its 95% interval.
        unresolved: Whether the method warns that its answer is not to be trusted.
        sample: Maps ``n`` to ``n x d`` draws from the posterior.
    """

    log_z: float
    interval: tuple[float, float]
    unresolved: bool
    sample: Callable[[int], Array]


Estimator = Callable[[LogLikelihood, Priors, int, int], Estimate]


def own(log_likelihood: LogLikelihood, priors: Priors, budget: int, seed: int) -> Estimate:
    result = hbq.log_evidence(log_likelihood, list(priors), budget=budget, seed=seed, numpy=True)
    lower, upper = result.interval(0.95)
    return Estimate(
        float(result.mean),
        (float(lower), float(upper)),
        result.status == hbq.Status.UNRESOLVED,
        lambda count: np.asarray(result.posterior.sample(count, seed=seed)),
    )


def pyvbmc(
    log_likelihood: LogLikelihood, priors: Priors, budget: int, seed: int, bound: float = PEER_BOUND
) -> Estimate:
    """PyVBMC with its defaults. Its estimate is the ELBO, and it stops early once that is stable.

    It works in the priors' normal scores. It starts at the priors' medians, and its plausible box
    is their central 68%, as its manual advises. It refuses a value of -inf.
    """
    from pyvbmc import VBMC

    def log_joint(point: Array) -> float:
        scores = np.reshape(point, (1, -1))
        return log_likelihood(from_scores(priors, scores)).item() + stats.norm.logpdf(scores).sum()

    ones = np.ones((1, len(priors)))
    options = {"max_fun_evals": budget, "display": "off", "show_tips": False}
    bounds = bound * ones
    run = VBMC(log_joint, 0 * ones, -bounds, bounds, -ones, ones, options=options, seed=seed)
    posterior, report = run.optimize()
    elbo, half_width = float(report["elbo"]), float(stats.norm.ppf(0.975) * report["elbo_sd"])
    return Estimate(
        elbo,
        (elbo - half_width, elbo + half_width),
        not report["success_flag"],
        lambda count: from_scores(priors, posterior.sample(count)[0]),
    )
