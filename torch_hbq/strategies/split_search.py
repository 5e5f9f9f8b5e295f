"""Where to split."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_hbq.models.cut_scan import CutScan, CutScores, scan_cuts
from torch_hbq.models.leaf import Leaf
from torch_hbq.models.sample import Hypothesis, Sample
from torch_hbq.tree import Cut
from torch_hbq.warps import Warp

__all__ = [
    "Candidate",
    "CoordinateSearch",
    "GapSearch",
    "MidpointSplit",
    "SearchOrHalve",
    "SplitSearch",
]

# The children's trial lengthscales, as logarithms of their ratio to the parent's.
TRIAL_STEPS = (-1.5, -0.7, 0.0, 0.7, 1.5)
# Trial log lengthscales of the smoothest kernel, in widths of the parent.
SMOOTH_LEVELS = (-2.0, -1.2, -0.4, 1.0)
# Above this many points, a method with a thinned search thins the search for a cut too.
THINNED_ABOVE = 256


@dataclass(frozen=True)
class Candidate:
    """A cut worth fitting children for.

    Attributes:
        cut: The cut.
        starts: For the lower and the upper child, hypotheses to start from, in the parent's units.
        inherit_kernel: Whether to compare this cut with others by tuning only the starts'
            lengthscales. The best cut's children choose among all kernels in any case.
        promising: If False, the cut is used only for a leaf that is too large and must be split.
    """

    cut: Cut
    starts: tuple[tuple[Hypothesis, ...], tuple[Hypothesis, ...]] = ((), ())
    inherit_kernel: bool = True
    promising: bool = True


class SplitSearch(ABC):
    """Proposes cuts. Their children are fitted, and the best pair goes to the split test."""

    @abstractmethod
    def candidates(self, leaf: Leaf, least_size: int, warps: Sequence[Warp]) -> list[Candidate]:
        """Cuts through ``leaf.box``. Those that leave a child under ``least_size`` are dropped."""


@dataclass(frozen=True)
class MidpointSplit(SplitSearch):
    """Halves the box, along whichever axis is best.

    Attributes:
        inherit_kernel: Compare the axes under the parent's kernel alone.
    """

    inherit_kernel: bool = True

    def candidates(self, leaf: Leaf, least_size: int, warps: Sequence[Warp]) -> list[Candidate]:
        middles = ((leaf.box.lower + leaf.box.upper) / 2).tolist()
        return [
            Candidate(Cut(*cut), inherit_kernel=self.inherit_kernel) for cut in enumerate(middles)
        ]


@dataclass(frozen=True)
class CoordinateSearch(SplitSearch):
    """Tries every evaluated coordinate on every axis. A point on the cut serves both children.

    Attributes:
        inherit_kernel: Compare the cuts under the parent's kernel alone.
        prescreen: Rank all cuts on a grid of lengthscales and fit only the winner. Without it,
            the children of every cut are fitted, which is far slower.
        least_gain: The log likelihood per point that the prescreen must find, over the parent's,
            for the winner to be fitted. Its grid is coarse, so this should be below 0.
    """

    inherit_kernel: bool = True
    prescreen: bool = True
    least_gain: float | None = None

    def candidates(self, leaf: Leaf, least_size: int, warps: Sequence[Warp]) -> list[Candidate]:
        if not self.prescreen:
            return [
                Candidate(Cut(axis, position), inherit_kernel=self.inherit_kernel)
                for axis, column in enumerate(leaf.data.X.T)
                for position in self.cuts(column.unique())[0].tolist()
            ]
        sample = leaf.fit.problem.sample
        trials = {axis: self.trials(leaf, axis) for axis in range(leaf.box.dim)}
        if leaf.fit.problem.space.thin and len(sample) > THINNED_ABOVE:
            # Half of the points choose the axis and the kernels, and all of them place the cut.
            half = sample.thinned(len(sample) // 2)
            score, best = self._best(leaf, half, trials, max(least_size // 2, 1), warps)
            if score > -math.inf:
                trials = {best.cut.axis: [start for (start,) in best.starts]}
        score, best = self._best(leaf, sample, trials, least_size, warps)
        promising = self.least_gain is None or score > self.least_gain * len(leaf)
        return [replace(best, promising=promising)] if score > -math.inf else []

    def trials(self, leaf: Leaf, axis: int) -> list[Hypothesis]:
        """The models under which the children of cuts along ``axis`` are scored."""
        parent = leaf.fit.hypothesis
        shapes = [parent]
        if not self.inherit_kernel:
            kernels = leaf.fit.problem.space.kernels
            shapes = [replace(parent, kernels=(kernel,) * leaf.box.dim) for kernel in kernels]
        return [
            h.with_lengthscale(h.log_lengthscale + step) for h in shapes for step in TRIAL_STEPS
        ]

    def cuts(self, coordinates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For ``n`` sorted coordinates: the cuts, and the numbers of points below and above."""
        below = torch.searchsorted(coordinates, coordinates, right=True)
        return coordinates, below, len(coordinates) - torch.searchsorted(coordinates, coordinates)

    def _best(
        self,
        leaf: Leaf,
        sample: Sample,
        trials: dict[int, list[Hypothesis]],
        least: int,
        warps: Sequence[Warp],
    ) -> tuple[float, Candidate]:
        """The most likely cut along the axes of ``trials``, and its gain in log likelihood."""
        coordinates, orders = sample.data.X.T.contiguous().sort(stable=True)
        scans = [CutScan(sample, own, warps, orders[axis]) for axis, own in trials.items()]
        ranked = (
            self._best_on(leaf, axis, coordinates[axis], scan, scores, least)
            for axis, scan, scores in zip(trials, scans, scan_cuts(scans), strict=True)
        )
        return max(ranked, key=lambda entry: entry[0])

    def _best_on(
        self,
        leaf: Leaf,
        axis: int,
        coordinates: Tensor,
        scan: CutScan,
        scores: CutScores,
        least: int,
    ) -> tuple[float, Candidate]:
        positions, below, above = (each.cpu().numpy() for each in self.cuts(coordinates))
        sides = scores.log_likelihood
        lower, upper = leaf.box.lower.tolist()[axis], leaf.box.upper.tolist()[axis]
        allowed = (positions > lower) & (positions < upper) & (below >= least) & (above >= least)
        parent = leaf.fit.log_likelihood / len(leaf) * (below + above)  # as in `Split.gain`
        totals = np.where(allowed, sides[0, below - 1] + sides[1, above - 1] - parent, -np.inf)
        best = totals.argmax()
        low, high = (
            replace(scan.hypotheses[scores.hypothesis[place]], warp=scan.warps[scores.warp[place]])
            for place in ((0, below[best] - 1), (1, above[best] - 1))
        )
        cut = Cut(axis, float(positions[best]))
        return float(totals[best]), Candidate(cut, ((low,), (high,)), self.inherit_kernel)


