"""Calibration: checks of the leaves' error bars against evidence that their GPs do not use."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from torch_hbq.models.leaf import Leaf
from torch_hbq.models.radial import radial_models
from torch_hbq.support.validation import check_number
from torch_hbq.tree import Node, Probe, Tree

__all__ = ["Calibration", "Doubt", "LeaveOneOut", "Memo", "RadialEstimate", "UnseenPeak"]

T = TypeVar("T")
Key = TypeVar("Key", bound=Hashable)

# Hyperparameters that were fitted to few points flatter them. Each is charged this many.
FEW_POINTS = 5.0


@dataclass(frozen=True, eq=False)
class Doubt:
    """A correction to the integral of one leaf.

    Attributes:
        node: The leaf.
        inflation: A factor on the variance that its GP gives the integral.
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

    def each(
        self, compute: Callable[[Sequence[Key]], Sequence[T]], items: Sequence[Key]
    ) -> list[T]:
        """``compute(items)``, for a function that answers each item on its own.

        It is called once, with the items whose answers are not known.
        """
        keys = [(compute, item) for item in items]
        self._new.update((key, self._old[key]) for key in keys if key in self._old)
        if missing := [key for key in keys if key not in self._new]:
            self._new.update(zip(missing, compute([item for _, item in missing]), strict=True))
        return [self._new[key] for key in keys]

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
    weights = leaf.integral.weights.square()
    ratio = float((weights * errors.square()).sum() / (weights * variances).sum())
    return max(1.0, ratio) * _few_points(leaf)


def _few_points(leaf: Leaf) -> float:
    return 1 + FEW_POINTS * leaf.fit.num_parameters / max(len(leaf) - 1, 1)


@dataclass(frozen=True)
class RadialEstimate(Calibration):
    """Takes the integral of a rough leaf from a GP that favours no direction, if that does better.

    It must predict the leaf's values better, each from the others. Those errors, times the points'
    quadrature weights, then give the variance. List it after `LeaveOneOut`, which it overrules.
    """

    def review(self, tree: Tree, memo: Memo) -> list[Doubt]:
        nodes, doubts = tree.leaves(), []
        for node, radial in zip(nodes, radial_models([n.leaf for n in nodes]), strict=True):
            if radial is not None:
                leaf, (mean, own, floor) = node.leaf, node.leaf.figures
                variance = leaf.volume**2 * radial.variance * _few_points(leaf) + floor
                shift = tree.factor(leaf) * (leaf.sign * leaf.volume * radial.mean - mean)
                doubts.append(Doubt(node, variance / (node.inflation * own), shift=shift))
        return doubts


@dataclass(frozen=True)
class UnseenPeak(Calibration):
    """Doubts all of a warped leaf's integral while its surrogate peaks far above its values.

    The inverse warp magnifies an extrapolation beyond what the linearised variance shows. One
    evaluation at the peak settles the matter.

    Attributes:
        ratio: By what factor the peak may exceed the largest value.
    """

    ratio: float = 5.0

    def __post_init__(self) -> None:
        check_number("ratio", self.ratio, above=1)

    def review(self, tree: Tree, memo: Memo) -> list[Doubt]:
        doubts = []
        for node in tree.leaves():
            leaf, peak = node.leaf, node.leaf.integral.peak
            if peak is not None and float(leaf.integral.height) > self.ratio:
                variance = (tree.factor(leaf) * leaf.figures.mean) ** 2
                point = leaf.box.from_unit(peak.unsqueeze(0))[0]
                probe = Probe(point, variance + tree.figures(node)[1])  # it comes first
                doubts.append(Doubt(node, variance=variance, probes=(probe,)))
        return doubts
