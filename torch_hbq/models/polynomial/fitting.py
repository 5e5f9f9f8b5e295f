"""The most probable hyperparameters of the polynomial kernel."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torch_hbq.models.polynomial.hyperparameters import (
    FADING,
    NUGGET,
    SCALE,
    SHARED,
    Hyperparameters,
)
from torch_hbq.models.polynomial.kernel import Spectrum, excess
from torch_hbq.models.priors import Array
from torch_hbq.support.devices import cholesky_ex

__all__ = ["Targets", "tuned"]

# Polynomials that add less than this share of the nugget to any variance are left out of a step.
NEGLIGIBLE = 1e-3
# L-BFGS-B stops when a step gains less log likelihood than this.
TOLERANCE = 0.02
FAILURE_LOSS = 1e6


@dataclass(frozen=True, eq=False)
class Targets:
    """What a GP is fitted to.

    Attributes:
        features: ``d x n x m`` polynomials at its points.
        values: ``n`` centred values of order one.
        noise: Their ``n`` known noise variances, or None.
        round_off: The variance of their round-off.
    """

    features: Tensor
    values: Tensor
    noise: Tensor | None
    round_off: float

    @cached_property
    def largest_squares(self) -> Tensor:
        """``d x 1 x m`` largest squares of the features."""
        return self.features.square().amax(1, keepdim=True)

    def thinned(self, size: int) -> Targets:
        """At most ``size`` evenly spaced ones."""
        if len(self.values) <= size:
            return self
        rows = torch.linspace(0, len(self.values) - 1, size, device=self.values.device).long()
        noise = None if self.noise is None else self.noise[rows]
        return Targets(self.features[:, rows], self.values[rows], noise, self.round_off)


def _active(spectrum: Spectrum, targets: Targets, nugget: float) -> tuple[Tensor, int]:
    """The axes and the highest degree that matter beside the nugget."""
    sizes = spectrum.main_effects * (1 + spectrum.offset) * targets.largest_squares
    active = sizes[:, 0] >= min(NEGLIGIBLE * nugget, float(sizes.max()))
    return active.any(1).nonzero()[:, 0], int(active.any(0).nonzero().max()) + 1


def _log_likelihood(parameters: Hyperparameters, targets: Targets) -> tuple[float, Array]:
    """The log marginal likelihood, and its gradient."""
    features, values, size = targets.features, targets.values, len(targets.values)
    spectrum = parameters.spectrum(features)
    nugget = parameters.nugget(spectrum)
    axes, degree = _active(spectrum, targets, nugget)
    features = features[axes, :, :degree]
    series = (features * spectrum.ratios[:, axes, :, :degree]) @ features.mT
    terms, scales = excess(series.unbind(1)), features.new_tensor(spectrum.scales)
    matrix = torch.tensordot(scales, terms, 1).add_(spectrum.offset)
    noise = 0.0 if targets.noise is None else targets.noise / parameters.outputscale
    matrix.diagonal().add_(nugget + noise)
    factor, failed = cholesky_ex(matrix)
    if failed:
        return -FAILURE_LOSS, 0 * parameters.vector
    precision = torch.cholesky_inverse(factor)
    weights = torch.cholesky_solve(values[:, None], factor)
    squares = float(values @ weights[:, 0])
    scale = max(squares / size, targets.round_off / nugget)
    scale = scale if targets.noise is None else parameters.outputscale
    value = -(squares / scale + size * math.log(2 * math.pi * scale)) / 2
    value -= float(factor.diagonal().log().sum())

    # Each derivative is the sum of this matrix times that of the kernel.
    residual = torch.addmm(precision, weights, weights.T, beta=-0.5, alpha=0.5 / scale)
    others = torch.div((residual * (1 + terms)).unsqueeze(1), series.add_(1), out=series)
    slopes = torch.zeros_like(spectrum.ratios[:, :, 0])
    slopes[:, axes, :degree] = (
        (features.mT @ others * features.mT).sum(3).nan_to_num_(0.0, 0.0, 0.0)
    )
    trace = float(residual.trace())
    # The offset and the nugget follow the sum of all variances.
    by_offset = float(residual.sum()) + trace * nugget / spectrum.offset
    if targets.noise is None and squares / size < scale:  # the nugget then sets the output scale
        trace -= (squares / scale - size) / 2 / nugget
        by_offset -= (squares / scale - size) / 2 / spectrum.offset
    logs = spectrum.ratios.sum(-1).log1p()
    slopes += by_offset * (logs.sum(1, keepdim=True) - logs).exp()
    gradient = parameters.gradient(slopes.cpu().numpy())
    whole = (residual * terms[1]).sum() + by_offset * logs[1].sum().expm1()
    gradient[FADING] = float(scales[1] * (whole - (slopes[1] * spectrum.ratios[1, :, 0]).sum()))
    gradient[NUGGET] = trace * nugget
    if targets.noise is not None:
        gradient[SCALE] = (squares / scale - size) / 2 - float(residual.diagonal() @ noise)
    return value, gradient


def tuned(
    start: Hyperparameters, targets: Targets, evaluations: int
) -> tuple[Hyperparameters, float]:
    """The best hyperparameters that L-BFGS-B finds, and their log likelihood plus log prior."""
    found: list[tuple[float, Array]] = []
    # The first step is the gradient itself, which in these units is of a sensible size.
    size = max(len(targets.values) / 4, 1.0)
    units = np.ones_like(start.vector)
    units[: len(SHARED)] = SHARED[:, 4]

    def loss(steps: Array) -> tuple[float, Array]:
        parameters = Hyperparameters(start.vector + units * steps)
        (value, slopes), (prior, pull) = (
            _log_likelihood(parameters, targets),
            parameters.log_prior(),
        )
        found.append((value + prior, parameters.vector))
        return min((found[0][0] - value - prior) / size, 50.0), -(slopes + pull) * units / size

    limits = np.r_[SHARED[:, 2:4], np.tile((-8.0, 8.0), (len(units) - len(SHARED), 1))]
    bounds = (limits - start.vector[:, None]) / units[:, None]
    options = {
        "maxfun": evaluations,
        "maxls": 6,
        "ftol": TOLERANCE / size,
        "gtol": 0.0,
        "maxcor": 20,
    }
    minimize(loss, 0 * units, method="L-BFGS-B", jac=True, bounds=bounds, options=options)
    score, vector = max(found, key=lambda pair: pair[0])
    return Hyperparameters(vector), score
