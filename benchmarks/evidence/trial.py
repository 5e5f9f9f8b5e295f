"""One method on one model, measured against the reference."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import numpy as np

from benchmarks.evidence.methods import Estimator
from benchmarks.evidence.model import Array, LogLikelihood, Model, Reference

__all__ = ["Trial", "measure", "symmetrised_kl"]

# With n exact draws in d dimensions the divergence is about d (d + 3) / (4 n): 0.006 at d = 20.
POSTERIOR_DRAWS = 20_000
# A surrogate whose log evidence is off by more than this is not sampled, since sampling it by
# rejection can take very long. Its divergence counts as infinite.
MOST_ERROR_TO_SAMPLE = 1.0


@dataclass(frozen=True)
class Trial:
    """The figures of one run. The defaults are those of a run that failed.

    Attributes:
        error: The absolute error of log Z.
        reference_error: That of the reference, below which ``error`` means nothing.
        half_width: Of the 95% interval.
        covered: Whether the interval comes within two reference errors of the reference.
        unresolved: Whether the method warned that its answer is not to be trusted.
        divergence: `symmetrised_kl` of the posterior's draws.
        evaluations: The points at which the likelihood was evaluated.
        seconds: The CPU time of the estimate, without the likelihood's and the posterior's draws.
        failure: The exception, if the method raised one.
    """

    error: float = math.inf
    reference_error: float = 0.0
    half_width: float = 0.0
    covered: bool = False
    unresolved: bool = False
    divergence: float = math.inf
    evaluations: float = math.nan
    seconds: float = math.nan
    failure: str = ""


@dataclass
class _Meter:
    """A likelihood that counts its evaluations and its CPU time."""

    log_likelihood: LogLikelihood
    evaluations: int = 0
    seconds: float = 0.0

    def __call__(self, X: Array) -> Array:
        start = time.process_time()
        with np.errstate(over="ignore", divide="ignore"):
            values = self.log_likelihood(X)
        self.evaluations += len(X)
        self.seconds += time.process_time() - start
        return values


def measure(estimator: Estimator, model: Model, budget: int, seed: int) -> Trial:
    """Run ``estimator``. An exception, or an evaluation beyond the budget, fails the trial."""
    reference, meter = model.reference, _Meter(model.log_likelihood)
    start = time.process_time()
    try:
        estimate = estimator(meter, model.priors, budget, seed)
        seconds = time.process_time() - start - meter.seconds
        error = abs(estimate.log_z - reference.log_z)
        draws = estimate.sample(POSTERIOR_DRAWS) if error <= MOST_ERROR_TO_SAMPLE else None
    except Exception as failure:
        return Trial(failure=f"{type(failure).__name__}: {failure}")
    if meter.evaluations > budget:
        return Trial(failure=f"{meter.evaluations} evaluations exceed the budget of {budget}")
    (lower, upper), slack = estimate.interval, 2 * reference.error
    return Trial(
        error=math.inf if math.isnan(error) else error,
        reference_error=reference.error,
        half_width=(upper - lower) / 2,
        covered=lower - slack <= reference.log_z <= upper + slack,
        unresolved=estimate.unresolved,
        divergence=math.inf if draws is None else symmetrised_kl(reference, draws),
        evaluations=meter.evaluations,
        seconds=seconds,
    )


def symmetrised_kl(reference: Reference, draws: Array) -> float:
    """The mean of the two KL divergences between Gaussians with the true and the drawn moments."""
    if not np.isfinite(draws).all():
        return math.inf
    # In coordinates where the true posterior is standard, the divergence is a sum over the
    # principal axes of the draws.
    white = np.linalg.solve(np.linalg.cholesky(reference.covariance), (draws - reference.mean).T)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(white)))
    if variances.min() <= 0:
        return math.inf
    shifts = white.mean(1) @ axes
    return float(np.sum(variances + 1 / variances - 2 + shifts**2 * (1 + 1 / variances)) / 4)
