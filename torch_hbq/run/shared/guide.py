"""The one integrand on which the loop of a shared run decides."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torch_hbq.coordinates.observations import Observations
from torch_hbq.coordinates.reach import Reach
from torch_hbq.models.families import Radial, Region
from torch_hbq.models.polynomial import Polynomials
from torch_hbq.models.polynomial.fitter import fit_region
from torch_hbq.models.polynomial.leaf import PolynomialLeaf
from torch_hbq.models.shared.mixtures import mixture
from torch_hbq.run.method import Method
from torch_hbq.run.recipes import initial_state, state_of_family
from torch_hbq.run.state import Job, State
from torch_hbq.tree import Node
from torch_hbq.warps import Identity

__all__ = ["Mix", "check_method", "planted", "replanted"]

# Beyond this growth of its largest value, a member is scaled anew without waiting for a review.
OUTGROWN = 1e3


class _LinearPolynomials(Polynomials):
    def fit_regions(self, regions: Sequence[Region[PolynomialLeaf]]) -> list[PolynomialLeaf]:
        return [fit_region(region, logarithms=False) for region in regions]


def check_method(method: Method) -> None:
    """Raise if the user has put in a part that cannot be shared."""
    if method.mean is not None:
        raise ValueError(
            "shared=True cannot use the method's mean, whose parameters would have to be fitted to "
            "each member; leave out one of the two"
        )
    if not any(warp.linear for warp in method.warps):
        raise ValueError("shared=True needs Identity among the method's warps")
    usual = {type(family) for family in Method.default().families}
    if others := [type(family).__name__ for family in method.families if type(family) not in usual]:
        raise ValueError(
            f"shared=True cannot use the model family {others[0]}, which fits one integrand at a "
            "time; leave out one of the two"
        )


def planted(job: Job, data: Observations, warped: bool = False) -> State:
    """A state with one tree, of the families whose models are linear in the values.

    Only a ``warped`` one, for a single member, has the method's warps.
    """
    method = job.method
    families = method.families_for(job.setting)
    for family in families:
        if isinstance(family, Polynomials):
            return state_of_family(job, family if warped else _LinearPolynomials(), data)
    method = replace(
        method,
        warps=method.warps if warped else (Identity(),),
        families=[family for family in families if type(family) is Radial],
    )
    return initial_state(job._replace(method=method), data)


def replanted(fresh: State, old: State, data: Observations) -> State:
    """A ``fresh`` state with the cuts and promises of an ``old`` one, whose leaves await models."""

    def bare(node: Node[Any]) -> Node[Any]:
        own, children = data.within(node.box), tuple(map(bare, node.children))
        return Node(node.box, own, None, node.cut, children, tested_at=node.tested_at)

    (growth,), (before,) = fresh.growths, old.growths
    growth = growth.copy(reserved=before.reserved, planned_at=before.planned_at)
    growth.tree.root, growth.tree.coordinates = bare(old.tree.root), old.tree.coordinates
    return replace(fresh, growths=(growth,), trace=old.trace)


@dataclass(frozen=True, eq=False)
class Mix:
    """How the members add up to the guide. It stays fixed while a tree grows on it.

    Attributes:
        size: The number of points when it was made.
        scale: The ``m`` largest magnitudes then, which may be zero.
        weights: The ``m`` weights of the members, once they are divided by those.
    """

    size: int
    scale: Tensor
    weights: Tensor

    @classmethod
    def of(cls, data: Observations, weights: Tensor) -> Mix:
        """The mix of the members' ``n x m`` values so far."""
        return cls(len(data), data.Y.abs().amax(0), weights)

    def outgrown(self, data: Observations) -> bool:
        """Whether a member has grown so large that it drowns the others, or has dropped out."""
        sizes = data.Y.abs().amax(0)
        return bool(((sizes > OUTGROWN * self.scale) | (sizes < self.scale / 2)).any())

    def guide(self, state: State, data: Observations) -> Observations:
        """The guide's observations, for those of the members."""
        reach, density = state.tree.coordinates, data.X.new_ones(len(data))
        if isinstance(reach, Reach):
            density = reach.laws.log_weight(data.X).exp()
        columns = data.Y / self.scale.where(self.scale > 0, 1.0) / density[:, None]
        return mixture(data, columns, self.weights, density, first=self.size)
