"""The marginal likelihood of a sum of features, and Newton's method on it.

Its peak is far too narrow for gradient steps once a shape fits well. The curvature is the average
information of Gilmour, Thompson and Cullis (1995), which needs no second derivatives.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_hbq.models.features.kernel import Feature, gaussian
from torch_hbq.models.features.terms import Part
from torch_hbq.models.priors import Array
from torch_hbq.models.sample import NUGGET
from torch_hbq.support.devices import cholesky_ex

__all__ = ["Candidate", "kernel_slopes", "nudged_parts"]

STEP = 1e-7  # of a finite difference of the shapes and coordinates
# A step that gains less log likelihood than this ends a search.
TOLERANCE = 0.3
# The damping of Levenberg and Marquardt: where it starts, and its change after a step.
FIRST_DAMPING, TIGHTER, LOOSER, MOST_REFUSALS = 1.0, 10.0, 4.0, 4
TINY = 1e-300


class Candidate:
    """Features, the background first, and how well they explain ``n`` values at ``n x d`` points.

    Attributes:
        log_likelihood: That of the values, at the best output scale.
        score: That plus the log prior of the parameters.
        settled: Whether no step has gained much.
    """

    def __init__(
        self, features: Sequence[Feature], X: Tensor, y: Tensor, damping: float = FIRST_DAMPING
    ) -> None:
        self.features, self.X, self.y, self._damping = tuple(features), X, y, damping
        self._table = np.concatenate([feature.term.table for feature in features], 1)
        self.parameters = np.concatenate([feature.parameters for feature in features])
        matrix, self._correlations = (1 + y.new_full(y.shape, NUGGET).diag()), []
        for term, parameters in features:
            for shape, coordinates in term.parts(X, X.new_tensor(parameters)):
                self._correlations.append(own := gaussian(coordinates, coordinates))
                own.diagonal().add_(NUGGET)
                matrix.addcmul_(shape.outer(shape), own)
        self.factor, failed = cholesky_ex(matrix)
        self.residuals = self.whiten(y[:, None])[:, 0]
        figures = [failed, self.residuals.square().sum(), self.factor.diagonal().log().sum()]
        broken, self._squares, log_root = torch.stack(figures).tolist()
        self.log_likelihood, self.settled = -math.inf, True
        if not broken and math.isfinite(self._squares + log_root):
            variance = 2 * math.pi * math.e * self._squares / len(y) + TINY
            self.log_likelihood, self.settled = -len(y) / 2 * math.log(variance) - log_root, False
        self.score = self.log_likelihood - np.square(self.parameters / self._table[3]).sum() / 2

    @property
    def merit(self) -> float:
        """The score, less the Bayesian information criterion's penalty."""
        return self.score - len(self.parameters) / 2 * math.log(len(self.y))

    @cached_property
    def misfit(self) -> float:
        """The mean error of predicting a value from the others, over the spread of the values."""
        if self.log_likelihood == -math.inf:
            return math.inf
        inverse = torch.cholesky_inverse(self.factor)
        errors = torch.cholesky_solve(self.y[:, None], self.factor)[:, 0] / inverse.diagonal()
        return float(errors.abs().mean() / (self.y - self.y.mean()).abs().mean())

    @property
    def curvature(self) -> Array:
        """The precision of the parameters' posterior, in Laplace's approximation."""
        return self._slopes[1]

    def whiten(self, columns: Tensor) -> Tensor:
        """``L^-1`` times ``n x m`` values."""
        return torch.linalg.solve_triangular(self.factor, columns, upper=False)

    def improved(self, steps: int) -> Candidate:
        """The candidate after at most so many steps."""
        best = self
        for _ in range(steps):
            if best.settled:
                break
            best = best._stepped()
        return best

    def _stepped(self) -> Candidate:
        (gradient, curvature), (lower, upper, most, _, _) = self._slopes, self._table
        free = np.where(gradient > 0, self.parameters < upper, self.parameters > lower)
        ends, damping = np.cumsum([len(each.parameters) for each in self.features]), self._damping
        for _ in range(MOST_REFUSALS):
            # Each parameter is damped by its own pull, so that none moves much more than it may.
            brake = (damping + np.abs(gradient * most) * min(damping, 1) / 2) / most**2
            step = np.zeros(len(free))
            system = (curvature + np.diag(brake))[np.ix_(free, free)]
            step[free] = np.linalg.solve(system, gradient[free])
            step /= max(1.0, np.abs(step / most).max())
            values = np.split((self.parameters + step).clip(lower, upper), ends[:-1])
            features = [Feature(f.term, own) for f, own in zip(self.features, values, strict=True)]
            other = Candidate(features, self.X, self.y, damping / LOOSER)
            if other.score > self.score:
                other.settled = other.score < self.score + TOLERANCE
                return other
            damping = max(TIGHTER * damping, FIRST_DAMPING)
        self.settled = True
        return self

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        """The score's gradient, and minus its approximate Hessian."""
        X, inverse = self.X, torch.cholesky_inverse(self.factor)
        alpha = torch.linalg.solve_triangular(self.factor.mT, self.residuals[:, None], upper=True)
        columns, traces, correlations = [], [], iter(self._correlations)
        for feature in self.features:
            parts = nudged_parts(feature, X)
            found = [_derivatives(part, next(correlations), inverse, alpha) for part in parts]
            column, own = (torch.stack(each).sum(0) for each in zip(*found, strict=True))
            columns.append(column)
            traces.append(own)
        whitened = self.whiten(torch.cat(columns, 1))
        rows = [whitened.mT @ whitened, (self.residuals @ whitened)[None], torch.cat(traces)[None]]
        table, rate = torch.cat(rows).cpu().numpy(), len(X) / self._squares
        products, (pulls, trace), (*_, spread, is_scale) = table[:-2], table[-2:], self._table
        gradient = (rate * pulls - trace) / 2 - self.parameters / spread**2
        # The likelihood is twice as curved in what acts like a mean as in what scales a variance.
        weights = np.where(is_scale, math.sqrt(0.5), 1.0)
        curvature = rate * (products - np.outer(pulls, pulls) / self._squares)
        return gradient, np.outer(weights, weights) * curvature + np.diag(spread**-2.0)


