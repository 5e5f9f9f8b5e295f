"""The gradient of an integral in its limits, where some of them are functions."""

from __future__ import annotations

from torch import Tensor

from torch_hbq.analysis.process import TreeProcess
from torch_hbq.coordinates.domain import Domain
from torch_hbq.coordinates.region import Region
from torch_hbq.models.linearisation import displacement
from torch_hbq.support.autodiff import is_tracked
from torch_hbq.tree import Tree

__all__ = ["following_limits"]


def following_limits(values: Tensor, tree: Tree, domain: Domain, X: Tensor) -> Tensor:
    """A tree's ``n`` values at ``n x d`` points, with their gradient in a region's limits.

    If the limits move while the tree's model stays, the model's prediction at a fixed point of the
    user's changes. The integrand does not, so the values must make up for that change.
    """
    if not (isinstance(domain, Region) and is_tracked(weight := domain.weight(X))):
        return values
    rows = weight.nonzero().squeeze(1)
    change = displacement(TreeProcess(tree, domain).at(X[rows]).mean)
    return values.index_add(0, rows, -weight.detach()[rows] * change)
