"""References by adaptive Gauss-Legendre quadrature, for one or two parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import special, stats

from benchmarks.evidence.model import Array, LogLikelihood, Priors, Reference, from_scores

__all__ = ["SCALE_RULE_ERROR", "TOLERANCE", "adaptive_rule", "by_quadrature", "scale_rule"]

ORDER = 8  # nodes per cell and axis
# The first cells, in normal scores. The prior has a mass of 1e-15 outside them. They are narrow in
# the middle, where a step in the score is the longest step in the prior's probability.
EDGES = (-8, -5, -3, -2, -1.5, -1, -0.75, -0.5, -0.25, 0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 8)
# A cell is final once halving it changes the evidence by less than this share.
TOLERANCE = 1e-11
# A cell with less than this share is not halved. It is far below the tolerance, because the first
# nodes may see only the flank of a narrow peak.
NEGLIGIBLE = 1e-40
MOST_HALVINGS = 20
# Gauss nodes in the log of a scale, per posterior standard deviation of that log, and the most
# that log Z moves when there are twice as many.
SCALE_NODES_PER_DEVIATION, SCALE_RULE_ERROR = 2, 1e-8


def by_quadrature(
    log_likelihood: LogLikelihood, priors: Priors, breaks: Sequence[float] | Array = ()
) -> Reference:
    """The reference. ``breaks`` are the kinks and jumps along the first parameter."""
    return Reference.of_nodes(*adaptive_rule(log_likelihood, priors, breaks))


def adaptive_rule(
    log_likelihood: LogLikelihood, priors: Priors, breaks: Sequence[float] | Array = ()
) -> tuple[Array, Array, float]:
    """Halve cells along every axis until their integrals settle.

    Returns:
        The ``n x d`` nodes, the ``n`` logs of their parts of the evidence, and the relative error:
        the sum of the changes that the last halving of each cell made.
    """
    dim = len(priors)
    nodes, weights = special.roots_sh_legendre(ORDER)
    unit_nodes, unit_weights = _product([nodes] * dim), _product([weights] * dim).prod(1)
    corners = _product([np.arange(2)] * dim)

    def evaluate(lower: Array, width: Array) -> tuple[Array, Array]:
        scores = (lower[:, None] + width[:, None] * unit_nodes).reshape(-1, dim)
        X = from_scores(priors, scores)
        log_density = log_likelihood(X) + stats.norm.logpdf(scores).sum(1)
        return X, log_density + np.log(np.outer(width.prod(1), unit_weights)).ravel()

    edges = [np.union1d(EDGES, special.ndtri(priors[0].cdf(breaks)))]
    edges += [np.array(EDGES)] * (dim - 1)
    lower, width = _product([e[:-1] for e in edges]), _product([np.diff(e) for e in edges])
    coarse = special.logsumexp(evaluate(lower, width)[1].reshape(len(lower), -1), 1)
    visible = coarse > coarse.max() + np.log(NEGLIGIBLE)
    lower, width, coarse = lower[visible], width[visible], coarse[visible]

    final_X, final_parts = np.empty((0, dim)), np.empty(0)
    log_error = -np.inf
    for _ in range(MOST_HALVINGS):
        lower = (lower[:, None] + width[:, None] / 2 * corners).reshape(-1, dim)
        width = np.repeat(width / 2, len(corners), 0)
        X, parts = evaluate(lower, width)
        halves = special.logsumexp(parts.reshape(len(coarse), len(corners), -1), 2)
        log_z = special.logsumexp(np.append(final_parts, halves))
        change = np.abs(np.exp(halves - log_z).sum(1) - np.exp(coarse - log_z))
        settled = change < TOLERANCE
        log_error = np.logaddexp(log_error, log_z + np.log(change[settled].sum() + 1e-300))
        done = np.repeat(settled, len(X) // len(settled))
        final_X, final_parts = np.vstack([final_X, X[done]]), np.append(final_parts, parts[done])
        if settled.all():
            return final_X, final_parts, max(float(np.exp(log_error - log_z)), TOLERANCE)
        active = np.repeat(~settled, len(corners))
        lower, width, coarse = lower[active], width[active], halves.ravel()[active]
    raise RuntimeError("the quadrature did not settle: is a kink or a jump missing from breaks?")


@cache
def scale_rule(limits: tuple[float, float], observations: int) -> tuple[Array, Array]:
    """Nodes and weights for a log-uniform prior on the scale of normal observations.

    They determine its log to 1 / sqrt(2 observations) at best, so a fixed rule resolves the peak.
    """
    lower, upper = np.log(limits)
    deviations = (upper - lower) * math.sqrt(2 * observations)
    nodes, weights = special.roots_sh_legendre(round(SCALE_NODES_PER_DEVIATION * deviations))
    return np.exp(lower + (upper - lower) * nodes), weights


def _product(axes: Sequence[Array]) -> Array:
    return np.array(list(itertools.product(*axes)))
