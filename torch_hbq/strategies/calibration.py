"""The interface of error checks, which test error bars on evidence that the models do not use."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeVar

from torch_hbq.tree import Node, Probe, Tree

__all__ = ["Calibration", "Doubt", "Memo", "Source"]

Source = Literal["models", "history", "corrections"]
T = TypeVar("T")
Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True, eq=False)
class Doubt:
    """A correction to the integral of one leaf.

    Attributes:
        node: The leaf.
        inflation: A factor on the variance that its GP gives the integral.
        variance: The variance of an error that the GP cannot see, in the tree's units.
        shift: A change of the estimate, in the same units.
        probes: Points whose values would remove some of ``variance``.
        reason: Why, in words, for the trace.
    """

    node: Node
    inflation: float = 1.0
    variance: float = 0.0
    shift: float = 0.0
    probes: tuple[Probe, ...] = ()
    reason: str = ""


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

    def aged(self) -> Memo:
        """The memo for the next update, which knows only what this one was asked for."""
        memo = Memo()
        memo._old = self._new
        return memo


class Calibration(ABC):
    """An error check, which reviews a tree after each update.

    Attributes:
        reads: What it needs. All checks of the ``"models"`` or of the ``"history"`` see the tree
            before any correction, so their order does not matter. Those that read ``"corrections"``
            follow in the method's order, and see what the others have found.
    """

    reads: ClassVar[Source] = "corrections"

    @abstractmethod
    def review(self, tree: Tree, memo: Memo) -> list[Doubt]:
        """Any number of corrections. Inflations of one leaf multiply, and the rest add."""
