"""Handing new observations down a tree, whose cuts may move to suit them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.observations import Observations
from torch_hbq.run.state import Growth
from torch_hbq.run.trace import Decision
from torch_hbq.tree import Cut, Node

__all__ = ["distribute", "slide"]

# Where a branch's cut belongs, given observations that its leaves have not seen.
Mover = Callable[[Node[Any], Observations], Cut]


def slide(growth: Growth, node: Node[Any], new: Observations, moved_cut: Mover) -> None:
    """Move the cuts near which there are new points, before any model is spoilt by them."""
    if node.cut is None or not len(new):
        return
    old, cut = node.cut, moved_cut(node, new)
    for child in node.children:
        slide(growth, child, new.within(child.box), moved_cut)
    node.branch(cut, node.children)
    if cut != old:
        reason = "the other side predicts the points beside the cut better"
        share = abs(cut.position - old.position) / float(node.box.width[cut.axis])
        growth.decisions.append(Decision.at(node, "move", reason, share_of_box=share))


def distribute(growth: Growth, node: Node[Any], box: Box, data: Observations, most: float) -> None:
    """Give a node its box and data, and so on down. A leaf of over ``most`` points is halved."""
    if not (torch.equal(box.lower, node.box.lower) and torch.equal(box.upper, node.box.upper)):
        node.box = box
    node.data = data
    if not node.children and len(data) > most:
        _halve(growth, node)
    if node.cut is None:
        return
    boxes = box.split(node.cut.axis, node.cut.position)
    parts = [data.within(each) for each in boxes]
    for side, (child, part) in enumerate(zip(node.children, parts, strict=True)):
        if not boxes[side].volume > 0 or len(part) < min(box.dim + 2, len(child.data)):
            reason = "a moving cut has all but emptied one side"
            growth.decisions.append(Decision.at(node, "merge", reason, points=len(part)))
            sibling = node.children[1 - side]
            node.branch(sibling.cut, sibling.children)
            node.model, node.rival, node.searched_at = sibling.model, sibling.rival, None
            return distribute(growth, node, box, data, most)
    for child, each, part in zip(node.children, boxes, parts, strict=True):
        distribute(growth, child, each, part, most)


def _halve(growth: Growth, node: Node[Any]) -> None:
    """Cut a node that is too large to fit at the median of its most spread-out axis."""
    X = node.data.X
    axis = int(X.std(0).argmax())
    coordinates = X[:, axis].unique()
    if middle := len(coordinates) // 2:
        cut = Cut(axis, float(coordinates[middle - 1 : middle + 1].mean()))
        boxes = node.box.split(cut.axis, cut.position)
        node.branch(cut, tuple(Node(box, node.data.within(box)) for box in boxes))
        reason = "it holds too many points to be fitted"
        growth.decisions.append(Decision.at(node, "split", reason, points=len(X)))
