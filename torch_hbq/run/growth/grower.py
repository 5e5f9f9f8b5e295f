"""The update of a tree: one sequence of steps, whatever models its leaves have."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torch_hbq.coordinates.base import Coordinates
from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.observations import Observations
from torch_hbq.run.method import Method
from torch_hbq.strategies import Calibration, Context, Memo
from torch_hbq.tree import Node, Tree

__all__ = ["Grower", "calibrate"]


class Grower(ABC):
    """Keeps one tree in step with its data, and chooses its next points.

    Args:
        method: The strategies.
        coordinates: Those of the tree before any data.
        checks: The checks of its error bars.
        data: The first observations, which `update` has yet to be given.
    """

    def __init__(
        self,
        method: Method,
        coordinates: Coordinates,
        checks: Sequence[Calibration],
        data: Observations,
    ) -> None:
        root: Node[Any] = Node(Box.unit(data.X.shape[1], data.X.device), data)
        self.tree = Tree(root, method.recombination, coordinates=coordinates)
        self.method, self.checks, self.memo = method, checks, Memo()

    @property
    def concern(self) -> str | None:
        """Why the tree's estimate cannot be trusted yet, and what to do about it."""
        return self.tree.coordinates.concern

    def update(self, data: Observations) -> None:
        """Take in all observations so far."""
        data = replace(data, zero_log_scale=data.values.log_scale)
        self.tree.coordinates = self.tree.coordinates.refitted(data)
        changed = self.refit(data)
        self.restructure(changed)
        self.assess()

    @abstractmethod
    def refit(self, data: Observations) -> list[Node[Any]]:
        """Hand the observations down to the leaves. Returns those that got a new model."""

    @abstractmethod
    def restructure(self, changed: Sequence[Node[Any]]) -> None:
        """Split leaves, and take splits back."""

    def assess(self) -> None:
        """Check the leaves' error bars."""
        calibrate(self.tree, self.checks, self.memo)
        self.memo.age()

    @abstractmethod
    def propose(self, context: Context, pending: Tensor) -> Tensor:
        """The next ``q x d`` points, given ``p x d`` whose values are still to come."""


def calibrate(tree: Tree[Any], checks: Sequence[Calibration], memo: Memo) -> None:
    """Set each leaf's corrections to what the checks find."""
    for node in tree.leaves():
        node.inflation, node.doubt, node.shift, node.probes = 1.0, 0.0, 0.0, ()
    for check in checks:
        for doubt in check.review(tree, memo):
            node = doubt.node
            node.inflation *= doubt.inflation
            node.doubt += doubt.variance
            node.shift += doubt.shift
            node.probes += doubt.probes
