"""A check of surrogates that peak where nothing was evaluated."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from torch_hbq.strategies.calibration import Calibration, Doubt, Memo, Source
from torch_hbq.support.validation import check_number
from torch_hbq.tree import Probe, Tree

__all__ = ["UnseenPeak"]


@dataclass(frozen=True)
class UnseenPeak(Calibration):
    """Doubts all of a warped leaf's integral while its surrogate peaks far above its values.

    The inverse warp magnifies an extrapolation beyond what the linearised variance shows. One
    evaluation at the peak settles the matter.

    Attributes:
        ratio: By what factor the peak may exceed the largest value.
    """

    reads: ClassVar[Source] = "models"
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
                reason = "the surrogate peaks far above every value"
                doubts.append(Doubt(node, variance=variance, probes=(probe,), reason=reason))
        return doubts
