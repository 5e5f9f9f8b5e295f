"""The derivatives of all members' integrals in the limits."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_hbq.analysis.shared.estimate import SharedEstimate
from torch_hbq.coordinates.domain import Domain
from torch_hbq.models.linearisation import displacement, linearised
from torch_hbq.models.shared.faces import face_rule
from torch_hbq.models.shared.groups import CHUNK_ENTRIES
from torch_hbq.support.autodiff import is_tracked, untracked

__all__ = ["change_with_faces", "change_with_region", "moved_faces"]

# The nodes on a face: so many on each of its axes, up to a total.
NODES_PER_AXIS, MOST_NODES = 48, 4096


def moved_faces(domain: Domain) -> Tensor | None:
    """``2 x k x 1`` zeros with the derivatives of the cube's faces, if the limits have any."""
    limits = torch.stack([domain.lower, domain.upper])
    if not is_tracked(limits):
        return None

    def faces(ends: Tensor) -> Tensor:
        ends = ends.where(ends.isfinite(), ends.detach())
        return domain.chart.preimage(ends.where(ends[0] <= ends[1], ends.flip(0))).flatten()

    return displacement(linearised(faces, limits)).view(2, -1, 1)


def change_with_faces(estimate: SharedEstimate, moves: Tensor) -> Tensor:
    """``m`` zeros with the derivatives of the integrals, as the faces move by ``2 x k x m``."""
    with untracked():
        axes = range(moves.shape[1])
        lower, upper = (
            torch.stack([_over_face(estimate, j, side) for j in axes]) for side in (0, 1)
        )
    return (upper * moves[1] - lower * moves[0]).sum(0) * estimate.scale


def _over_face(estimate: SharedEstimate, axis: int, side: int) -> Tensor:
    """The surrogates' ``m`` integrals over the cube's lower (0) or upper (1) face."""
    tree, total = estimate.tree, torch.zeros_like(estimate.scale)
    leaves = dict(zip(tree.leaves(), estimate.leaves, strict=True))
    size, chunk = NODES_PER_AXIS ** (tree.root.box.dim - 1), max(CHUNK_ENTRIES // len(total), 1)
    for node in tree.root.touching(axis, side):
        leaf = leaves[node]
        count = min(size, MOST_NODES) if leaf.rule.laws is None else MOST_NODES  # Sobol nodes
        nodes, weights = face_rule(node.box, axis, side, count, leaf.rule.laws)
        for X, own in zip(nodes.split(chunk), weights.split(chunk), strict=True):
            total += own @ leaf.predict(X)[0][:, :-1]
    return total


def change_with_region(estimate: SharedEstimate, domain: Domain, X: Tensor) -> Tensor | None:
    """``n x m`` zeros that carry the derivatives of limits which are functions into the values.

    As in `following_limits`, the values make up for how the surrogates move with the limits.
    """
    if not is_tracked(weight := domain.weight(X)):
        return None
    unit, inside = domain.to_unit(X), weight != 0
    with untracked():
        slopes, predicted = estimate.gradients(unit.detach()), estimate.predict(unit.detach())
    stretch = displacement(weight) / weight.detach().where(inside, 1.0)
    moved = (slopes * displacement(unit).T[..., None]).sum(0)
    return (predicted * stretch[:, None] - moved).where(inside[:, None], 0.0) * estimate.scale
