"""The records that describe a Bayesian model and its true posterior."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

__all__ = ["Array", "LogLikelihood", "Model", "Priors", "Reference", "from_scores", "to_scores"]

Array = np.ndarray
LogLikelihood = Callable[[Array], Array]
Priors = Sequence[Any]


@dataclass(frozen=True, eq=False)
class Reference:
    """The true evidence and posterior, found without the code under test.

    Attributes:
        log_z: The log evidence.
        error: The standard error of ``log_z`` if it is sampled, or else an estimate of its error.
        mean: The ``d`` posterior means, in the parameters' own units.
        covariance: The ``d x d`` posterior covariance.
    """

    log_z: float
    error: float
    mean: Array
    covariance: Array

    @classmethod
    def of_nodes(cls, X: Array, log_weights: Array, error: float) -> Reference:
        """Summarise ``n x d`` nodes whose ``n`` weights add up to the evidence."""
        shares = special.softmax(log_weights)
        mean = shares @ X
        covariance = (shares * (X - mean).T) @ (X - mean)
        return cls(float(special.logsumexp(log_weights)), error, mean, covariance)


@dataclass(frozen=True, eq=False)
class Model:
    """A likelihood with its data bound, and a prior.

    Attributes:
        log_likelihood: Maps ``n x d`` parameters to ``n`` values, which may be ``-inf``.
        priors: ``d`` independent frozen `scipy.stats` distributions.
        solver: Computes the reference from the two fields above.
        own_budget: Replaces the default budget.
    """

    log_likelihood: LogLikelihood
    priors: Priors
    solver: Callable[[LogLikelihood, Priors], Reference]
    own_budget: int | None = None

    @property
    def dim(self) -> int:
        return len(self.priors)

    @property
    def budget(self) -> int:
        """The evaluations that a run may make. The default is the same as in PyVBMC."""
        return self.own_budget or 50 * (self.dim + 2)

    @cached_property
    def reference(self) -> Reference:
        # Far from the mode a likelihood may overflow to -inf, which is the right weight.
        with np.errstate(over="ignore", divide="ignore"):
            return self.solver(self.log_likelihood, self.priors)


def from_scores(priors: Priors, scores: Array) -> Array:
    """Map ``n x d`` standard normal scores to parameters that follow the priors."""
    X = np.empty(scores.shape)
    for axis, prior in enumerate(priors):
        # Each half uses its own tail probability, because 1 - p loses the digits of a small p.
        upper = scores[:, axis] > 0
        X[upper, axis] = prior.isf(special.ndtr(-scores[upper, axis]))
        X[~upper, axis] = prior.ppf(special.ndtr(scores[~upper, axis]))
    return X


def to_scores(priors: Priors, X: Array) -> Array:
    """The inverse of `from_scores`, for parameters that are not far out in an upper tail."""
    return special.ndtri(np.column_stack([p.cdf(X[:, axis]) for axis, p in enumerate(priors)]))
