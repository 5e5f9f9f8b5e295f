"""The partition of the domain, and the recombination of its leaves' integrals."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Generic

import torch
from torch import Tensor

from torch_hbq.coordinates.base import Coordinates
from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.leaf_model import LeafModel
from torch_hbq.recombination import IndependentSum, Recombination
from torch_hbq.tree.node import Model, Node

__all__ = ["Claim", "Tree"]


@dataclass(frozen=True)
class Claim:
    """An estimate that a tree gave at ``size`` points, in units of ``exp(log_scale)``."""

    size: int
    log_scale: float
    mean: float
    std: float


@dataclass(eq=False)
class Tree(Generic[Model]):
    """The partition of the unit cube. Its integrals are in units of ``exp(log_scale)``.

    Attributes:
        root: The node of the whole cube.
        recombination: How a branch combines its children.
        claims: Its estimates so far, for checks of the history.
        coordinates: Those in which its models work.
    """

    root: Node[Model]
    recombination: Recombination
    claims: tuple[Claim, ...] = ()
    coordinates: Coordinates = field(default_factory=Coordinates)

    @property
    def data(self) -> Observations:
        """All observations."""
        return self.root.data

    @property
    def log_scale(self) -> float:
        """The logarithm of the largest magnitude seen."""
        return self.data.values.log_scale

    def leaves(self) -> list[Node[Model]]:
        """The leaves, in the order that `leaf_estimates` and `recombine` use."""
        return self.root.leaves()

    def neighbours(self) -> Iterator[tuple[Node[Model], Node[Model], int]]:
        """All pairs of leaves that share a face: the lower one, the upper one, and the axis."""
        limits = {n: (n.box.lower.tolist(), n.box.upper.tolist()) for n in self.leaves()}
        for node in self.root.walk():
            if node.cut is None:
                continue
            axis, (below, above) = node.cut.axis, node.children
            for low, high in product(below.touching(axis, 1), above.touching(axis, 0)):
                spans = enumerate(zip(*limits[low], *limits[high], strict=True))
                if all(j == axis or max(a, c) < min(b, d) for j, (a, b, c, d) in spans):
                    yield low, high, axis

    def copy(self) -> Tree[Model]:
        """A snapshot that later growth leaves alone."""
        return replace(self, root=self.root.copy())

    def expecting(self, pending: Tensor) -> Tree[Model]:
        """The tree as if ``p x d`` pending points had returned what it predicts."""
        if not len(pending):
            return self
        tree = self.copy()
        for node, index in tree.root.route(pending):
            node.model = node.own.expecting(pending[index])
            node.rival = None if node.rival is None else node.rival.expecting(pending[index])
        return tree

    def factor(self, leaf: LeafModel) -> float:
        """What turns a leaf's units into the tree's."""
        return math.exp(min(leaf.log_scale - self.log_scale, 0.0))

    def variance(self, node: Node[Model]) -> Tensor:
        """The calibrated variance of a leaf's integral."""
        return node.box.lower.new_tensor(self.figures(node)[1])

    def figures(self, node: Node[Model]) -> tuple[float, float]:
        """The calibrated mean and variance of a leaf's integral, on the host."""
        factor, (mean, variance, _) = self.factor(node.leaf), node.leaf.figures
        return factor * mean + node.shift, factor**2 * node.inflation * variance + node.doubt

    def leaf_estimates(self) -> tuple[Tensor, Tensor]:
        """The means and the variances of the ``k`` leaves' integrals."""
        table = self.root.box.lower.new_tensor([self.figures(node) for node in self.leaves()])
        return table[:, 0], table[:, 1]

    def floor(self) -> float:
        """The part of the integral's variance that is round-off."""
        return sum(self.factor(n.leaf) ** 2 * n.inflation * n.leaf.round_off for n in self.leaves())

    def recombine(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """The integral's mean and variance (``...``), from the leaves' (``... x k``)."""
        means, variances = torch.broadcast_tensors(means, variances)
        estimates = zip(means.unbind(-1), variances.unbind(-1), strict=True)

        def combine(node: Node[Model]) -> tuple[Tensor, Tensor]:
            if not node.children:
                return next(estimates)
            parts = [combine(child) for child in node.children]
            mean, variance = (torch.stack(column, -1) for column in zip(*parts, strict=True))
            if not self.recombination.uses_prior:
                return self.recombination.forward(mean, variance, None)
            prior = node.prior()
            if prior is None:  # a warped parent has no Gaussian prior for its children
                return IndependentSum().forward(mean, variance)
            factor = self.factor(node.leaf)
            return self.recombination.forward(
                mean, variance, factor**2 * prior[1], factor * prior[0]
            )

        return combine(self.root)

    def estimate(self) -> tuple[Tensor, Tensor]:
        """The mean and variance of the integral over the unit cube."""
        means, variances = self.leaf_estimates()
        if type(self.recombination) is IndependentSum:  # whatever the tree's shape
            return means.sum(), variances.sum()
        return self.recombine(means, variances)
