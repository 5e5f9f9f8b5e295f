"""The members that one rule serves in one leaf, as the columns of one right-hand side."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hbq.models.shared.rules import Rule

__all__ = ["CHUNK_ENTRIES", "Group", "Integrals", "LinearGroup", "Solution", "solved"]

TINY = torch.finfo(torch.float64).tiny
# Members are integrated in chunks of this many values at nodes, which bounds the memory.
CHUNK_ENTRIES = 2**22


class Solution(NamedTuple):
    """``m`` columns under one rule.

    Attributes:
        centre: Their ``m`` means.
        residuals: ``L^-1`` times the rest, ``n x m``.
        scale: The ``m`` most likely output scales.
        log_likelihood: ``m`` values, up to a constant that all rules share.
    """

    centre: Tensor
    residuals: Tensor
    scale: Tensor
    log_likelihood: Tensor

    def select(self, members: Tensor) -> Solution:
        """Some of the columns."""
        return Solution(*(each[..., members] for each in self))


def solved(rule: Rule, columns: Tensor, round_off: Tensor) -> Solution:
    """Condition on ``n x m`` columns, which have ``m`` sizes of round-off."""
    centre = columns.mean(0)
    residuals = rule.whiten(columns - centre)
    scale = residuals.square().mean(0).maximum(round_off.square()).clamp_min(TINY)
    log_likelihood = -len(columns) / 2 * scale.log() - rule.factor.diagonal().log().sum()
    return Solution(centre, residuals, scale, log_likelihood)


class Integrals(NamedTuple):
    """The integrals of ``m`` members over one leaf.

    Attributes:
        mean: ``m`` estimates.
        variance: Their calibrated variances.
        floor: The parts of those that are round-off.
    """

    mean: Tensor
    variance: Tensor
    floor: Tensor


class Group(ABC):
    """Each member has its own mean, output scale and calibration under a common rule.

    Attributes:
        rule: The rule.
        members: The ``m`` places of the members among all.
        solution: What the GP models of them.
        integrals: Their integrals.
        weights: The ``n x m`` or ``n x 1`` derivatives of the means in what the GP models.
    """

    integrals: Integrals
    weights: Tensor

    def __init__(self, rule: Rule, members: Tensor, solution: Solution) -> None:
        self.rule, self.members, self.solution = rule, members, solution

    @abstractmethod
    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """``q x m`` means and variances at ``q x d`` points, without the rule's density."""

    @abstractmethod
    def slopes(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives of the means and of the variances in the ``n x m`` values."""

    def errors(self) -> Tensor:
        """The ``n x m`` changes of the integrals as each point is left out."""
        coefficients = self.rule.unwhiten(self.solution.residuals)
        return self.weights * coefficients / self.rule.precision.diagonal()[:, None]

    def _latent(self, X: Tensor) -> tuple[Tensor, Tensor]:
        (whitened, variance), own = self.rule.at(X), self.solution
        return own.centre + whitened @ own.residuals, variance.outer(own.scale)

    def _scale_slopes(self) -> Tensor:
        """The ``n x m`` derivatives of the logarithms of the output scales."""
        coefficients = self.rule.unwhiten(self.solution.residuals)
        return 2 * (coefficients - coefficients.mean(0)) / (len(coefficients) * self.solution.scale)

    def _calibrated(self, mean: Tensor, weights: Tensor, solution: Solution) -> Integrals:
        """Hold the GP's variances to what leaving points out does to each member's integral."""
        rule, coefficients = self.rule, self.rule.unwhiten(solution.residuals)
        spreads, squares = 1 / rule.precision.diagonal(), rule.weights.square()
        expected = solution.scale * (spreads @ weights.square())
        found = (spreads.square() @ (weights * coefficients).square()).maximum(expected)
        # The share of those changes that the GP expects to remain as an error, with all points in.
        remaining = rule.variance / (spreads @ squares).clamp_min(TINY)
        least = rule.least_share**2 * rule.left_out(weights, coefficients)
        floor = (
            rule.floor * solution.scale * weights.square().sum(0) / squares.sum().clamp_min(TINY)
        )
        return Integrals(mean, (rule.flattery * remaining * found).maximum(least), floor)


class LinearGroup(Group):
    """The GP models the values, so that one set of weights integrates all members."""

    def __init__(self, rule: Rule, members: Tensor, solution: Solution) -> None:
        super().__init__(rule, members, solution)
        mean = rule.mass * solution.centre + rule.weights @ rule.factor @ solution.residuals
        self.weights = (rule.weights + (rule.mass - rule.weights.sum()) / len(rule.weights))[
            :, None
        ]
        self.integrals = self._calibrated(mean, rule.weights[:, None], solution)

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self._latent(X)

    def slopes(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return self.weights.expand_as(values), self.integrals.variance * self._scale_slopes()
