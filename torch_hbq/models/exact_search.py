"""The steps of a fit that go through GPyTorch: scoring trials, and optimising all parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor, nn

from torch_hbq.models.exact_likelihood import ExactLikelihood
from torch_hbq.models.fit_problem import FitProblem
from torch_hbq.models.likelihood import Entry, Trial
from torch_hbq.models.mean_fit import MeanFit, MeanStart
from torch_hbq.models.modules import copied
from torch_hbq.models.priors import Array
from torch_hbq.models.sample import LOG_NOISE_RATIO_RANGE, AxisKernels, product_kernel
from torch_hbq.models.template import KernelTemplate, Parameters
from torch_hbq.models.variables import Variables, log_prior

__all__ = ["ExactSearch"]

# L-BFGS-B stops when a step gains less log likelihood than this. A kernel with many parameters
# has long, flat valleys, so it is far below the tolerance for lengthscales alone.
TOLERANCE = 2e-3
# The evaluations that it may use, in a search and when it only tunes an earlier fit.
SEARCH_EVALUATIONS, TUNE_EVALUATIONS = 60, 15
# What a failed factorisation costs, in units in which the first step expects to gain at most 1.
FAILURE_LOSS = 10.0


class _Model(NamedTuple):
    """A working copy of a kernel, in its likelihood."""

    likelihood: ExactLikelihood
    variables: Variables
    kernel: nn.Module


class ExactSearch:
    """Scores one problem's trials through `ExactGP` objects, one for each choice of kernels.

    Args:
        problem: The problem.
        least_nugget: A nugget above the sample's own makes the likelihood's peaks wider.
    """

    @torch.inference_mode(False)
    def __init__(self, problem: FitProblem, least_nugget: float = 0.0) -> None:
        self._nugget = max(problem.sample.nugget, least_nugget)
        self.problem, self._sample = problem, problem.sample
        self._models: dict[AxisKernels, _Model] = {}
        self._scored: dict[tuple[object, ...], list[Entry]] = {}
        sample, template = problem.sample, problem.space.mean_template
        self._mean = None if template is None else MeanFit(template, sample)
        self._starts = [start for k in range(len(sample.warps)) for start in self._mean_starts(k)]

    def _mean_starts(self, column: int) -> list[MeanStart]:
        """The means that each trial is scored with, under one warp."""
        sample, mean = self._sample, self._mean
        if mean is None:
            residuals = sample.columns[:, column].detach() - sample.centres[column]
            return [MeanStart(column, np.empty(0), residuals, 0.0)]
        earlier = [
            Parameters.of(mean.template, start.mean, sample.dim).offsets
            for start in self.problem.starts
            if start.warp == sample.warps[column]
        ]
        offsets = dict.fromkeys([tuple(mean.variables.given), *earlier])
        return [mean.least_squares(column), *(mean.start(column, np.array(o)) for o in offsets)]

    def takes(self, trial: Trial) -> bool:
        """Whether a trial needs this engine."""
        return self.problem.space.engine == "gpytorch" or self.has_parameters(trial)

    def has_parameters(self, trial: Trial) -> bool:
        """Whether a trial has more to fit than a product kernel's lengthscales and the noise."""
        return self._mean is not None or isinstance(trial.kernels[0], KernelTemplate)

    def _model(self, kernels: AxisKernels) -> _Model:
        if kernels not in self._models:
            sample, first = self._sample, kernels[0]
            if isinstance(first, KernelTemplate):
                variables, sets_scale = first.variables(sample.dim), first.sets_scale
            else:
                ones = torch.ones(sample.dim, device="cpu")
                variables, sets_scale = Variables(product_kernel(kernels, ones), sample.dim), False
            kernel = copied(variables.module, sample.X.device)
            likelihood = ExactLikelihood(sample, kernel, self.problem.constant_mean, sets_scale)
            likelihood.gp.nugget = self._nugget
            self._models[kernels] = _Model(likelihood, variables, kernel)
        return self._models[kernels]

    def _vector(self, trial: Trial) -> Array:
        """The values of the variables of a trial's kernel."""
        first, log_lengthscale = trial.kernels[0], np.array(trial.log_lengthscale)
        if not isinstance(first, KernelTemplate):
            return log_lengthscale
        return Parameters.of(first, trial.parameters, self._sample.dim).vector(log_lengthscale)

    def _trial(self, kernels: AxisKernels, vector: Array, ratio: float, mean: Array) -> Trial:
        """Undo `_vector`."""
        parameters, first = None, kernels[0]
        if isinstance(first, KernelTemplate):
            parameters, vector = Parameters.split(first, vector, self._sample.dim)
        fitted = Parameters(self._mean.template, tuple(mean.tolist())) if self._mean else None
        return Trial(self._sample, kernels, tuple(vector.tolist()), ratio, parameters, fitted)

    def _methods_prior(self, kernels: AxisKernels, vector: Array) -> tuple[float, Array]:
        """The method's log prior of the lengthscales that have no other, and its gradient."""
        if not isinstance(kernels[0], KernelTemplate):
            density, gradient = self.problem.log_prior(vector)
            return float(density), gradient
        variables, gradient = self._model(kernels).variables, np.zeros_like(vector)
        rows = variables.without_prior
        anchor = variables.lengthscales[rows] @ self.problem.anchor
        density, gradient[rows] = self.problem.prior.log_density(vector[rows], anchor)
        return float(density.sum()), gradient

    def _log_likelihoods(self, trial: Trial, starts: Sequence[MeanStart], ratio: Tensor) -> Tensor:
        residuals = torch.stack([start.residuals for start in starts], 1)
        columns, unsuited = [s.column for s in starts], self._sample.unsuited(trial.kernels)
        found = self._model(trial.kernels).likelihood(
            residuals, columns, ratio.to(residuals.device)
        )
        return found + found.new_tensor([-math.inf if c in unsuited else 0.0 for c in columns])

    @torch.inference_mode(False)
    @torch.no_grad()
    def entries(self, trial: Trial) -> list[Entry]:
        """A trial's scores under each warp, with each starting value of the mean."""
        (_, variables, kernel), vector = self._model(trial.kernels), self._vector(trial)
        kernels, ratio = trial.kernels, trial.log_noise_ratio
        if (key := (kernels, vector.tobytes(), ratio)) not in self._scored:
            variables.load(kernel, torch.from_numpy(vector))
            found = self._log_likelihoods(trial, self._starts, torch.from_numpy(np.array(ratio)))
            prior = self._methods_prior(kernels, vector)[0] + float(log_prior(kernel))
            self._scored[key] = [
                Entry(
                    value + prior + start.log_prior,
                    value,
                    self._trial(kernels, vector, ratio, start.vector),
                    start.column,
                )
                for value, start in zip(found.tolist(), self._starts, strict=True)
            ]
        return self._scored[key]

    @torch.inference_mode(False)
    @torch.enable_grad()
    def evidence(self, trials: Sequence[Trial], own: Sequence[int]) -> list[list[float]]:
        """`Batch.evidence` with its derivatives, for trials without further parameters."""
        rows = []
        for trial, column in zip(trials, own, strict=True):
            _, variables, kernel = self._model(trial.kernels)
            point = torch.from_numpy(np.array([*trial.log_lengthscale, trial.log_noise_ratio]))
            written = variables.load(kernel, point.requires_grad_()[:-1])
            found = self._log_likelihoods(trial, self._starts, point[-1])
            rows.append([*found.tolist(), *_gradient(found[column], written, point).tolist()])
        return rows

    def _evaluate(self, start: Entry, values: Array) -> tuple[Entry, Array]:
        """The entry and the gradient of its score at values of kernel, noise ratio and mean."""
        kernels, column, mean = start.trial.kernels, start.column, self._mean
        (_, variables, kernel), point = self._model(kernels), torch.from_numpy(values)
        size, own = len(variables), self._starts[column]
        written, priors = variables.load(kernel, point.requires_grad_()[:size]), log_prior(kernel)
        if mean is not None:
            written |= mean.variables.load(mean.module, point[size + 1 :])
            own = MeanStart(column, values[size + 1 :], mean.residuals(column), 0.0)
            priors = priors + log_prior(mean.module)
        (value,) = self._log_likelihoods(start.trial, [own], point[size])
        gradient = _gradient(score := value + priors, written, point)
        density, slope = self._methods_prior(kernels, values[:size])
        gradient[:size] += slope
        shared = not self.problem.space.lengthscale_per_axis
        if shared and not isinstance(kernels[0], KernelTemplate):
            gradient[:size] = gradient[:size].mean()
        trial = self._trial(kernels, values[:size], float(values[size]), own.vector)
        return Entry(score.item() + density, value.item(), trial, column), gradient

    @torch.inference_mode(False)
    @torch.enable_grad()
    def polish(self, start: Entry, searching: bool) -> Entry:
        """The best entry that L-BFGS-B finds from this one, over all of its parameters."""
        if not start.score > -math.inf:
            return start
        trial, variables = start.trial, self._model(start.trial.kernels).variables
        origin = np.append(self._vector(trial), trial.log_noise_ratio)
        bounds = np.c_[[variables.lower, variables.upper], LOG_NOISE_RATIO_RANGE]
        units = np.ones_like(origin)
        if self._mean is not None and trial.mean is not None:
            mean = self._mean.start(start.column, np.array(trial.mean.offsets))
            origin, units = np.r_[origin, mean.vector], np.r_[units, self._mean.units(mean)]
            bounds = np.c_[bounds, self._mean.bounds]
        first = self._evaluate(start, origin)
        found = [start]
        # L-BFGS-B's first step is the gradient itself, so no entry of that may exceed 1.
        scale = max(len(self._sample), np.abs(first[1] * units).max())

        def loss(steps: Array) -> tuple[float, Array]:
            values = (origin + units * steps).clip(*bounds)
            entry, gradient = self._evaluate(start, values) if steps.any() else first
            found.append(entry)
            return min((start.score - entry.score) / scale, FAILURE_LOSS), -gradient * units / scale

        most = SEARCH_EVALUATIONS if searching else TUNE_EVALUATIONS
        options = {"maxfun": most, "maxls": 8, "ftol": TOLERANCE / scale, "gtol": 0.0}
        limits = ((bounds - origin) / units).T
        minimize(loss, 0 * origin, method="L-BFGS-B", jac=True, bounds=limits, options=options)
        return max(found, key=lambda entry: entry.score)


def _gradient(score: Tensor, written: dict[nn.Parameter, Tensor], point: Tensor) -> Array:
    """A score's gradient in a point, both direct and through the parameters written from it."""
    if not (score.requires_grad and score.isfinite()):
        return np.zeros(len(point))
    *slopes, direct = torch.autograd.grad(score, [*written, point], materialize_grads=True)
    (total,) = torch.autograd.grad([*written.values(), point], point, [*slopes, direct])
    return total.nan_to_num(0.0, 0.0, 0.0).numpy()
