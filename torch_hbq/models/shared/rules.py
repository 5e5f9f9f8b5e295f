"""A fitted GP without its own values: linear maps that apply to any values at its points."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_hbq.coordinates.marginals import AxisLaws
from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.families import Region
from torch_hbq.models.fit_problem import Effort
from torch_hbq.models.fitting import fit
from torch_hbq.models.leaf import Leaf, leaves_of
from torch_hbq.models.leaf_model import LeafModel, Setting
from torch_hbq.models.polynomial.fitter import fit_region
from torch_hbq.models.polynomial.leaf import POINTS_PER_AXIS, PolynomialLeaf
from torch_hbq.models.process import CANCELLATION
from torch_hbq.models.sample import Sample
from torch_hbq.warps import Identity

__all__ = ["Rule", "rule_of"]

# Hyperparameters that were fitted to few points flatter them. Each is charged this many.
POINTS_PER_PARAMETER = 5.0
# A standard deviation is at least a share of the root sum of squares of the changes that leaving
# out each point would make. Good nodes cancel most of those for an entire function. A kernel that
# allows for less smoothness may be a compromise, and too smooth for some members.
SMOOTH_SHARE, ROUGH_SHARE = 0.25, 1.0


class Rule(ABC):
    """The linear algebra of a leaf's GP. Variances are in units of the output scale.

    Attributes:
        leaf: The leaf, which has no warp.
        factor: The ``n x n`` Cholesky factor ``L`` of its points' correlations.
        weights: The ``n`` weights of its integral, for values whose mean was taken off.
        mass: The integral of 1.
        variance: That of the integral.
        floor: The part of it which is round-off.
        flattery: A factor on it, for having fitted the hyperparameters.
        least_share: The least standard deviation, over the root of `left_out`.
        laws: The distribution that it integrates against. None is uniform on the cube.
    """

    leaf: LeafModel
    factor: Tensor
    weights: Tensor
    mass: float
    variance: float
    floor: float
    flattery: float
    least_share: float = SMOOTH_SHARE
    laws: AxisLaws | None = None

    @abstractmethod
    def at(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """``q x n`` whitened correlations of ``q x d`` points with the data, and variances."""

    @abstractmethod
    def refitted(self, samples: Sequence[tuple[Observations, Any]], setting: Setting) -> list[Rule]:
        """The rules of the same family that best suit other values at the same points.

        Args:
            samples: The values, each with an earlier leaf whose hyperparameters to keep, or None.
            setting: The run.
        """

    def density(self, X: Tensor) -> Tensor:
        """The ``q`` factors by which a tree's values at ``q x d`` points exceed what it models."""
        return X.new_ones(len(X)) if self.laws is None else self.laws.log_weight(X).exp()

    def whiten(self, columns: Tensor) -> Tensor:
        """``L^-1`` times ``n x m`` columns."""
        return torch.linalg.solve_triangular(self.factor, columns, upper=False)

    def unwhiten(self, columns: Tensor) -> Tensor:
        """``L^-T`` times ``n x m`` columns."""
        return torch.linalg.solve_triangular(self.factor.mT, columns, upper=True)

    @cached_property
    def precision(self) -> Tensor:
        """The ``n x n`` inverse of the correlations."""
        return torch.cholesky_inverse(self.factor)

    def left_out(self, weights: Tensor, coefficients: Tensor) -> Tensor:
        """The squared changes of ``m`` integrals as each point is left out, summed.

        Args:
            weights: The ``n x m`` or ``n x 1`` derivatives of the integrals in the values.
            coefficients: The precision times the ``n x m`` values.
        """
        return (weights * coefficients / self.precision.diagonal()[:, None]).square().sum(0)


