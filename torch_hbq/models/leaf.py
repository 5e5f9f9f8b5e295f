"""A fitted GP in its place in the domain."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.exact_batch import kernel_of
from torch_hbq.models.fit_problem import Fit
from torch_hbq.models.gp import LeafGP, gp_of
from torch_hbq.models.gp_batch import GPBatch
from torch_hbq.models.grouping import Footprint, in_groups
from torch_hbq.models.kernel_means import LEAST_NODES, box_covariances, box_rule
from torch_hbq.models.leaf_model import Figures, LeafModel, Marginals
from torch_hbq.models.linearisation import linearised, value_and_jacobian
from torch_hbq.models.lookahead import Query, marginals, variance_reductions
from torch_hbq.models.modules import gram, held, typical_variance
from torch_hbq.models.process import Process
from torch_hbq.models.template import KernelTemplate, Parameters, kernel_name
from torch_hbq.models.value_weights import exact_weights
from torch_hbq.models.warped import Integral, first_order, integrals
from torch_hbq.support.pooling import pooled
from torch_hbq.warps import Logarithmic

__all__ = ["Leaf", "leaves_of"]

TAIL_DEGREES = 4
# A GP in float64 should get this close to the integral of the values' magnitudes.
ATTAINABLE = 5e-7
# A leaf is exact within this multiple of its round-off variance.
EXACT = 4.0
TINY = torch.finfo(torch.float64).tiny
CHUNK = 4096  # points per prediction, which bounds the memory


class Leaf(LeafModel):
    """A GP as the model of one box. New data make a new leaf.

    The GP lives in the box's own unit cube, on warped values of order one. This class speaks the
    tree's coordinates instead: points lie in the unit cube of the whole domain, and integrals are
    over `box` there, in units of ``exp(log_scale)``.

    Attributes:
        fit: The chosen hypothesis and its likelihood.
        single: The GP on the warped values, as a batch of one.
        process: That one.
        integral: The posterior of the integral over the GP's unit cube.
        box: The box.
        data: The observations in it.
        warp: The warp of the values.
        sign: With ``log_scale``, what the values were divided by before the warp.
    """

    def __init__(self, fit: Fit, single: GPBatch, integral: Integral) -> None:
        super().__init__(fit.box, fit.problem.sample.data)
        self.fit, self.single, self.integral = fit, single, integral
        (self.process,) = single.processes
        self.warp = fit.hypothesis.warp

    @property
    def names(self) -> tuple[str, str]:
        return kernel_name(self.kernel), type(self.warp).__name__

    @cached_property
    def kernel(self) -> Kernel:
        """The GP's kernel, up to a factor."""
        if isinstance(self.process.kernels, tuple):
            return self.fit.hypothesis.kernel(self.process.X.device)
        return kernel_of(self.process)

    @cached_property
    def gp(self) -> LeafGP:
        """A copy of the GP as a GPyTorch model, with the fitted kernel and mean."""
        return gp_of(self.process)

    @property
    def outputscale(self) -> float:
        """The GP's prior variance."""
        assert self.process.outputscale is not None
        return self.process.outputscale

    @cached_property
    def _moments(self) -> Tensor:
        """The `figures`, with their graph."""
        volume, sign, moments = self.volume, self.sign, self.integral.moments
        # What the precision of the values leaves uncertain, however many there are.
        round_off = (self.data.relative_round_off * moments[:1]).square()
        variances = volume**2 * (moments[1:] + round_off)
        return torch.cat([sign * volume * moments[:1], variances])

    @property
    def mean(self) -> Tensor:
        """The estimate of the integral."""
        return self._moments[0]

    @property
    def variance(self) -> Tensor:
        """The variance of the integral, as the GP has it."""
        return self._moments[1]

    @cached_property
    def figures(self) -> Figures:
        """`mean` and `variance` on the host."""
        return Figures(*self._moments.tolist())

    @cached_property
    def round_off(self) -> float:
        """The variance's floor, as far as no other model could lower it.

        The floor grows with the output scale. Where that dwarfs the values, a split will help.
        """
        typical, (mean, _, floor) = float(self.data.values.linear.abs().mean()), self.figures
        size = self.volume * typical if self.warp.linear else mean
        allowed = (ATTAINABLE + self.data.relative_round_off) * size
        return min(floor, allowed**2) if typical else floor

    @property
    def rule_variance(self) -> float:
        return self.volume**2 * float(self.integral.rule_variance)

    @property
    def exact(self) -> bool:
        """Whether `variance` is little more than round-off."""
        _, variance, floor = self.figures
        return variance <= EXACT * floor and variance <= EXACT * self.round_off

    def variance_reductions(self, X: Tensor) -> Tensor:
        """How much each of ``q x d`` points, taken in order, would lower `variance`.

        This needs no refit and no evaluation.
        """
        (shares,) = variance_reductions([Query(self.single, self.integral, self.box.to_unit(X))])
        return self.volume**2 * shares

    def expecting(self, X: Tensor) -> Self:
        """This leaf as if ``q x d`` pending points had returned what it predicts."""
        local = self.box.to_unit(X)
        single = GPBatch.conditioned([self.process.extended(local, self._latent(X)[0])])
        return type(self)(self.fit, single, self.integral.given(single))

    def _latent(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The GP's ``q`` means and variances at ``q x d`` points."""
        return marginals([Query(self.single, self.integral, self.box.to_unit(X))])[0]

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """``q`` linearised means and standard deviations of the integrand at ``q x d`` points."""
        latent = self._latent(X.reshape(-1, X.shape[-1]))
        mean, variance = (each.reshape(X.shape[:-1]) for each in latent)
        return self.sign * self.warp.inverse(mean), self.warp.slope(mean).abs() * variance.sqrt()

    @cached_property
    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """``n`` errors of predicting each warped value from the others, and their variances."""
        return self.single.leave_one_out()[0]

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
        mean, variance = self._latent(data.X)
        error, variance = warped - mean, variance + self.outputscale * self.process.noise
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
        lower, upper = self.box.to_unit(parts.lower), self.box.to_unit(parts.upper)
        local, process = Box(lower, upper), self.process
        correlation = box_covariances(self.kernel, local) / self._kernel_variance
        correlation = correlation + process.offset * local.volume.outer(local.volume)
        average: Tensor | float = process.constant
        if isinstance(process.mean, nn.Module):
            nodes, weights = box_rule(local, LEAST_NODES)
            values = self.single.prior_mean(nodes.flatten(0, 1)[None]).view_as(weights)
            average = (weights * values).sum(1) / local.volume
        mean = self.sign * average * parts.volume
        return mean, self.volume**2 * self.outputscale * correlation

    def marginals(self, X: Tensor, widening: float) -> Marginals:
        local, spread = self.box.to_unit(X), math.sqrt(widening * self.outputscale)
        at = self.single.at(local.unsqueeze(0))
        whitened, latent, variance = at.whitened[0], at.mean[0], at.unexplained[0]
        mean, gain = self.warp.inverse(latent), spread * self.warp.slope(latent)
        log_size = gain.abs().clamp_min(TINY).log()
        if not self.data.logarithmic:
            scale = self.sign * math.exp(self.log_scale)
            mean, gain = scale * mean, scale * gain
        elif isinstance(self.warp, Logarithmic):
            log, rate = self.warp.to_log(latent)
            mean, gain = log + self.log_scale, spread * rate
        else:
            # A value that is lost in its own error has no logarithm, so the error stands in for it.
            mean = mean.maximum(gain.abs() * variance.sqrt()).clamp_min(TINY)
            mean, gain = mean.log() + self.log_scale, gain / mean
        nugget = self.single.kernels.scaled(self.single.nugget, at.points)[0].expand(len(X))
        noise = X.new_full((len(X),), self.process.noise / widening)
        return Marginals(local, whitened, mean, gain, log_size, variance, nugget, noise)

    def prior_covariance(self, first: Tensor, second: Tensor) -> Tensor:
        with held(self.kernel):
            return gram(self.kernel, first, second) / self._kernel_variance + self.process.offset

    @cached_property
    def _kernel_variance(self) -> float:
        return typical_variance(self.kernel, self.process.X).item()

    def covariance_with_integral(self, local: Tensor, whitened: Tensor) -> Tensor:
        own = self.single.covariance_with(
            self.integral.functional,
            self.integral.whitened[None],
            self.single.kernels.points(local[None]),
            whitened[None, :, : len(self.process.X)],
        )
        return self.sign * self.volume * math.sqrt(self.outputscale) * own[0]

    def covariance_with_part(self, box: Box, local: Tensor, whitened: Tensor) -> Tensor:
        part = Box(*self.box.to_unit(torch.stack([box.lower, box.upper])))
        restricted = Leaf(self.fit, self.single, self._integrate(self.single, part))
        return restricted.covariance_with_integral(local, whitened)

    @property
    def linear_variance(self) -> Tensor:
        return self.volume**2 * self.integral.variance

    @property
    def errs_with_values(self) -> bool:
        return not self.warp.linear

    def integral_over(self, corners: Tensor) -> Tensor:
        single = self.single
        if corners.requires_grad:
            if single.factor.is_inference():  # autograd may not keep what was made in that mode
                single = GPBatch.conditioned([deepcopy(self.process)])
            return linearised(lambda probe: self._integral_of(single, probe), corners)
        with torch.no_grad():
            whole = not ((corners[1] - corners[0]) / self.box.width).prod() < 1
            return self._moments[:2] if whole else self._integral_of(single, corners)

    def _integral_of(self, single: GPBatch, corners: Tensor) -> Tensor:
        """`integral_over` for a GP in place of the leaf's own."""
        integral = self._integrate(single, Box(*self.box.to_unit(corners)))
        return Leaf(self.fit, single, integral)._moments[:2]

    def _integrate(self, single: GPBatch, part: Box) -> Integral:
        """A GP's integral over a part of its unit cube."""
        return integrals(single, self.warp, part)[0]

    def value_weights(self, box: Box, scaled: Tensor, shift_is_uniform: bool) -> Tensor:
        def moments(targets: Tensor) -> Tensor:
            single = GPBatch.conditioned([replace(self.process, targets=targets)])
            mean, variance = self._integral_of(single, torch.stack([box.lower, box.upper]))
            most_likely = single.residuals.square().mean()
            if math.isclose(most_likely.item(), self.outputscale, rel_tol=1e-2):
                # The output scale is no free hyperparameter here: it follows the values.
                variance = variance * (most_likely / most_likely.detach())
            return torch.stack([mean, variance])

        _, slopes = value_and_jacobian(moments, self.process.targets)
        volume = box.volume if shift_is_uniform else None
        return exact_weights(self.single, self.warp, self.data, slopes, scaled, volume)

    def normal_form(self, y: Tensor) -> tuple[Tensor, Tensor]:
        local = torch.special.ndtr(y)
        latent = torch.cat([self.single.mean_at(chunk[None])[0] for chunk in local.split(CHUNK)])
        return self.box.from_unit(local), self.warp.log_inverse(latent)


@pooled(patience=1)
def leaves_of(fits: Sequence[Fit]) -> list[Leaf]:
    """Condition each fit's GP, and integrate it."""
    return in_groups(_leaves_of, fits, _footprint)


def _footprint(fit: Fit) -> Footprint:
    X, warp, space = fit.problem.sample.X, fit.hypothesis.warp, fit.problem.space
    order = 0 if warp.linear else first_order(*X.shape)
    # A batch has one engine, so a GP that needs GPyTorch's must not join those that do not.
    engine = space.engine, space.mean is None, isinstance(fit.hypothesis.kernels[0], KernelTemplate)
    return Footprint.of(X, warp, order, engine, queries=order ** X.shape[1] // len(X))


def _leaves_of(fits: list[Fit]) -> list[Leaf]:
    gps = GPBatch.conditioned([_process(fit) for fit in fits])
    cube = Box.unit(fits[0].box.dim, gps.X.device)
    found = integrals(gps, fits[0].hypothesis.warp, cube)
    leaves = [Leaf(*parts) for parts in zip(fits, gps.singles(), found, strict=True)]
    if len(leaves) > 1:  # for the price of one
        for leaf, errors in zip(leaves, gps.leave_one_out(), strict=True):
            leaf.leave_one_out = errors
    return leaves


def _process(fit: Fit) -> Process:
    problem, hypothesis = fit.problem, fit.hypothesis
    sample, first, device = problem.sample, hypothesis.kernels[0], problem.sample.X.device
    column = sample.warps.index(hypothesis.warp)
    unit, ratio = float(sample.spreads[column]) ** 2, math.exp(hypothesis.log_noise_ratio)
    known_noise = sample.noise is not None and not sample.data.fit_noise
    outputscale = sample.noise_level * unit / ratio if known_noise else None
    if isinstance(first, KernelTemplate):
        kernels = hypothesis.kernel(device)
        if first.sets_scale:
            outputscale = typical_variance(kernels, sample.X).item()
            ratio = sample.noise_level * unit / outputscale if known_noise else ratio
    else:
        kernels = tuple(kernel.along(axis) for axis, kernel in enumerate(hypothesis.kernels))
    mean: float | nn.Module = float(sample.centres[column])
    if template := problem.space.mean_template:
        parameters = Parameters.of(template, hypothesis.mean, sample.dim)
        mean = parameters.build(hypothesis.log_lengthscale, device)
    return Process(
        kernels,
        [math.exp(each) for each in hypothesis.log_lengthscale.tolist()],
        sample.X,
        sample.warped(hypothesis.warp)[0],
        mean=mean,
        offset=float(problem.constant_mean),
        nugget=sample.nugget,
        noise_ratio=None if sample.noise is None else ratio * sample.noise,
        outputscale=outputscale,
        least_outputscale=float(sample.least_outputscales[column]) * unit,
        engine=problem.space.engine,
    )
