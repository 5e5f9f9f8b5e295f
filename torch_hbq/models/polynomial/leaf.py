"""A polynomial GP in its place in the domain."""

from __future__ import annotations

import math
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.marginals import AxisRules
from torch_hbq.coordinates.observations import Observations
from torch_hbq.coordinates.reach import Reach
from torch_hbq.models.gp import LeafGP
from torch_hbq.models.leaf import EXACT, TAIL_DEGREES, TINY
from torch_hbq.models.leaf_model import Figures, LeafModel, Marginals
from torch_hbq.models.linearisation import linearised
from torch_hbq.models.polynomial.gp import PolynomialGP
from torch_hbq.models.polynomial.gpytorch_kernel import PolynomialKernel
from torch_hbq.models.polynomial.hyperparameters import Hyperparameters
from torch_hbq.models.polynomial.integral import PolynomialIntegral, integral_of
from torch_hbq.models.polynomial.points import blind_draws, candidates, greedy_rows
from torch_hbq.models.polynomial.weights import quadrature_weights
from torch_hbq.models.process import CANCELLATION
from torch_hbq.support.sampling import Sampler

__all__ = ["PolynomialLeaf", "Search"]

# The nodes of the average in a warped leaf: as the run goes, and for a result.
USUAL_NODES, FINAL_NODES = 2**12, 2**16
# Hyperparameters that were fitted to few points flatter them. Each axis is charged this many.
POINTS_PER_AXIS = 10.0
# The standard deviation is at least this share of the root sum of squares of the changes that
# leaving out each point would make. Good nodes cancel most of those, but not all.
LEFT_OUT_SHARE = 0.25
# This share of the points is drawn without regard to the model.
BLIND_SHARE = 0.1
# Pending points beyond this many are ignored when choosing new ones, to bound the cost.
MOST_PENDING = 512
# The relative round-off of an integral, which comes from the density and from the rules.
SUMMED_ROUND_OFF = 1e-13
CHUNK = 2048  # points per prediction, which bounds the memory


@dataclass(frozen=True, eq=False)
class Search:
    """What one fit of a box hands on to the next.

    Attributes:
        starts: The best hyperparameters so far without a warp, and for logarithms if they apply.
        size: How many points there were when they were last tuned.
        restarted_at: How many there were when they were last tuned from scratch.
    """

    starts: dict[bool, Hyperparameters]
    size: int
    restarted_at: int


