"""The partition of the domain, and the recombination of its leaves' integrals."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Generic

import torch
from torch import Tensor
from typing_extensions import TypeVar

from torch_hbq.coordinates.base import Coordinates
from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.family import Cut, LeafModel
from torch_hbq.models.leaf import Leaf
from torch_hbq.recombination import IndependentSum, Recombination

__all__ = ["Claim", "Cut", "Node", "Probe", "Tree"]


# Strategies get trees of `Leaf` models, so that is what a plain ``Node`` or ``Tree`` holds.
Model = TypeVar("Model", bound=LeafModel, default=Leaf)


@dataclass(frozen=True, eq=False)
class Probe:
    """A point (``d``) whose value would remove ``gain`` of a leaf's doubt."""

    point: Tensor
    gain: float


@dataclass(frozen=True)
class Claim:
    """An estimate that a tree gave at ``size`` points, in units of ``exp(log_scale)``."""

    size: int
    log_scale: float
    mean: float
    std: float


@dataclass(eq=False)
class Node(Generic[Model]):
    """A box of the partition: a leaf, or a branch with a cut and two children.

    Attributes:
        box: The box, in the unit cube of the whole domain.
        data: The observations in it.
        model: A leaf's model. A branch keeps the one that it had, as its prior; one that was
            too large to fit has none.
        cut: A branch's cut.
        children: A branch's parts below and above the cut.
        searched_at: The number of points when kernels and warps were last compared.
        tested_at: The number of points when a split was last tried; 0 asks for a new try.
        retry_at: The number of points before which none is tried again.
        inflation: By what factor calibration scales the variance of a leaf's integral.
        doubt: The variance of what that GP cannot see, in the tree's units.
        shift: What calibration adds to its estimate, in the same units.
        probes: Points that would settle its doubt.
    """

    box: Box
    data: Observations
    model: Model | None = None
    cut: Cut | None = None
    children: tuple[Node[Model], ...] = ()
    searched_at: int = 0
    tested_at: int = 0
    retry_at: int = 0
    inflation: float = 1.0
    doubt: float = 0.0
    shift: float = 0.0
    probes: tuple[Probe, ...] = ()
    _prior: tuple[Tensor, Tensor] | None = field(default=None, repr=False)

    @property
    def leaf(self) -> Model:
        """The model, of a node that must have one."""
        if self.model is None:
            raise RuntimeError("this node has not been fitted")
        return self.model

    @property
    def widening(self) -> float:
        """The factor on a leaf's other variances: a sharper integral does not sharpen its GP."""
        return max(self.inflation, 1.0)

    def walk(self) -> Iterator[Node[Model]]:
        """This node and all below it, parents first."""
        yield self
        for child in self.children:
            yield from child.walk()

    def leaves(self) -> list[Node[Model]]:
        """The leaves below this node, from low to high."""
        return [node for node in self.walk() if not node.children]

    def touching(self, axis: int, side: int) -> list[Node[Model]]:
        """The leaves on this node's lower (0) or upper (1) face across ``axis``."""
        if self.cut is None:
            return [self]
        children = [self.children[side]] if self.cut.axis == axis else self.children
        return [leaf for child in children for leaf in child.touching(axis, side)]

    def branch(self, cut: Cut | None, children: tuple[Node[Model], ...]) -> None:
        """Give the node another cut and other children, or none."""
        self.cut, self.children, self._prior = cut, children, None

    def copy(self) -> Node[Model]:
        """A subtree of its own that shares the models, which never change."""
        return replace(self, children=tuple(child.copy() for child in self.children))

    def prior(self) -> tuple[Tensor, Tensor] | None:
        """The mean and covariance of the children's integrals under a branch's own model."""
        if self._prior is None and isinstance(self.model, Leaf) and self.model.warp.linear:
            lower = torch.stack([child.box.lower for child in self.children])
            upper = torch.stack([child.box.upper for child in self.children])
            self._prior = self.model.prior_of_parts(Box(lower, upper))
        return self._prior

    def route(self, X: Tensor, index: Tensor | None = None) -> Iterator[tuple[Node[Model], Tensor]]:
        """Each leaf that holds any of ``n x d`` points, with their indices.

        A point on a cut goes to the lower side, and one outside the box to the nearest leaf.
        """
        index = torch.arange(len(X), device=X.device) if index is None else index
        if not len(index):
            return
        if self.cut is None:
            yield self, index
            return
        below = X[index, self.cut.axis] <= self.cut.position
        for child, part in zip(self.children, (below, ~below), strict=True):
            yield from child.route(X, index[part])


@dataclass(eq=False)
class Tree(Generic[Model]):
    """The partition of the unit cube. Its integrals are in units of ``exp(log_scale)``.

    Attributes:
        root: The node of the whole cube.
        recombination: How a branch combines its children.
        claims: Its latest estimates, kept by a calibration that wants them.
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
            node.model = node.leaf.expecting(pending[index])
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