class KernelRule(Rule):
    """That of one of the method's kernels, or of a radial one."""

    leaf: Leaf

    def __init__(self, leaf: Leaf) -> None:
        self.leaf, self.mass = leaf, leaf.volume
        self.factor, self.weights = leaf.single.factor[0], leaf.volume * leaf.integral.weights
        moments = leaf.volume**2 / leaf.outputscale * leaf.integral.moments
        _, self.variance, self.floor = moments.tolist()
        self.flattery = 1 + POINTS_PER_PARAMETER * leaf.fit.num_parameters / max(len(leaf) - 1, 1)
        if not all(kernel.entire for kernel in leaf.fit.hypothesis.kernels):
            self.least_share = ROUGH_SHARE

    def at(self, X: Tensor) -> tuple[Tensor, Tensor]:
        found = self.leaf.single.at(self.leaf.box.to_unit(X)[None])
        return found.whitened[0], found.unexplained[0]

    def refitted(self, samples: Sequence[tuple[Observations, Any]], setting: Setting) -> list[Rule]:
        own, box = self.leaf.fit.problem, self.leaf.box
        problems = [
            replace(
                own,
                sample=Sample(box, data, [Identity()], own.sample.constant_mean),
                starts=() if earlier is None else (earlier.fit.hypothesis,),
                effort=Effort.SEARCH if earlier is None else Effort.KEEP,
            )
            for data, earlier in samples
        ]
        return [KernelRule(leaf) for leaf in leaves_of(fit(problems))]

    def left_out(self, weights: Tensor, coefficients: Tensor) -> Tensor:
        # Under a product kernel, points that share a coordinate stand in for each other, so they
        # leave together. The axis on which that matters most counts.
        total = super().left_out(weights, coefficients)
        for same in self._slices:
            shares, _ = torch.linalg.solve_ex(self.precision * same, weights)
            changes = (same @ (shares * coefficients)).square() / same.sum(1, keepdim=True)
            total = total.fmax(changes.sum(0))
        return total

    @cached_property
    def _slices(self) -> list[Tensor]:
        """For each axis on which coordinates repeat, ``n x n`` ones on the pairs that share one."""
        X = self.leaf.process.X
        repeats = (X.sort(0).values.diff(dim=0) == 0).any(0).tolist()
        return [(x[:, None] == x).double() for x, flag in zip(X.T, repeats, strict=True) if flag]


class PolynomialRule(Rule):
    """That of the polynomials which are orthonormal under the inputs' laws."""

    leaf: PolynomialLeaf

    def __init__(self, leaf: PolynomialLeaf) -> None:
        gp, latent = leaf.process, leaf.integral.latent
        self.leaf, self.laws, self.factor = leaf, leaf.laws, gp.factor
        self.mass = float(leaf.rules.weights.sum(0).prod())
        self.weights = self.mass * gp.weights(latent)[0]
        prior = float(gp.spectrum.variances(leaf.integral.point))
        least = gp.parameters.least_nugget(gp.spectrum) * float(self.weights.square().sum())
        self.floor = self.mass**2 * CANCELLATION * prior + least
        variance = self.mass**2 * float(latent.variance + gp.centring_variance(latent))
        self.variance = max(variance, self.floor)
        self.flattery = 1 + POINTS_PER_AXIS * leaf.box.dim / len(leaf)

    def at(self, X: Tensor) -> tuple[Tensor, Tensor]:
        found = self.leaf.process.at(self.leaf.features(X))
        return found.whitened, found.variance + self.leaf.process.nugget

    def refitted(self, samples: Sequence[tuple[Observations, Any]], setting: Setting) -> list[Rule]:
        leaf = self.leaf
        regions: list[Region[Any]] = [
            Region(leaf.box, data, leaf.reach, earlier, 0.0, setting) for data, earlier in samples
        ]
        return [PolynomialRule(fit_region(region, logarithms=False)) for region in regions]


def rule_of(leaf: LeafModel) -> Rule:
    """The rule of a leaf that has no warp."""
    assert not leaf.errs_with_values
    if isinstance(leaf, PolynomialLeaf):
        return PolynomialRule(leaf)
    assert isinstance(leaf, Leaf)
    return KernelRule(leaf)
