"""Fitting the children of the cuts that a split search proposes, and keeping the best pair."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from torch_hbq.models.fit_problem import Effort, Fit, FitProblem
from torch_hbq.models.fitting import fit
from torch_hbq.models.learnt_leaf import LearntLeaf
from torch_hbq.run.fitters import KernelFitter
from torch_hbq.strategies import Candidate, MidpointSplit, Split
from torch_hbq.tree import Cut, Node

__all__ = ["best_cuts"]

Proposal = tuple[Cut, tuple[Fit, ...]]


def best_cuts(fitter: KernelFitter, nodes: Sequence[Node], least_size: int) -> dict[Node, Proposal]:
    """For each leaf that can be cut, the most likely cut and its fully fitted children."""
    entries = [(n, *entry) for n in nodes for entry in _candidates(fitter, n, least_size)]
    best: dict[Node, Proposal] = {}
    gains = dict.fromkeys(nodes, -math.inf)
    fits = iter(fit([problem for *_, children in entries for problem in children]))
    for node, cut, _ in entries:
        pair = (next(fits), next(fits))
        if (gain := Split(node.own.fit, pair).gain) > gains[node]:
            best[node], gains[node] = (cut, pair), gain
    tuned = [f for _, pair in best.values() for f in pair if f.problem.effort is Effort.TUNE]
    problems = [replace(f.problem, starts=(f.hypothesis,), effort=Effort.SEARCH) for f in tuned]
    full = dict(zip(tuned, fit(problems), strict=True))
    return {n: (cut, tuple(full.get(f, f) for f in pair)) for n, (cut, pair) in best.items()}


def _candidates(
    fitter: KernelFitter, node: Node, least_size: int
) -> list[tuple[Cut, list[FitProblem]]]:
    forced = fitter.oversized(node)
    least = len(node.data) // 3 if forced else least_size
    if len(node.data) + 1 < 2 * least:
        return []
    warps = tuple(dict.fromkeys((*fitter.method.warps, node.own.warp)))
    # For a learnt model that is only too large, the likeliest cut would lie in a crowd of points.
    halve = forced and isinstance(node.leaf, LearntLeaf)
    search = MidpointSplit() if halve else fitter.method.split_search
    candidates, entries = search.candidates(node.own, least, warps), []
    for candidate in (each for each in candidates if forced or each.promising):
        effort = Effort.TUNE if candidate.inherit_kernel and len(candidates) > 1 else Effort.SEARCH
        if children := _children(fitter, node, candidate, 1 if forced else least, effort):
            entries.append((candidate.cut, children))
    return entries


def _children(
    fitter: KernelFitter, node: Node, candidate: Candidate, least_size: int, effort: Effort
) -> list[FitProblem]:
    """The two fits that a cut needs, or none if it leaves a child too small."""
    boxes = node.box.split(candidate.cut.axis, candidate.cut.position)
    parts = [node.data.within(box) for box in boxes]
    if any(len(p) < least_size or not b.volume > 0 for p, b in zip(parts, boxes, strict=True)):
        return []
    problems = []
    for box, part, starts in zip(boxes, parts, candidate.starts, strict=True):
        moved = tuple(h.moved(node.box, box) for h in (*starts, node.own.fit.hypothesis))
        problems.append(fitter.problem(box, part, node.own, moved, effort))
    return problems
