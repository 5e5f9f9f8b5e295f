"""Applying the error checks to a tree."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from torch_hbq.run.state import Growth
from torch_hbq.run.trace import Decision
from torch_hbq.strategies import Calibration, Doubt, Memo
from torch_hbq.tree import Claim, Node, Probe, Tree

__all__ = ["assess", "checked_variances"]

# A check enters the trace if it adds this share to the variance that the leaves' models give.
NOTEWORTHY = 0.02

Findings = list[tuple[str, list[Doubt]]]


def assess(growth: Growth) -> None:
    """Correct each leaf's error bar, and note what widened it."""
    tree = growth.tree
    findings = _check(tree, growth.recipe.checks, growth.memo)
    own = {node: tree.factor(node.leaf) ** 2 * node.leaf.figures.variance for node in tree.leaves()}
    total = sum(own.values()) or math.inf
    for name, doubts in findings:
        added = [((d.inflation - 1) * own[d.node] + d.variance) / total for d in doubts]
        if abs(sum(added)) >= NOTEWORTHY or any(doubt.shift for doubt in doubts):
            _, worst = max(zip(added, doubts, strict=True), key=lambda pair: abs(pair[0]))
            reason = f"{name}: {worst.reason}" if worst.reason else name
            numbers = {"variance_factor": 1 + sum(added)}
            growth.decisions.append(Decision("widening", reason, worst.node.box, None, numbers))


def checked_variances(growth: Growth, node: Node[Any], checked: bool = True) -> tuple[float, float]:
    """For a subtree on its own: the variance that its models see, and the doubt beyond it."""
    tree = Tree(node.copy(), growth.tree.recombination)
    _check(tree, growth.recipe.checks if checked else (), growth.memo)
    doubt = sum(leaf.doubt for leaf in tree.leaves())
    return max(float(tree.estimate()[1]) - doubt, 0.0), doubt


def _check(tree: Tree[Any], checks: Sequence[Calibration], memo: Memo) -> Findings:
    """Set each leaf's corrections. Returns what each check found."""
    for node in tree.leaves():
        node.inflation, node.doubt, node.shift, node.probes = 1.0, 0.0, 0.0, ()
    # Sorting them keeps even the round-off of the sums from depending on their order.
    of_models, of_history = (
        [_review(check, tree, memo) for check in sorted(checks, key=repr) if check.reads == source]
        for source in ("models", "history")
    )
    findings = _apply([_own_doubts(tree), *of_models])
    # A check of the history judges the error bars that the others gave, without its own share.
    mean, variance = map(float, tree.estimate())
    claim = Claim(len(tree.data), tree.log_scale, mean, math.sqrt(variance))
    tree.claims = (*(past for past in tree.claims if past.size < claim.size), claim)
    findings += _apply(of_history)
    for check in (each for each in checks if each.reads == "corrections"):
        findings += _apply([_review(check, tree, memo)])
    return findings


def _review(check: Calibration, tree: Tree[Any], memo: Memo) -> tuple[str, list[Doubt]]:
    return type(check).__name__, check.review(tree, memo)


def _own_doubts(tree: Tree[Any]) -> tuple[str, list[Doubt]]:
    doubts = []
    for node in tree.leaves():
        unit = tree.factor(node.leaf) ** 2
        probes = tuple(Probe(probe.point, unit * probe.gain) for probe in node.leaf.probes)
        doubts.append(Doubt(node, variance=unit * node.leaf.doubt, probes=probes))
    return "the model knows of an error that its variance leaves out", doubts


def _apply(findings: Findings) -> Findings:
    for doubt in (doubt for _, doubts in findings for doubt in doubts):
        node = doubt.node
        node.inflation *= doubt.inflation
        node.doubt += doubt.variance
        node.shift += doubt.shift
        node.probes += doubt.probes
    return findings
