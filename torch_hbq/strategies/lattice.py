"""Gauss-type nodes for the whole domain."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.models.families.learner import misfit
from torch_hbq.models.features.leaf import FeatureLeaf
from torch_hbq.models.fit_problem import Effort
from torch_hbq.models.fitting import fit
from torch_hbq.models.leaf import Leaf, leaves_of
from torch_hbq.models.learnt_leaf import LearntLeaf
from torch_hbq.models.priors import Array
from torch_hbq.models.warped import gauss_legendre
from torch_hbq.strategies.context import Context
from torch_hbq.strategies.greedy import greedy_order
from torch_hbq.strategies.lattice_pull import pulled, reserved_size
from torch_hbq.strategies.refinement import Refinement
from torch_hbq.support.validation import check_number
from torch_hbq.tree import Node, Tree

__all__ = ["GaussLattice"]

MOST_AXES = 3
# Fewer points say too little about the lengthscales to shape a lattice, so it waits.
LEAST_KNOWN = 24
# The orders of a trial lattice go with the lengthscales to minus these powers.
ANISOTROPIES = (0.0, 0.15, 0.3, 0.6)
# A line is unresolved if this share of its values is missed, by this share of their spread.
UNRESOLVED_SHARE, UNRESOLVED_ERROR = 0.35, 0.3
# Until a smooth function is resolved, a rough kernel may take the lead for a batch or two. A
# lattice outlasts a lead of this much log likelihood per point.
TIE = 0.15
BATCH_GROWTH, LEAST_BATCH = 0.3, 4
# A floor of this many times the round-off's variance comes from a model that explains nothing, and
# whose variance no points could lower.
DEGENERATE = 1e6
# Features explain the values if they miss them by less than this share of their spread.
EXPLAINED = 1e-4


@dataclass(frozen=True)
class GaussLattice:
    """Spends the rest of the budget on Gauss nodes, while the integrand seems to call for them.

    Points chosen one by one lose the doubled degree of Gauss rules. In two or three dimensions the
    nodes are every other one of a tensor Gauss grid, like one colour of a chessboard, and they are
    taken up if one analytic GP expects more of them than of greedy points. On a line they are
    taken up if the values oscillate too fast to guide a choice. They are handed out in batches,
    the tree stays one leaf meanwhile, and they are dropped as soon as the reason is gone.

    Smoothness may show late, when what is left of the budget buys only a coarse lattice. So earlier
    points are pulled onto the nodes of a fine one, which can then be completed.

    Attributes:
        checkpoints: The shares of the budget at which a lattice is considered. The sooner one is
            taken up, the finer it can be.
        least_rate: The GP must expect its error to fall as this power of the number of points.
        pull: A point moves to a node that is within this share of the distance to its nearest
            neighbour, until the last checkpoint but one. 0 leaves all points where they are.
    """

    checkpoints: Sequence[float] = (0.1, 0.14, 0.2, 0.27, 0.35, 0.45)
    least_rate: float = 3.0
    pull: float = 0.8

    def __post_init__(self) -> None:
        shares = [check_number("a checkpoint", c, above=0, below=1) for c in self.checkpoints]
        object.__setattr__(self, "checkpoints", tuple(shares))
        check_number("least_rate", self.least_rate, least=0)
        check_number("pull", self.pull, least=0, below=1)

    def due(self, tree: Tree, before: int, budget: int) -> bool:
        """Whether to consider a lattice, now that the tree has grown from ``before`` points."""
        dim, known = tree.root.box.dim, len(tree.data)
        passed = any(
            before < max(share * budget, LEAST_KNOWN) <= known for share in self.checkpoints
        )
        fits = dim <= MOST_AXES and budget - known >= 4**dim and tree.data.noise is None
        return passed and fits and not _is_taken(tree.root) and (dim > 1 or _unresolved(tree))

    def align(self, tree: Tree, points: Tensor, budget: int, context: Context) -> Tensor:
        """``q x d`` points that a tree has chosen, with those near a node moved onto it."""
        until = max(sorted(self.checkpoints)[:-1], default=0) * budget
        if not len(points) or len(tree.data) >= until or tree.data.noise is not None:
            return points
        if not len(nodes := self._reserved(tree.root.box, budget, context)):
            return points
        return pulled(tree, points, nodes, self.pull)

    def _reserved(self, box: Box, budget: int, context: Context) -> Tensor:
        """The missing nodes of the lattice to which points are pulled, if there is one."""
        if not (self.pull and (size := reserved_size(box.dim, budget))):
            return box.lower.new_empty(0, box.dim)
        return context.fresh(_lattice(np.ones(box.dim), size, box.lower.device))

    def choose(self, whole: Leaf, refinement: Refinement, context: Context) -> Tensor | None:
        """The nodes to take up, or None. ``whole`` is a single model of all the data."""
        device = whole.box.lower.device
        if whole.box.dim == 1:
            return _lattice(np.ones(1), context.remaining, device)
        if not whole.analytic:
            return None
        lengths = whole.fit.hypothesis.log_lengthscale
        options = [_lattice(np.exp(-t * lengths), context.remaining, device) for t in ANISOTROPIES]
        rest = self._reserved(whole.box, len(whole) + context.remaining, context)
        if len(rest) > context.remaining:
            rest = rest[greedy_order(whole, rest, context.remaining)]
        options += [rest] if len(rest) else []
        left, best = min(((_left(whole, X), X) for X in options), key=lambda pair: pair[0])
        if not self._converges(whole, left, len(best)):
            return None
        greedy = _left(whole, refinement.propose(whole, context.remaining, context))
        return best if left < greedy + whole.round_off else None

    def advance(self, tree: Tree, missing: Tensor, context: Context) -> Tensor | None:
        """The next batch of the ``missing`` nodes, or None to drop them."""
        root, leaf = tree.root, tree.root.own
        learnt = isinstance(root.leaf, LearntLeaf) and _is_taken(root)
        if len(missing) > context.remaining or root.children or root.probes or learnt:
            return None
        if leaf.box.dim == 1:
            unresolved = _unresolved(tree)
        else:
            leaf, unresolved = _analytic_if_tied(leaf), False
        if not (unresolved or self._converges(leaf, _left(leaf, missing), len(missing))):
            return None
        count = context.batch_size(max(LEAST_BATCH, round(BATCH_GROWTH * len(leaf))), len(missing))
        return missing if count == len(missing) else missing[greedy_order(leaf, missing, count)]

    def _converges(self, leaf: Leaf, left: float, count: int) -> bool:
        share = (len(leaf) / (len(leaf) + count)) ** (2 * self.least_rate)
        _, variance, floor = leaf.figures
        return (
            floor <= DEGENERATE * leaf.round_off and left <= share * variance + 2 * leaf.round_off
        )


def _is_taken(root: Node) -> bool:
    """Whether a rival's own points are the better bet. Features must first explain the values."""
    if isinstance(root.rival, FeatureLeaf) and root.own.analytic:
        return misfit(root.rival) < EXPLAINED
    return root.outclassed


