"""One box of the partition."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic

import torch
from torch import Tensor
from typing_extensions import TypeVar

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.fit_problem import Fit
from torch_hbq.models.leaf import Leaf
from torch_hbq.models.leaf_model import Cut, LeafModel, Probe

__all__ = ["Model", "Node", "Probe"]

# Strategies get trees of `Leaf` models, so that is what a plain ``Node`` or ``Tree`` holds.
Model = TypeVar("Model", bound=LeafModel, default=Leaf)


@dataclass(eq=False)
class Node(Generic[Model]):
    """A box of the partition: a leaf, or a branch with a cut and two children.

    Attributes:
        box: The box, in the unit cube of the whole domain.
        data: The observations in it.
        model: The best model of the tree's own kind. A branch keeps the one that it had, as its
            prior; one that was too large to fit has none.
        cut: A branch's cut.
        children: A branch's parts below and above the cut.
        rival: Another family's model, if one beats ``model``.
        memories: What each `Learner` has found out about the box, whether or not its model won.
        searched_at: The number of points when kernels and warps were last compared, if ever.
        tested_at: The number of points when it was last fitted or judged.
        split_due: Whether a leaf is to be tried for a split.
        retry_at: The number of points before which no split is tried again.
        failures: How many attempts to split it or its ancestors have not paid.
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
    rival: Model | None = None
    memories: Mapping[object, Any] = field(default_factory=dict)
    searched_at: int | None = None
    tested_at: int = 0
    split_due: bool = False
    retry_at: int = 0
    failures: int = 0
    inflation: float = 1.0
    doubt: float = 0.0
    shift: float = 0.0
    probes: tuple[Probe, ...] = ()
    _prior: tuple[Tensor, Tensor] | None = field(default=None, repr=False)

    @property
    def own(self) -> Model:
        """`model`, of a node that must have one."""
        if self.model is None:
            raise RuntimeError("this node has not been fitted")
        return self.model

    @property
    def leaf(self) -> Model:
        """The model that gives the node's estimate, error bar and predictions."""
        return self.own if self.rival is None else self.rival

    @property
    def outclassed(self: Node[Leaf]) -> bool:
        """Whether a rival that rests on a fit of its own has taken the node."""
        return self.rival is not None and self.rival.fit is not self.own.fit

    @property
    def likeliest_fit(self: Node[Leaf]) -> Fit:
        """The fit that stands for the node in a split test."""
        return max(self.own.fit, self.leaf.fit, key=lambda fit: fit.log_likelihood)

    @property
    def names(self) -> str | None:
        """The kernel and the warp of `leaf`, in words."""
        return None if self.model is None else "{} under the warp {}".format(*self.leaf.names)

    @property
    def stale(self) -> bool:
        """Whether its box or its data have changed since it was fitted."""
        model = self.model
        return model is None or model.box is not self.box or len(model) != len(self.data)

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

    def leaves_with_priors(
        self, prior: Model | None = None
    ) -> Iterator[tuple[Node[Model], Model | None]]:
        """Each leaf below this node, with the model that its parent had."""
        if not self.children:
            yield self, prior
        for child in self.children:
            yield from child.leaves_with_priors(self.model)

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
