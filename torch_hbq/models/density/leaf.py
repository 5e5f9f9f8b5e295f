"""The model of a log density in one box of the tree."""

from __future__ import annotations

import math
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self, cast

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.observations import Observations
from torch_hbq.coordinates.posterior.normal_scores import NormalScores
from torch_hbq.kernels import ProductKernel
from torch_hbq.models.density.acquisition import choose
from torch_hbq.models.density.kernel import ResidualKernel
from torch_hbq.models.density.parts import Parts
from torch_hbq.models.density.rule import CHUNK, MOST_KEPT, Rule
from torch_hbq.models.gp import LeafGP
from torch_hbq.models.leaf_model import Figures, LeafModel, Marginals
from torch_hbq.support.sampling import Sampler

__all__ = ["DensityLeaf", "Progress"]

# A rule on nodes that were chosen for the purpose keeps about this share of the variance that its
# forecast errors would give a plain average.
FORECAST_SHARE = 0.3
# The forecasts that count: the latest, as a share of the GP's points, and at least this many.
RECENT, LEAST_RECENT = 0.25, 10
# Pending points beyond this many are ignored when choosing new ones, to bound the cost.
MOST_PENDING = 512


@dataclass(frozen=True, eq=False)
class Progress:
    """What one fit of a box hands on to the next.

    Attributes:
        sketch: Whether the frame is only that of a climb.
        tuned_at: How many points the GP had when its hyperparameters were last fitted.
        framed_at: How many it had when other frames were last tried.
        forecasts: ``k x 2`` errors that earlier fits made on points that they had not seen, over
            their typical standard deviations; and the log densities there, relative to the top.
    """

    sketch: bool
    tuned_at: int
    framed_at: int
    forecasts: Tensor


class DensityLeaf(LeafModel):
    """A surrogate of the log density, with its integral over a box.

    Attributes:
        scores: The map between the unit cube and the normal scores.
        rule: The integral, which holds the surrogate.
        rows: Those of the ``n`` observations that the GP is conditioned on.
        progress: The state of the fit.
    """

    def __init__(
        self,
        box: Box,
        data: Observations,
        scores: NormalScores,
        rule: Rule,
        rows: Tensor,
        progress: Progress,
    ) -> None:
        super().__init__(box, data)
        self.scores, self.rule, self.rows, self.progress = scores, rule, rows, progress
        self.surrogate, self._pending = rule.surrogate, data.X[:0]

    @property
    def names(self) -> tuple[str, str]:
        return ResidualKernel.name, "CurvedFrame" if self.surrogate.frame.drivers else "Frame"

    @cached_property
    def figures(self) -> Figures:
        found = bool(self.data.values.log.isfinite().any())
        mass = math.exp(min(self.surrogate.top + self.rule.log_mass, 200)) if found else 0.0
        lost = self.data.relative_round_off**2
        variance = self.rule.model_variance + self.rule.rule_variance + lost
        return Figures(mass, mass**2 * variance, mass**2 * (self.rule.round_off + lost))

    @property
    def round_off(self) -> float:
        return self.figures.floor

    @property
    def rule_variance(self) -> float:
        return self.figures.mean**2 * self.rule.rule_variance

    @cached_property
    def doubt(self) -> float:
        """What the linearised variance leaves out.

        One term is the gap between the exponential of the GP's mean and the mean of its
        exponential. The other comes from the errors of forecasts, which rest on no assumption.
        """
        variance = (self.rule.point_variance / 2) ** 2
        count = max(LEAST_RECENT, int(RECENT * len(self.rows)))
        errors, heights = self.progress.forecasts[-count:].unbind(1)
        if len(errors):
            # The points follow about the square root of the density, which gives their weights.
            weighted = (heights.clamp_max(0) / 2).softmax(0) * errors
            variance += FORECAST_SHARE * self.rule.point_variance * float(weighted.square().sum())
        return variance * self.figures.mean**2

    @cached_property
    def gp(self) -> LeafGP:
        surrogate = self.surrogate
        kernel = cast(ProductKernel, ResidualKernel(surrogate.hyperparameters))
        return LeafGP(
            surrogate.u, surrogate.targets, kernel, outputscale=1.0, noise_ratio=surrogate.noise
        )

    def expecting(self, X: Tensor) -> Self:
        leaf = copy(self)
        leaf._pending = torch.cat([self._pending, X])
        return leaf

    def propose(self, count: int, sampler: Sampler) -> Tensor:
        rule, pending = self.rule, self.scores.from_unit(self._pending[-MOST_PENDING:])
        inside = partial(self.scores.within, self.box)
        if len(pending) or 8 * count > len(rule.weights):  # its nodes may have been taken
            rule = Rule.of(self.surrogate, inside, rule.proposal, MOST_KEPT, sampler)
        return self.scores.to_unit(choose(rule, inside, pending, count, sampler))

    def marginals(self, X: Tensor, widening: float) -> Marginals:
        surrogate, z = self.surrogate, self.scores.from_unit(X)
        u, log_slope = surrogate.frame.from_scores(z)
        at = surrogate.at(u, z)
        log = at.log_density + surrogate.top + log_slope - self.scores.log_volume(z)
        gain = math.sqrt(widening) * at.slope
        nugget = 1e-13 * surrogate.hyperparameters.variance(u)
        noise = torch.full_like(log, surrogate.new_noise / widening)
        mean, variance = log + self.log_scale, at.variance + nugget
        return Marginals(u, at.whitened, mean, gain, log + gain.log(), variance, nugget, noise)

    def prior_covariance(self, first: Tensor, second: Tensor) -> Tensor:
        return self.surrogate.hyperparameters.covariance(first, second)

    def covariance_with_integral(self, local: Tensor, whitened: Tensor) -> Tensor:
        rule = self.rule
        prior = rule.embedding(local, rule.slopes.clone())
        known = whitened[:, : len(self.rows)] @ rule.whitened.clone()
        return self.figures.mean * (prior - known)

    @property
    def linear_variance(self) -> Tensor:
        return self.data.X.new_tensor(self.figures.mean**2 * self.rule.gp_variance)

    @cached_property
    def _parts(self) -> Parts:
        return Parts(self.rule, self.scores, self.box)

    def integral_over(self, corners: Tensor) -> Tensor:
        box, (mean, variance, _) = Box(*corners.detach()), self.figures
        with torch.no_grad():
            whole = bool(
                (box.lower <= self.box.lower).all() and (box.upper >= self.box.upper).all()
            )
            share, relative = (1.0, variance / (mean**2 or 1)) if whole else self._parts.share(box)
            slopes = self._parts.face_densities(box) if corners.requires_grad else 0.0
        part = mean * (share + (slopes * (corners - corners.detach())).sum())
        return torch.stack([part, relative * part.square()])

    def value_weights(self, box: Box, scaled: Tensor, shift_is_uniform: bool) -> Tensor:
        z, weights = self.scores.from_unit(self.data.X[self.rows]), self.data.X.new_zeros(len(self))
        if scaled[0] > 0:
            weights[self.rows] = self._parts.averaging_weights(box, z)
        return weights.outer(scaled)

    def normal_form(self, y: Tensor) -> tuple[Tensor, Tensor]:
        z = self.surrogate.frame.to_scores(y)
        pairs = zip(y.split(CHUNK), z.split(CHUNK), strict=True)
        heights = torch.cat([self.surrogate.at(*pair).log_density for pair in pairs])
        heights = (heights + y.square().sum(1) / 2).where(
            self.scores.within(self.box, z), -math.inf
        )
        return self.scores.to_unit(z).clamp(self.box.lower, self.box.upper), heights
