"""A GPyTorch mean on one sample: its residuals, and where a fit of its parameters starts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import approx_fprime
from torch import Tensor

from torch_hbq.models.modules import copied
from torch_hbq.models.priors import Array
from torch_hbq.models.sample import Sample
from torch_hbq.models.template import Template
from torch_hbq.models.variables import log_prior

__all__ = ["MeanFit", "MeanStart"]

# One step solves for a mean that is linear in its parameters, and the next ones remove round-off.
GAUSS_NEWTON_STEPS = 4
STEP_SHARES = (1.0, 0.3, 0.1)


class MeanStart(NamedTuple):
    """Values of a mean's parameters under one warp, with their ``n`` residuals and log prior."""

    column: int
    vector: Array
    residuals: Tensor
    log_prior: float


class MeanFit:
    """A working copy of a mean, on a sample's points.

    Attributes:
        bounds: ``2 x p`` limits. They keep the given values while the mean has as many parameters
            as there are points, since it could then pass through them all and leave no error bar.
    """

    def __init__(self, template: Template, sample: Sample) -> None:
        self.template, self.variables = template, template.variables(sample.dim)
        variables, free = self.variables, len(self.variables) < len(sample)
        self.bounds = np.array(
            [variables.lower, variables.upper] if free else [variables.given] * 2
        )
        self.module = copied(self.variables.module, sample.X.device)
        self._X, self._columns = sample.X.detach().clone(), sample.columns.detach().clone()

    def residuals(self, column: int) -> Tensor:
        """``n`` warped values less the mean, at its present parameters."""
        return self._columns[:, column] - self.module(self._X)

    @torch.no_grad()
    def start(self, column: int, vector: Array) -> MeanStart:
        """The mean at these values, within the bounds."""
        vector = vector.clip(*self.bounds)
        self.variables.load(self.module, torch.from_numpy(vector))
        return MeanStart(column, vector, self.residuals(column), float(log_prior(self.module)))

    def least_squares(self, column: int) -> MeanStart:
        """The values within the bounds that come closest to the data, from the given ones."""
        best = self.start(column, self.variables.given)
        for _ in range(GAUSS_NEWTON_STEPS if len(self.variables) else 0):
            step = np.linalg.lstsq(self._jacobian(best), -best.residuals.cpu().numpy())[0]
            tried = (self.start(column, best.vector + share * step) for share in STEP_SHARES)
            better = next((t for t in tried if t.residuals.norm() < best.residuals.norm()), None)
            if better is None:
                break
            best = better
        return best

    def units(self, start: MeanStart) -> Array:
        """For each parameter, the step that moves the mean by its residuals, but at most 1."""
        misfit = max(float(start.residuals.norm()), np.finfo(float).eps)
        return misfit / np.maximum(np.linalg.norm(self._jacobian(start), axis=0), misfit)

    def _jacobian(self, start: MeanStart) -> Array:
        """``n x p`` derivatives of the residuals."""

        def residuals(vector: Array) -> Array:
            self.variables.load(self.module, torch.from_numpy(vector))
            return self.residuals(start.column).detach().cpu().numpy()

        if not len(start.vector):
            return np.empty((len(self._X), 0))
        slopes = approx_fprime(start.vector, residuals).reshape(len(self._X), -1)
        return np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
