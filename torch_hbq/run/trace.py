"""The decisions of a run, as the loop notes them and as the user reads them."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts import Chart
from torch_hbq.tree import Cut, Node

__all__ = ["Decision", "Event", "Kind", "announce"]

Kind = Literal["split", "refusal", "move", "merge", "model", "widening", "points"]

LOGGER = logging.getLogger("torch_hbq")


@dataclass(frozen=True, eq=False)
class Event:
    """One decision of a run.

    Attributes:
        kind: What was decided: a ``"split"``, the ``"refusal"`` of one, the ``"move"`` of a cut, a
            ``"merge"``, another ``"model"``, the ``"widening"`` of the error bar, or another way
            to choose ``"points"``.
        reason: Why, in words.
        numbers: What it rests on, by name. A cut adds its ``axis`` and its ``position``, a split
            test its ``margin`` and the ``gain`` in log likelihood, and a widening its
            ``variance_factor``.
        num_evaluations: How many evaluations were known.
        lower: The ``d`` lower limits of the box concerned, in the user's units.
        upper: Its ``d`` upper limits.
        tree: ``"kernels"``, or the family in whose own tree it happened.
        output: The integrand that it belongs to, if there are several.
    """

    kind: Kind
    reason: str
    numbers: Mapping[str, float]
    num_evaluations: int
    lower: Tensor
    upper: Tensor
    tree: str
    output: int

    def __str__(self) -> str:
        sides = zip(self.lower.tolist(), self.upper.tolist(), strict=True)
        box = " x ".join(f"[{lower:.4g}, {upper:.4g}]" for lower, upper in sides)
        numbers = ", ".join(f"{name} {value:.4g}" for name, value in self.numbers.items())
        tree = "" if self.tree == "kernels" else f" of the {self.tree} tree"
        text = f"{self.num_evaluations} evaluations, {self.kind} in {box}{tree}: {self.reason}"
        return f"{text} ({numbers})" if numbers else text


@dataclass(frozen=True, eq=False)
class Decision:
    """An `Event` in the unit cube. Mapping it to the user's units can wait until it is read."""

    kind: Kind
    reason: str
    box: Box
    cut: Cut | None = None
    numbers: Mapping[str, float] = field(default_factory=dict)
    num_evaluations: int = 0
    tree: str = ""

    @classmethod
    def at(cls, node: Node[Any], kind: Kind, reason: str, **numbers: float) -> Decision:
        """A decision about a node, with the cut that it has now."""
        return cls(kind, reason, node.box, node.cut, numbers)

    def event(self, chart: Chart, output: int = 0) -> Event:
        """The same in the user's units."""
        corners = torch.stack([self.box.lower, self.box.upper])
        numbers = {name: float(value) for name, value in self.numbers.items()}
        lower, upper = chart.image(corners)
        if (cut := self.cut) is not None:
            corners[:, cut.axis] = cut.position
            column = chart.axes.index(cut.axis)
            position = float(chart.image(corners)[:, column].mean())
            numbers = {"axis": column, "position": position, **numbers}
        size = self.num_evaluations
        return Event(self.kind, self.reason, numbers, size, lower, upper, self.tree, output)


def announce(decisions: Sequence[Decision], chart: Chart, output: int) -> None:
    """Hand decisions to `logging`. Each record has its `Event` as the attribute ``event``."""
    if LOGGER.isEnabledFor(logging.INFO):
        for event in (decision.event(chart, output) for decision in decisions):
            LOGGER.info("%s", event, extra={"event": event})
