"""When a leaf searches for its kernel and hyperparameters anew, which is the dearest step."""

from __future__ import annotations

from torch import Tensor

from torch_hbq.models.fit_problem import Effort
from torch_hbq.models.leaf import Leaf
from torch_hbq.tree import Node

__all__ = ["SLIGHT_GROWTH", "effort_for"]

# This much growth is enough for a new search at the end of a run. So it is for the main leaf while
# a search is cheap, if its kernel is analytic: stale lengthscales cost those most.
SLIGHT_GROWTH = 1.1
# Up to this many points, a search is cheap.
CHEAP_SEARCH = 128
# New values are a surprise if they would about double the output scale of a leaf. This allowance,
# in squared standard deviations, keeps chance from doing so in a small one.
SURPRISE_ALLOWANCE = 10.0
# When a cut moves, a large leaf loses points. It searches anew only if those points made up at
# least this share of its leave-one-out error.
REFIT_ERROR_SHARE = 0.25


def effort_for(node: Node, search_after: float, final_round: bool) -> Effort:
    """A leaf keeps its hyperparameters until it has grown, lost bad points or been surprised."""
    leaf, data = node.model, node.data
    if leaf is None or node.searched_at is None or search_after == 1:
        return Effort.SEARCH
    if node.outclassed:
        # The GP gives no estimate, so it needs to keep up only roughly, and may well be surprised.
        return Effort.SEARCH if len(data) >= search_after**2 * node.searched_at else Effort.KEEP
    if final_round or (leaf.analytic and leaf.volume > 0.5 and len(data) <= CHEAP_SEARCH):
        search_after = min(search_after, SLIGHT_GROWTH)
    if len(data) >= search_after * node.searched_at and not leaf.exact:
        return Effort.SEARCH
    seen, rows = leaf.find(data.X)
    if int(seen.sum()) < len(leaf) and _was_shaped_by_lost_points(leaf, rows[seen]):
        return Effort.SEARCH
    if seen.all():
        return Effort.KEEP
    _, errors, variances = leaf.errors(data.select(~seen))
    excess = float((errors.square() / variances - 1).sum())
    return Effort.KEEP if excess < len(leaf) + SURPRISE_ALLOWANCE else Effort.SEARCH


def _was_shaped_by_lost_points(leaf: Leaf, kept: Tensor) -> bool:
    if len(leaf) <= CHEAP_SEARCH:
        return True
    errors, variances = leaf.leave_one_out
    misfit = errors.square() / variances
    return bool(misfit[kept].sum() < (1 - REFIT_ERROR_SHARE) * misfit.sum())
