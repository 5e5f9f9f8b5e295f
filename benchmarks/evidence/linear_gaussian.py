"""Models whose mean is linear in most parameters, which then integrate in closed form."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from benchmarks.evidence.model import Array, LogLikelihood, Model, Priors, Reference
from benchmarks.evidence.quadrature import SCALE_RULE_ERROR, TOLERANCE, adaptive_rule, scale_rule

__all__ = ["LinearGaussian"]

BLOCK = 256  # nodes at a time, so that the arrays stay in the processor's cache


@dataclass(frozen=True, eq=False)
class LinearGaussian:
    """``data = design(theta) @ coefficients + noise * standard normal errors``.

    The parameters are ``k`` coefficients, ``m`` nonlinear parameters ``theta``, and the noise.

    Attributes:
        design: Maps ``n x m`` nonlinear parameters to ``n x len(data) x k`` matrices.
        data: The observations.
        scales: The ``k`` standard deviations of the coefficients' normal priors, centred on zero.
        nonlinear_priors: None, one or two.
        noise_range: The limits of the noise's log-uniform prior.
    """

    design: Callable[[Array], Array]
    data: Array
    scales: Array
    nonlinear_priors: Priors
    noise_range: tuple[float, float]

    def model(self) -> Model:
        priors = [stats.norm(0, scale) for scale in self.scales]
        priors += [*self.nonlinear_priors, stats.loguniform(*self.noise_range)]
        return Model(self._log_likelihood, priors, self._reference)

    def _log_likelihood(self, X: Array) -> Array:
        coefficients, theta, noise = np.split(X, [len(self.scales), -1], axis=1)
        means = (self.design(theta) @ coefficients[..., None])[..., 0]
        return stats.norm.logpdf(self.data, means, noise).sum(1)

    def _reference(self, log_likelihood: LogLikelihood, priors: Priors) -> Reference:
        if self.nonlinear_priors:
            theta, parts, error = adaptive_rule(self._log_marginal, self.nonlinear_priors)
        else:
            theta = np.empty((1, 0))
            parts, error = self._log_marginal(theta), 0.0
        shares = special.softmax(parts)
        kept = shares > TOLERANCE / len(shares)
        theta, shares = theta[kept], shares[kept]
        blocks = [slice(first, first + BLOCK) for first in range(0, len(theta), BLOCK)]
        sums = [self._raw_moments(theta[block], shares[block]) for block in blocks]
        mean, second = (np.sum(terms, 0) for terms in zip(*sums, strict=True))
        log_z = float(special.logsumexp(parts))
        return Reference(log_z, error + SCALE_RULE_ERROR, mean, second - np.outer(mean, mean))

    def _given(self, theta: Array) -> tuple[Array, Array, Array, Array]:
        """Condition on each of ``n`` values of ``theta`` and each of ``s`` nodes of the noise.

        Returns:
            The ``n x s`` log evidences times the noise's weights, the ``n x k x k`` principal axes
            of the coefficients, and their ``n x k x s`` posterior means and variances on those.
        """
        noise, weights = scale_rule(self.noise_range, len(self.data))
        design = self.design(theta) * self.scales
        strengths, axes = np.linalg.eigh(design.transpose(0, 2, 1) @ design)
        projections = ((self.data @ design)[:, None] @ axes).transpose(0, 2, 1)
        variances = noise**2 / (strengths.clip(0)[..., None] + noise**2)
        means = projections * variances / noise**2
        misfit = (self.data @ self.data - (projections * means).sum(1)) / noise**2
        constant = np.log(weights) - len(self.data) * np.log(noise * math.sqrt(2 * math.pi))
        parts = constant + (np.log(variances).sum(1) - misfit) / 2
        return parts, self.scales[:, None] * axes, means, variances

    def _log_marginal(self, theta: Array) -> Array:
        sums = []
        for block in np.split(theta, range(BLOCK, len(theta), BLOCK)):
            # This is logsumexp, in a fraction of the time that SciPy's takes.
            parts = self._given(block)[0]
            largest = parts.max(1)
            sums.append(largest + np.log(np.exp((parts.T - largest).clip(-100)).sum(0)))
        return np.concatenate(sums)

    def _raw_moments(self, theta: Array, shares: Array) -> tuple[Array, Array]:
        """What these values of ``theta`` add to the posterior means of ``x`` and ``x x^T``."""
        parts, axes, means, variances = self._given(theta)
        weights = shares[:, None] * special.softmax(parts, 1)
        row, column = np.nonzero(weights > 1e-18)
        coefficients = (axes @ means)[row, :, column]
        noise, _ = scale_rule(self.noise_range, len(self.data))
        X = np.column_stack([coefficients, theta[row], noise[column]])
        second = (weights[row, column] * X.T) @ X
        spread = (variances @ weights[..., None])[..., 0]
        count = len(self.scales)
        second[:count, :count] += np.einsum("nik,nk,njk->ij", axes, spread, axes)
        return weights[row, column] @ X, second