def nudged_parts(feature: Feature, X: Tensor) -> list[Part]:
    """A feature's parts at its ``p`` parameters, and then with each of those nudged."""
    count = len(feature.parameters)
    return feature.term.parts(
        X, X.new_tensor(feature.parameters + STEP * np.eye(count + 1, count, -1))
    )


def _changes(part: Part) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For a nudged part: ``a``, ``z``, ``da - a z . dz`` (``n x p``) and ``dz`` (``n x p x k``).

    The exponent changes by minus ``(z - z') . (dz - dz')``, which splits into products of these.
    """
    a, z = part.shape[0, :, None], part.coordinates[0]
    da, dz = ((each[1:] - each[0]).transpose(0, 1) / STEP for each in part)
    return a, z, da - a * (dz * z[:, None]).sum(-1), dz


def kernel_slopes(part: Part, correlations: Tensor, vector: Tensor) -> Tensor:
    """The ``n x p`` derivatives of a nudged part's kernel matrix, times an ``n x 1`` vector."""
    a, z, own, dz = _changes(part)
    vectors = vector * torch.cat([a, own, a * z, (a[..., None] * dz).flatten(1)], 1)
    sizes = [1, own.shape[1], z.shape[1], dz[0].numel()]
    of_a, of_own, of_z, of_dz = (correlations @ vectors).split(sizes, 1)
    crossed = (dz * of_z[:, None] + z[:, None] * of_dz.view_as(dz)).sum(-1)
    return own * of_a + a * (of_own + crossed)


def _derivatives(
    part: Part, correlations: Tensor, inverse: Tensor, alpha: Tensor
) -> tuple[Tensor, Tensor]:
    """``dK alpha`` (``n x p``) and ``tr(K^-1 dK)`` for each of a nudged part's parameters."""
    a, z, own, dz = _changes(part)
    weighted = (inverse * correlations) @ torch.cat([a, a * z], 1)
    traces = weighted[:, :1] * own + a * (dz * weighted[:, None, 1:]).sum(-1)
    return kernel_slopes(part, correlations, alpha), 2 * traces.sum(0)
