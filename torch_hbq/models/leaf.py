"""A fitted GP in its place in the domain."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torch_hbq.box import Box
from torch_hbq.models.fitting import Fit
from torch_hbq.models.gp import LeafGP
from torch_hbq.models.sample import Sample
from torch_hbq.models.warped import Integral, integrate_gp
from torch_hbq.observations import Observations

__all__ = ["Leaf"]

TAIL_DEGREES = 4
# A GP in float64 should get this close to the integral of the values' magnitudes.
ATTAINABLE = 5e-7
# A leaf is exact within this multiple of its round-off variance.
EXACT = 4.0


class Leaf:
    """The model of the integrand in one box. It never changes; new data make a new leaf.

    The GP lives in the box's own unit cube, on warped values of order one. This class speaks the
    tree's coordinates instead: points lie in the unit cube of the whole domain, and integrals are
    over `box` there, in units of ``exp(log_scale)``.

    Attributes:
        fit: The chosen hypothesis and its likelihood.
        box: The box.
        data: The observations in it.
        warp: The warp of the values.
        sign: With ``log_scale``, what the values were divided by before the warp.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.box, self.data = fit.box, fit.problem.sample.data
        self.warp = fit.hypothesis.warp
        self.sign, self.log_scale = self.data.values.sign, self.data.values.log_scale

    def __len__(self) -> int:
        return len(self.data)

    @cached_property
    def gp(self) -> LeafGP:
        """The GP on the warped values."""
        return self._condition(self.fit.problem.sample)

    def _condition(self, sample: Sample) -> LeafGP:
        hypothesis, column = self.fit.hypothesis, sample.warps.index(self.warp)
        unit, ratio = sample.spreads[column] ** 2, math.exp(hypothesis.log_noise_ratio)
        known_noise = sample.noise is not None and not sample.data.fit_noise
        return LeafGP(
            sample.X,
            self.warp.forward(sample.data.values),
            hypothesis.kernel(sample.X.device),
            outputscale=sample.noise_level * unit / ratio if known_noise else None,
            mean=sample.centres[column],
            uncertain_mean=sample.constant_mean,
            noise_ratio=None if sample.noise is None else ratio * sample.noise,
            nugget=sample.nugget,
            least_outputscale=sample.least_outputscales[column] * unit,
        )

    @cached_property
    def integral(self) -> Integral:
        """The posterior of the integral over the GP's unit cube."""
        return integrate_gp(self.gp, self.warp, Box.unit(self.box.dim, self.box.lower.device))

    @cached_property
    def volume(self) -> float:
        """The box's share of the domain."""
        return float(self.box.volume)

    @cached_property
    def mean(self) -> Tensor:
        """The estimate of the integral."""
        return self.sign * self.volume * self.integral.mean

    @cached_property
    def _round_off(self) -> Tensor:
        """What the precision of the values leaves uncertain, however many there are."""
        return (self.data.relative_round_off * self.mean).square()

    @cached_property
    def variance(self) -> Tensor:
        """The variance of the integral, as the GP has it."""
        own = self.integral.projection.variance + self.integral.rule_variance
        return self.volume**2 * own + self._round_off

    @cached_property
    def floor(self) -> Tensor:
        """The part of `variance` that is round-off."""
        return self.volume**2 * self.integral.projection.floor + self._round_off

    @cached_property
    def round_off(self) -> float:
        """`floor`, as far as no other model could lower it.

        The floor grows with the output scale. Where that dwarfs the values, a split will help.
        """
        size = self.volume * self.data.values.linear.abs().mean() if self.warp.linear else self.mean
        allowed = (ATTAINABLE + self.data.relative_round_off) * float(size)
        flat = not self.data.values.linear.any()
        return float(self.floor) if flat else min(float(self.floor), allowed**2)

    @property
    def exact(self) -> bool:
        """Whether `variance` is little more than round-off."""
        return float(self.variance) <= EXACT * self.round_off

    def variance_reductions(self, X: Tensor) -> Tensor:
        """How much each of ``q x d`` points, taken in order, would lower `variance`.

        This needs no refit and no evaluation.
        """
        gp, local = self.gp, self.box.to_unit(X)
        whitened = gp.whiten(local)
        factor, failed = torch.linalg.cholesky_ex(gp.joint(local, whitened, noisy=True))
        covariance = gp.covariance_with(self.integral.projection, local, whitened)
        steps = torch.linalg.solve_triangular(factor, covariance.unsqueeze(-1), upper=False)
        # Points from the first failed pivot on are known to round-off already.
        valid = (failed == 0) | (torch.arange(1, len(X) + 1, device=X.device) < failed)
        return self.volume**2 * gp.outputscale * steps.squeeze(-1).square().where(valid, 0.0)

    def expecting(self, X: Tensor) -> Leaf:
        """This leaf as if ``q x d`` pending points had returned what it predicts."""
        gp, local = self.gp, self.box.to_unit(X)
        leaf = Leaf(self.fit)
        leaf.gp = gp.extended(local, gp.predict(local)[0])
        projection = leaf.gp.project(self.integral.projection.functional)
        leaf.integral = replace(self.integral, projection=projection)
        return leaf

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """``q`` linearised means and standard deviations of the integrand at ``q x d`` points."""
        mean, variance = self.gp.predict(self.box.to_unit(X))
        return self.sign * self.warp.inverse(mean), self.warp.slope(mean).abs() * variance.sqrt()

    @cached_property
    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """``n`` errors of predicting each warped value from the others, and their variances."""
        return self.gp.leave_one_out()

    @cached_property
    def weights(self) -> Tensor:
        """``n`` derivatives of the integral in the warped values: the quadrature weights."""
        return self.gp.unwhiten(self.integral.projection.whitened)

    @property
    def analytic(self) -> bool:
        """Whether the kernel is analytic on every axis."""
        return all(kernel.analytic for kernel in self.fit.hypothesis.kernels)

    def find(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Which of ``q x d`` points are among the leaf's own, and in which rows."""
        distance, row = torch.cdist(X, self.data.X, p=math.inf).min(1)
        return distance == 0, row

    def errors(self, data: Observations) -> tuple[Tensor, Tensor, Tensor]:
        """Warped values, the errors of predicting them from all other points, and variances."""
        warped = self.warp.forward(data.scaled(self.sign, self.log_scale))
        mean, variance = self.gp.predict(self.box.to_unit(data.X))
        error, variance = warped - mean, variance + self.gp.noise
        seen, row = self.find(data.X)
        if seen.any():
            errors, variances = self.leave_one_out
            error, variance = errors[row].where(seen, error), variances[row].where(seen, variance)
        return warped, error, variance

    def log_predictive(self, data: Observations) -> Tensor:
        """The log density of each raw value of ``data``, given all other points, plus a constant.

        It has Student-t tails, so that one poor prediction does not outweigh many good ones.
        """
        warped, error, variance = self.errors(data)
        tails = (TAIL_DEGREES + 1) * (error.square() / variance / TAIL_DEGREES).log1p()
        density = -(tails + variance.log()) / 2 - self.warp.log_slope(warped) - self.log_scale
        return density.where(density.isfinite(), -math.inf)

    def prior_of_parts(self, parts: Box) -> tuple[Tensor, Tensor]:
        """The prior mean (``m``) and covariance (``m x m``) of the integrals over ``m`` boxes.

        It holds only for a leaf without a warp.
        """
        gp = self.gp
        lower, upper = self.box.to_unit(parts.lower), self.box.to_unit(parts.upper)
        local, across = Box(lower, upper), Box(lower.unsqueeze(1), upper.unsqueeze(1))
        correlation = gp.covar_module.box_covariance(across, local)
        correlation = correlation + gp.offset * across.volume * local.volume
        mean = self.sign * gp.constant * parts.volume
        return mean, self.volume**2 * gp.outputscale * correlation
