"""The checks that a family's models make of themselves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch_hbq.strategies.calibration import Calibration, Doubt, Memo
from torch_hbq.tree import Tree

__all__ = ["OwnChecks"]


@dataclass(frozen=True)
class OwnChecks(Calibration):
    """Widens each leaf's error bar by its model's ``doubt``."""

    def review(self, tree: Tree[Any], memo: Memo) -> list[Doubt]:
        return [Doubt(n, variance=tree.factor(n.leaf) ** 2 * n.leaf.doubt) for n in tree.leaves()]
