"""One smooth surface that has some points on its one side, and others on the other.

It is the zero set of a polynomial with normal coefficients. The points' sides cut that normal
distribution down to a narrow cone, which expectation propagation (Minka, 2001) approximates.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.special import log_ndtr

from torch_hbq.models.polynomial_basis import basis
from torch_hbq.models.priors import Array

__all__ = ["Surface", "fit_surface"]

MOST_SWEEPS, DAMPING = 80, 0.6
# The sweeps end when no margin changes by this many of its standard deviations.
SETTLED = 0.05
# A point this many deviations on the wrong side pulls no harder than one that is just that far.
WORST_SCORE = 8.0
# If no polynomial of the degree separates the points, the coefficients collapse below this size.
COLLAPSED = 1e-2
STEP = 1e-6  # of a finite difference


@dataclass(frozen=True, eq=False)
class Surface:
    """A polynomial on the unit cube, and the uncertainty of its ``m`` coefficients.

    Attributes:
        degree: Its total degree.
        mean: The coefficients.
        root: An ``m x m`` root of their covariance.
        log_evidence: The logarithm of the prior probability of the points' sides.
        sites: For each of the ``n`` points, the precision and the mean that stand for its side.
    """

    degree: int
    mean: Array
    root: Array
    log_evidence: float
    sites: Array

    def __call__(self, X: Array) -> Array:
        """Its ``n`` values at ``n x d`` points."""
        return basis(X, self.degree) @ self.mean

    def spread(self, X: Array) -> Array:
        """``n x m`` factors, whose inner products are the covariances of the values."""
        return basis(X, self.degree) @ self.root

    def scores(self, X: Array) -> Array:
        """The values over their standard deviations."""
        return self(X) / np.linalg.norm(self.spread(X), axis=1)

    def gradient(self, X: Array) -> Array:
        """``n x d`` gradients."""
        steps = STEP * np.eye(X.shape[1])
        return np.stack([self(X + step) - self(X - step) for step in steps], 1) / (2 * STEP)


def fit_surface(X: Array, signs: Array, degree: int, sites: Array | None = None) -> Surface | None:
    """The surface of a degree that separates the points, or None if there is none.

    Args:
        X: ``n x d`` points.
        signs: For each, the sign that the polynomial must have, or 0 if it may have either.
        degree: The degree.
        sites: ``n x 2`` sites of a like surface, to start from.
    """
    bound = signs != 0
    rows = basis(X[bound], degree) * signs[bound, None]
    precisions, centres = np.zeros((2, len(rows))) if sites is None else sites[bound].T
    margins = np.full(len(rows), np.inf)
    for sweep in range(MOST_SWEEPS):
        mean, root = _posterior(rows, precisions, centres)
        before, margins, variances = margins, rows @ mean, np.square(rows @ root).sum(1)
        # What the other points say of each margin.
        rest = variances / (1 - precisions * variances).clip(1e-12)
        expected = margins + rest * precisions * (margins - centres)
        stds = np.sqrt(rest)
        if (margins > 0).all() and (np.square(margins - before) < SETTLED**2 * variances).all():
            break
        if sweep > 2 and mean @ mean < COLLAPSED**2:
            return None
        scores = (expected / stds).clip(-WORST_SCORE, WORST_SCORE)
        hazard = np.exp(-np.square(scores) / 2 - log_ndtr(scores)) / math.sqrt(2 * math.pi)
        removed = hazard * (hazard + scores)
        precision, centre = removed / (1 - removed) / rest, stds * (scores + 1 / (hazard + scores))
        weighted = DAMPING * precision * centre + (1 - DAMPING) * precisions * centres
        precisions = DAMPING * precision + (1 - DAMPING) * precisions
        centres = weighted / precisions
    if not (margins > 0).all():
        return None
    growth = 1 + precisions * rest
    misfit = precisions * (np.square(expected - centres) / growth - np.square(margins - centres))
    each = log_ndtr(expected / stds) + (np.log(growth) + misfit) / 2
    log_evidence = each.sum() + np.log(np.abs(np.diag(root))).sum() - mean @ mean / 2
    all_sites = np.zeros((len(X), 2))
    all_sites[bound] = np.stack([precisions, centres], 1)
    return Surface(degree, mean, root, min(float(log_evidence), 0.0), all_sites)


def _posterior(rows: Array, precisions: Array, centres: Array) -> tuple[Array, Array]:
    """Least squares by QR, since the precisions span twenty orders of magnitude."""
    size, active = rows.shape[1], precisions > 1e-6
    table = np.sqrt(precisions[active, None]) * np.column_stack([rows[active], centres[active]])
    (factor,) = qr(np.vstack([table, np.eye(size, size + 1)]), mode="r", check_finite=False)
    root = solve_triangular(factor[:size, :size], np.eye(size), check_finite=False)
    return root @ factor[:size, size], root
