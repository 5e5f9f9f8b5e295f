"""What a small leaf would be worth if it only looked smooth by chance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from torch_hbq.kernels import Matern
from torch_hbq.models.fit_problem import Effort, FitProblem
from torch_hbq.models.fitting import fit
from torch_hbq.models.leaf import Leaf, leaves_of
from torch_hbq.strategies.calibration import Calibration, Doubt, Memo, Source
from torch_hbq.strategies.greedy import greedy_order
from torch_hbq.support.sampling import Sampler
from torch_hbq.support.validation import check_count
from torch_hbq.tree import Probe, Tree

__all__ = ["RoughRival"]

ROUGH = Matern(0.5)
# The rival's lengthscales, in widths of the leaf. Its variance depends little on them.
LEVELS = np.log([0.1, 0.5, 2.5])
CANDIDATES = 32


@dataclass(frozen=True)
class RoughRival(Calibration):
    """Averages the error of a small part over its own GP and the roughest one.

    Among the many cuts that are tried, some leave a few points that a smooth kernel fits by chance.
    That leaf claims a tiny variance, so it gets no point that could expose it. Its squared error
    under a Matérn-1/2 GP is added, times that GP's posterior probability, with a probe where the
    rival wants one. Each point of a truly smooth leaf cuts that probability many times over.

    Attributes:
        per_axis: Leaves with more points per axis than this are trusted.
    """

    reads: ClassVar[Source] = "models"
    per_axis: int = 12

    def __post_init__(self) -> None:
        check_count("per_axis", self.per_axis)

    def review(self, tree: Tree, memo: Memo) -> list[Doubt]:
        nodes = [node for node in tree.leaves() if node.rival is None and self._suspects(node.leaf)]
        doubts, findings = [], memo.each(_findings, [node.leaf for node in nodes])
        for node, (variance, point) in zip(nodes, findings, strict=True):
            variance *= tree.factor(node.leaf) ** 2
            probes, reason = (Probe(point, variance),), "its few points may look smooth by chance"
            doubts.append(Doubt(node, variance=variance, probes=probes, reason=reason))
        return doubts

    def _suspects(self, leaf: Leaf) -> bool:
        rough = all(kernel.name == ROUGH.name for kernel in leaf.fit.hypothesis.kernels)
        return leaf.volume < 1 and len(leaf) <= self.per_axis * leaf.box.dim and not rough


def _findings(leaves: Sequence[Leaf]) -> list[tuple[float, Tensor]]:
    """Each leaf's doubt, in its own units, and the point that would best settle it."""
    findings = []
    for leaf, rival in zip(leaves, leaves_of(fit([_rough(leaf) for leaf in leaves])), strict=True):
        probability = float(expit(rival.fit.score - leaf.fit.score))
        squared_error = rival.figures.variance + (rival.figures.mean - leaf.figures.mean) ** 2
        local = _candidates(leaf.box.dim, leaf.data.X.device)
        point = leaf.box.from_unit(local[greedy_order(rival, local, 1)])[0]
        findings.append((probability * squared_error, point))
    return findings


@cache
def _candidates(dim: int, device: torch.device) -> Tensor:
    return Sampler(dim, 0, device).sobol(CANDIDATES)


def _rough(leaf: Leaf) -> FitProblem:
    dim = leaf.box.dim
    rough = replace(leaf.fit.hypothesis, kernels=(ROUGH,) * dim)
    starts = tuple(rough.with_lengthscale(np.full(dim, level)) for level in LEVELS)
    return replace(leaf.fit.problem, starts=starts, effort=Effort.KEEP)