class PolynomialLeaf(LeafModel):
    """A GP of the integrand itself, rather than of the integrand times the density.

    Attributes:
        reach: The laws of the axes, and where they may be evaluated.
        rules: The rules of the box.
        process: The GP, of values in the leaf's units.
        search: The state of the fit.
        integral: The integral over the box.
    """

    def __init__(
        self,
        box: Box,
        data: Observations,
        reach: Reach,
        rules: AxisRules,
        process: PolynomialGP,
        search: Search,
        final: bool,
    ) -> None:
        super().__init__(box, data)
        self.reach, self.laws, self.rules = reach, reach.laws, rules
        self.process, self.search, self._pending = process, search, data.X[:0]
        self._nodes = FINAL_NODES if final else USUAL_NODES
        self.integral = integral_of(process, rules, self._nodes)

    @property
    def names(self) -> tuple[str, str]:
        return PolynomialKernel.name, "Log" if self.process.scaling.logarithmic else "Identity"

    def _moments(self, integral: PolynomialIntegral) -> Tensor:
        """The mean and variance in the leaf's units, with their graph."""
        variance = integral.variance(self.process) + integral.rule_variance
        # The targets have a spread of 1, so this is what misplaced means of the inputs can do.
        variance = variance + (self.laws.error * integral.slope).square()
        rounded = (self.data.relative_round_off * integral.mean).square()
        return torch.stack([self.sign * integral.mean, variance + rounded + TINY])

    @cached_property
    def _weights(self) -> Tensor:
        """The ``n`` derivatives of the integral in the targets."""
        return self.integral.slope * self.process.weights(self.integral.latent)[0]

    @cached_property
    def figures(self) -> Figures:
        gp, (mean, variance) = self.process, self._moments(self.integral).tolist()
        prior = float(self.integral.slope.square() * gp.spectrum.variances(self.integral.point))
        least = gp.parameters.least_nugget(gp.spectrum) * float(self._weights.square().sum())
        floor = gp.outputscale * (CANCELLATION * prior + least)
        unknowable = (SUMMED_ROUND_OFF * mean) ** 2 + (
            self.reach.beyond(self.box) * self._spread
        ) ** 2
        floor += (self.data.relative_round_off * mean) ** 2
        return Figures(mean, max(variance, floor) + unknowable, floor + unknowable)

    @property
    def _spread(self) -> float:
        """By how much a value that no point may reach is taken to differ from its prediction."""
        values = self.observed(self.data)
        return float((values - values.median()).abs().median())

    @property
    def round_off(self) -> float:
        return self.figures.floor

    @property
    def rule_variance(self) -> float:
        return self.integral.rule_variance

    @property
    def errs_with_values(self) -> bool:
        return self.process.scaling.logarithmic

    @cached_property
    def doubt(self) -> float:
        """What the errors of predicting each point from the others add to the variance."""
        (errors, variances), squares = self.process.leave_one_out, self._weights.square()
        changes, expected = float(squares @ errors.square()), float(squares @ variances)
        flattery = 1 + POINTS_PER_AXIS * self.box.dim / len(self)
        variance, floor = self.figures.variance, self.figures.floor
        widened = (variance - floor) * flattery * max(changes / (expected or math.inf), 1.0)
        # Equal values at n points say only that no more than about 1/n of the domain differs.
        unseen = (self.figures.mean / len(self)) ** 2 * (self.reach.flat and self.volume == 1)
        return max(widened + floor, LEFT_OUT_SHARE**2 * changes) + unseen - variance

    @cached_property
    def gp(self) -> LeafGP:
        gp = self.process
        return LeafGP(
            self.box.to_unit(self.data.X),
            gp.targets.values,
            PolynomialKernel(gp.basis, gp.spectrum, (self.laws, self.box)),
            outputscale=gp.outputscale,
            noise_ratio=gp.nugget + self._noise_ratios,
            nugget=0.0,
        )

    @property
    def _noise_ratios(self) -> Tensor:
        targets = self.process.targets
        return (
            0 * targets.values
            if targets.noise is None
            else targets.noise / self.process.outputscale
        )

    def features(self, X: Tensor) -> Tensor:
        """The ``d x q x m`` polynomials at ``q x d`` points."""
        return self.process.basis(self.laws.variables(X))

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """``q`` means and standard deviations of the integrand itself, in the leaf's units."""
        gp, parts = self.process, []
        for chunk in X.split(CHUNK):
            latent = gp.at(self.features(chunk))
            mean, slope = gp.scaling.values(latent.mean)
            std = slope.abs() * (gp.outputscale * (latent.variance + gp.nugget)).sqrt()
            parts.append(torch.stack([self.sign * mean, std]))
        mean, std = torch.cat(parts, 1)
        return mean, std

    def observed(self, data: Observations) -> Tensor:
        """The integrand itself at any observations, in the leaf's units."""
        return data.scaled(1.0, self.log_scale).linear / self.laws.log_weight(data.X).exp()

    def log_predictive(self, data: Observations) -> Tensor:
        """As for a `Leaf`: heavy-tailed log densities of values, given all other points."""
        gp, (mean, std) = self.process, self.predict(data.X)
        distance, rows = torch.cdist(data.X, self.data.X, p=math.inf).min(1)
        errors, variances = (each[rows] for each in gp.leave_one_out)
        left_out, slope = gp.scaling.values(gp.targets.values[rows] - errors)
        mean = mean.where(distance > 0, self.sign * left_out)
        std = std.where(distance > 0, slope.abs() * variances.sqrt())
        tails = (((self.observed(data) - mean) / std).square() / TAIL_DEGREES).log1p()
        density = -(TAIL_DEGREES + 1) * tails / 2 - std.log() - self.log_scale
        return density.where(density.isfinite(), -math.inf)

    def expecting(self, X: Tensor) -> Self:
        leaf = copy(self)
        leaf._pending = torch.cat([self._pending, X])
        return leaf

    def propose(self, count: int, sampler: Sampler) -> Tensor:
        allowed, pending = self.reach.box, self._pending[-MOST_PENDING:]
        box = Box(self.box.lower.maximum(allowed.lower), self.box.upper.minimum(allowed.upper))
        if not (box.width > 0).all():
            return pending[:0]
        points = candidates(self.laws, box, self.rules, self.integral.tilted, count, sampler)
        if all(map(self.laws.is_discrete, range(box.dim))):
            points = points.unique(dim=0)
            known = torch.cat([self.data.X, self._pending])
            points = points[torch.cdist(points, known, p=math.inf).amin(1) > 1e-9]
        # A model that fits well sees no reason to vary the inputs that seem idle, so some points
        # are drawn blindly, and all of them once it fits exactly.
        exact = self.figures.variance + self.doubt <= EXACT * self.figures.floor
        blind = count if exact else int(BLIND_SHARE * count + sampler.uniform(1))
        scouts = blind_draws(self.laws, box, blind, sampler)
        pending = torch.cat([pending, scouts])
        points = torch.cat([pending, points])
        features = self.features(points)
        rows = greedy_rows(self.process, self.integral, features, len(pending), count - blind)
        return torch.cat([scouts, points[rows]])

    def marginals(self, X: Tensor, widening: float) -> Marginals:
        gp, local = self.process, self.laws.variables(X)
        latent, unit = gp.at(gp.basis(local)), gp.spectrum.offset
        mean, slope = gp.scaling.values(latent.mean)
        weight = self.laws.log_weight(X).exp()
        gain = weight * slope * math.sqrt(widening * gp.outputscale * unit)
        scale, ones = self.sign * math.exp(self.log_scale), torch.ones_like(mean)
        noise = (gp.nugget if self.data.fit_noise else 0.0) + float(self._noise_ratios.mean())
        nugget = gp.parameters.least_nugget(gp.spectrum) if self.data.fit_noise else gp.nugget
        return Marginals(
            local,
            latent.whitened / math.sqrt(unit),
            scale * weight * mean,
            scale * gain,
            gain.abs().clamp_min(TINY).log(),
            (latent.variance + nugget) / unit,
            nugget / unit * ones,
            noise / unit / widening * ones,
        )

    def prior_covariance(self, first: Tensor, second: Tensor) -> Tensor:
        gp = self.process
        return gp.spectrum.gram(gp.basis(first), gp.basis(second)) / gp.spectrum.offset

    def covariance_with_integral(self, local: Tensor, whitened: Tensor) -> Tensor:
        return self._covariance(self.integral, local, whitened)

    def covariance_with_part(self, box: Box, local: Tensor, whitened: Tensor) -> Tensor:
        return self._covariance(self._integral_over(box), local, whitened)

    def _covariance(self, integral: PolynomialIntegral, local: Tensor, whitened: Tensor) -> Tensor:
        gp, root = self.process, math.sqrt(self.process.spectrum.offset)
        prior = gp.spectrum.gram(gp.basis(local), integral.point)[:, 0] / root
        own = prior - whitened[:, : len(gp)] @ integral.latent.whitened[0].clone()
        return self.sign * integral.slope * math.sqrt(gp.outputscale) * own

    @property
    def linear_variance(self) -> Tensor:
        return self.integral.variance(self.process)

    def _integral_over(self, box: Box) -> PolynomialIntegral:
        return integral_of(self.process, self.laws.rules(box), self._nodes)

    def integral_over(self, corners: Tensor) -> Tensor:
        if corners.requires_grad:
            return linearised(
                lambda probe: self._moments(self._integral_over(Box(*probe))), corners
            )
        with torch.no_grad():
            if not ((corners[1] - corners[0]) / self.box.width).prod() < 1:
                return corners.new_tensor(self.figures[:2])
            return self._moments(self._integral_over(Box(*corners)))

    def value_weights(self, box: Box, scaled: Tensor, shift_is_uniform: bool) -> Tensor:
        integral = self.integral if box is self.box else self._integral_over(box)
        values = self.sign * self.observed(self.data)
        weights = quadrature_weights(self.process, integral, values, self.sign * scaled[0])
        # The variance follows the output scale, and so the targets' misfit.
        gp = self.process
        misfit = gp.coefficients / gp.scaling.values(gp.targets.values)[1]
        spread = values if gp.scaling.logarithmic else misfit
        spread = spread * (scaled[1] / (spread @ values)).nan_to_num(0.0, 0.0, 0.0)
        both = torch.stack([weights, self.sign * spread], 1)
        return both / self.laws.log_weight(self.data.X).exp().unsqueeze(1)
