"""Calibration: checks of the leaves' error bars against evidence that their GPs do not use."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

from torch_hbq.models.leaf import Leaf
from torch_hbq.tree import Node, Probe, Tree

__all__ = ["Calibration", "Doubt", "LeaveOneOut", "Memo"]

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Doubt:
    """A correction to the integral of one leaf.

    Attributes:
        node: The leaf.
        inflation: A factor on its GP's variance.
        variance: The variance of an error that the GP cannot see, in the tree's units.
        shift: A change of the estimate, in the same units.
        probes: Points whose values would remove some of ``variance``.
    """

    node: Node
    inflation: float = 1.0
    variance: float = 0.0
    shift: float = 0.0
    probes: tuple[Probe, ...] = ()


class Memo:
    """Remembers results from one update of a tree to the next, since most leaves do not change."""

    def __init__(self) -> None:
        self._old: dict[Hashable, Any] = {}
        self._new: dict[Hashable, Any] = {}

    def __call__(self, compute: Callable[..., T], *arguments: Hashable) -> T:
        """``compute(*arguments)``, unless it is known."""
        key = (compute, *arguments)
        if key not in self._new:
            self._new[key] = self._old[key] if key in self._old else compute(*arguments)
        result: T = self._new[key]
        return result

    def age(self) -> None:
        """Forget what has not been asked for since the last call."""
        self._old, self._new = self._new, {}


class Calibration(ABC):
    """Reviews a tree after each update."""

    @abstractmethod
    def review(self, tree: Tree, memo: Memo) -> list[Doubt]:
        """Any number of corrections. Inflations of one leaf multiply, and the rest add."""


@dataclass(frozen=True)
class LeaveOneOut(Calibration):
    """Widens a leaf's error bar if it predicts poorly the points on which its integral rests.

    The output scale makes the errors right on average over all points. This takes the average
    with the squared quadrature weights instead, and allows for the few points that it rests on.
    """

    def review(self, tree: Tree, memo: Memo) -> list[Doubt]:
        return [Doubt(node, memo(_inflation, node.leaf)) for node in tree.leaves()]


def _inflation(leaf: Leaf) -> float:
    errors, variances = leaf.leave_one_out
    weights = leaf.weights.square()
    ratio = float((weights * errors.square()).sum() / (weights * variances).sum())
    return max(1.0, ratio)