@dataclass(frozen=True)
class GapSearch(CoordinateSearch):
    """Tries the middle of every gap between evaluated coordinates, so that no point is shared.

    Both sides of a jump can then be smooth. What lies in the gap is left to `Seams`. The children
    are also scored under the smoothest kernel, since a cut may remove what made the parent rough.
    """

    def trials(self, leaf: Leaf, axis: int) -> list[Hypothesis]:
        parent, kernels = leaf.fit.hypothesis, leaf.fit.problem.space.kernels
        lengthscale, dim = parent.log_lengthscale, leaf.box.dim
        smooth = replace(parent, kernels=kernels[-1:] * dim)
        trials = [parent.with_lengthscale(lengthscale + step) for step in TRIAL_STEPS[1:-1]]
        trials += [smooth.with_lengthscale(np.full(dim, level)) for level in SMOOTH_LEVELS]
        if dim > 1 and not parent.kernels[axis].analytic:
            trials += [parent.with_axis(axis, kernels[-1], level) for level in SMOOTH_LEVELS[1:]]
        return trials

    def cuts(self, coordinates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        positions = (coordinates[1:] + coordinates[:-1]) / 2
        below = torch.searchsorted(coordinates, positions, right=True)
        return positions, below, len(coordinates) - torch.searchsorted(coordinates, positions)


@dataclass(frozen=True)
class SearchOrHalve(SplitSearch):
    """`CoordinateSearch` on a line and `MidpointSplit` above, as in the paper's experiments.

    Above one dimension, the most likely cut often shaves a thin slice off a smooth peak, and the
    integral pays for a long new face.
    """

    def candidates(self, leaf: Leaf, least_size: int, warps: Sequence[Warp]) -> list[Candidate]:
        search = CoordinateSearch() if leaf.box.dim == 1 else MidpointSplit()
        return search.candidates(leaf, least_size, warps)