def _analytic_if_tied(leaf: Leaf) -> Leaf:
    """The best analytic model of a leaf's data if it is about as likely, and else the leaf."""
    problem = leaf.fit.problem
    kernels = tuple(kernel for kernel in problem.space.kernels if kernel.analytic)
    if leaf.analytic or not kernels:
        return leaf
    space = replace(problem.space, kernels=kernels)
    (rival,) = fit([replace(problem, space=space, starts=(), effort=Effort.SEARCH)])
    return leaves_of([rival])[0] if rival.score >= leaf.fit.score - TIE * len(leaf) else leaf


def _left(leaf: Leaf, X: Tensor) -> float:
    """The variance that would remain after evaluating ``q x d`` points."""
    return max(float(leaf.variance - leaf.variance_reductions(X).sum()), 0.0)


def _unresolved(tree: Tree) -> bool:
    tolerance, missed = UNRESOLVED_ERROR * tree.data.values.linear.std(), 0
    for leaf in (node.own for node in tree.leaves()):
        warped, inverse = leaf.process.targets, leaf.warp.inverse
        errors = (inverse(warped - leaf.leave_one_out[0]) - inverse(warped))[: len(leaf)]
        missed += int((tree.factor(leaf) * errors.abs() > tolerance).sum())
    return missed > UNRESOLVED_SHARE * len(tree.data)


def _lattice(shape: Array, most: int, device: torch.device) -> Tensor:
    """The largest staggered Gauss grid of at most ``most`` points, with orders like ``shape``."""
    orders = np.full(len(shape), 2)
    while True:
        larger = orders + 2 * (np.arange(len(shape)) == np.argmin(orders / shape))
        if 2 * math.prod((larger // 2).tolist()) > most:
            break
        orders = larger
    axes = [gauss_legendre(order, device)[0] for order in orders.tolist()]
    halves = [torch.cartesian_prod(*(axis[parity::2] for axis in axes)) for parity in (0, 1)]
    return torch.cat(halves).reshape(-1, len(shape))
