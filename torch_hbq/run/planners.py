"""The ways in which a tree chooses its next points. Each is a `Planner`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hbq.run.faces import Faces
from torch_hbq.run.fitters import KernelFitter
from torch_hbq.run.method import Method
from torch_hbq.run.state import Growth, Plan, Planner
from torch_hbq.run.trace import Decision
from torch_hbq.strategies import Context, GaussLattice
from torch_hbq.strategies.scouts import emptiest
from torch_hbq.support.devices import cumsum

__all__ = [
    "LatticePlanner",
    "by_own_choice",
    "by_selection",
    "first_plan",
    "for_coordinates",
    "for_surprises",
    "with_faces",
]

# Below this relative error, what the models cannot foresee is the greater risk, so the coordinates
# are offered the evaluations.
AMPLE = 1e-3
# Where models choose their own points, a leaf gives at most this many at a time.
MOST_PER_LEAF = 256
# This share of such a batch is spread evenly over the leaves, since an error bar may be too narrow.
EVEN_SHARE = 0.3
# A batch that looks for surprises has at most this many points, or this share of those so far.
MOST_SCOUTS, LAST_SHARE = 512, 0.1


def first_plan(
    planners: Sequence[Planner], growth: Growth, context: Context, pending: Tensor
) -> Plan:
    """The plan of the first planner that has one. The last always does."""
    plans = (planner(growth, context, pending) for planner in planners)
    return next(plan for plan in plans if plan is not None)


def by_selection(method: Method, growth: Growth, context: Context, pending: Tensor) -> Plan:
    """The method's selection picks the leaves, and its refinement their points."""
    tree = growth.tree.expecting(pending)
    batches = method.selection.select(tree, method.refinement, context)
    originals = dict(zip(tree.leaves(), growth.tree.leaves(), strict=True))
    return Plan(torch.cat([pending[:0], *batches.values()]), [originals[n] for n in batches])


def by_own_choice(batch_growth: float, growth: Growth, context: Context, pending: Tensor) -> Plan:
    """After the weightiest probes, leaves share a batch by their error bars and pick the points."""
    tree = growth.tree.expecting(pending)
    nodes, usual = tree.leaves(), max(3, tree.root.box.dim // 2 + 1)
    size = context.batch_size(max(usual, round(batch_growth * len(tree.data))), context.remaining)
    variances = tree.leaf_estimates()[1]
    probes = sorted((probe for node in nodes for probe in node.probes), key=lambda p: -p.gain)
    worthy = [probe.point[None] for probe in probes if size * probe.gain > variances.sum()]
    probed = context.fresh(torch.cat([pending[:0], *worthy]))[: (size + 1) // 2]
    size -= len(probed)
    stds = variances.sqrt() + torch.finfo(torch.float64).tiny
    shares = torch.lerp(stds / stds.sum(), torch.full_like(stds, 1 / len(nodes)), EVEN_SHARE)
    # Systematic sampling rounds the shares without starving a small one.
    ends = (size * cumsum(shares, 0) + context.sampler.uniform(1)).floor().clamp_max(size)
    counts = ends.diff(prepend=ends.new_zeros(1)).long().clamp_max(MOST_PER_LEAF).tolist()
    pairs = zip(nodes, counts, strict=True)
    batches = [node.leaf.propose(count, context.sampler) for node, count in pairs if count]
    return Plan(torch.cat([probed, *batches]))


def with_faces(
    faces: Faces, others: Sequence[Planner], growth: Growth, context: Context, pending: Tensor
) -> Plan:
    """Each face gets one point close to it, along with a batch of the other planners."""
    points = faces.missing(torch.cat([growth.tree.data.X, pending]), context.sampler)
    points = context.fresh(points) if len(points) else points
    if len(points) and context.wanted:  # the caller asks again until its batch is full
        return Plan(points)
    plan = first_plan(others, growth, context, pending)
    return plan._replace(points=torch.cat([plan.points, points]))


def for_surprises(
    spread: Callable[[Tensor], Tensor] | None, growth: Growth, context: Context, pending: Tensor
) -> Plan | None:
    """Spare budget goes to the emptiest places, or to uniform points that ``spread`` has moved."""
    if not context.spare:
        return None
    X = torch.cat([growth.tree.data.X, pending])
    # Half of what is left stays in hand, to resolve whatever turns up.
    size = max(min(len(X), context.remaining // 2, MOST_SCOUTS), round(LAST_SHARE * len(X)), 1)
    size = context.batch_size(size, context.remaining)
    points = emptiest(X, size, context) if spread is None else spread(context.sampler.shifted(size))
    return Plan(points) if len(points := context.fresh(points)) else None


def for_coordinates(growth: Growth, context: Context, pending: Tensor) -> Plan | None:
    """Once the estimate is accurate, the coordinates may use the points to search further."""
    tree = growth.tree
    mean, variance = map(float, tree.estimate())
    if not variance < (AMPLE * mean) ** 2:
        return None
    tree.coordinates = tree.coordinates.spared()
    points = tree.coordinates.propose(context.sampler, context.wanted, context.fresh)
    return None if points is None else Plan(points)


@dataclass(frozen=True)
class LatticePlanner:
    """Reserves Gauss nodes while a lattice calls for them, and else plans as ``otherwise``."""

    lattice: GaussLattice
    fitter: KernelFitter
    budget: int
    otherwise: Sequence[Planner]

    def __call__(self, growth: Growth, context: Context, pending: Tensor) -> Plan | None:
        tree, root = growth.tree, growth.tree.root
        before, growth.planned_at = growth.planned_at, len(tree.data)
        if growth.reserved is None and self.lattice.due(tree, before, self.budget):
            whole = self.fitter.whole(root, None)
            growth.reserved = self.lattice.choose(whole, self.fitter.method.refinement, context)
            if growth.reserved is not None:
                reason = "Gauss nodes promise more than points chosen one by one"
                numbers = {"nodes": len(growth.reserved)}
                growth.decisions.append(Decision("points", reason, root.box, None, numbers))
                return Plan(pending[:0], whole=whole)
        if growth.reserved is not None and len(missing := context.fresh(growth.reserved)):
            points = self.lattice.advance(tree.expecting(pending), missing, context)
            if points is not None:
                return Plan(points)
            growth.reserved, root.split_due = None, not root.children
            reason = "the values no longer call for Gauss nodes"
            growth.decisions.append(Decision("points", reason, root.box))
        plan = first_plan(self.otherwise, growth, context, pending)
        points = self.lattice.align(tree.expecting(pending), plan.points, self.budget, context)
        return plan._replace(points=points)
