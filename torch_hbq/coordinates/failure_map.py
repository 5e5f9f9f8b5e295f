"""Where an integrand fails: telling regions of failures from scattered ones.

Failures form a region if more of them lie together, with no good point among them, than chance
explains. The region is all that is nearer to one of them than to any good point. Distances are
taken in the view that explains most failures, since a solver often fails by one input or by one
combination of inputs, which idle axes would hide.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.special import expit
from torch import Tensor

from torch_hbq.coordinates.cells import Cells
from torch_hbq.coordinates.charts import Chart
from torch_hbq.coordinates.charts.scores import log_bell
from torch_hbq.coordinates.marginals import unit_of
from torch_hbq.support.autodiff import untracked
from torch_hbq.support.sampling import Sampler

__all__ = ["FailureMap", "Nodes"]

Array = NDArray[Any]

# About the chance that scattered failures are taken for a region.
FALSE_ALARM = 0.02
# A failure is linked to at most this many others, which is enough to connect a region.
MOST_LINKS = 16
# A failure on a region's rim belongs to it up to this multiple of its distance from a good point.
RIM_REACH = 3.0
# A fitted direction can line up about this many failures per axis by chance.
FREE_PER_AXIS = 2
NUM_NODES = 4096


class Nodes(NamedTuple):
    """A rule for the whole domain.

    Attributes:
        X: ``q x d`` points of the unit cube.
        shares: Their ``q`` shares of the probability, or of the domain's volume.
    """

    X: Tensor
    shares: Tensor


@dataclass(frozen=True, eq=False)
class FailureMap:
    """The regions in which evaluations fail. Nothing is computed until it is asked for.

    Attributes:
        chart: The map from the unit cube.
        is_law: Whether that carries a probability distribution.
        good: ``n x d`` points of the cube that gave a value.
        failed: ``k x d`` points that did not.
    """

    chart: Chart
    is_law: bool
    good: Tensor
    failed: Tensor

    @property
    def regional(self) -> Tensor:
        """``r x d``: those failures that belong to a region."""
        return self.failed[torch.as_tensor(self._fit[1], device=self.failed.device)]

    def covers(self, X: Tensor) -> Tensor:
        """Which of ``q x d`` points of the cube lie in a failing region."""
        view, regional = self._fit
        in_cell = X.new_zeros(len(X), dtype=torch.bool)
        if self._failed_cells:
            cells = map(tuple, self._cells.locate(X).tolist())
            in_cell = in_cell.new_tensor([cell in self._failed_cells for cell in cells])
        if not (regional.any() and len(X)):
            return in_cell
        points, (good, failed) = _array(X) @ view, self._trees
        return in_cell | in_cell.new_tensor(failed.query(points)[0] < good.query(points)[0])

    @cached_property
    def share(self) -> float:
        """The failing regions' share of the probability, or of the volume."""
        if not len(self.good):
            return float(len(self.failed) > 0)
        if not (len(self.regional) or self._failed_cells):
            return 0.0
        return float(self.nodes.shares[self.covered].sum())

    @cached_property
    def covered(self) -> Tensor:
        """Which of the `nodes` lie in a failing region."""
        return self.covers(self.nodes.X)

    @cached_property
    def nearest_good(self) -> Tensor:
        """For each of the `nodes`, the row of the nearest good point."""
        rows = KDTree(_array(self.good)).query(_array(self.nodes.X))[1]
        return torch.as_tensor(rows, device=self.good.device)

    @cached_property
    @untracked()
    def nodes(self) -> Nodes:
        """A rule that reaches a little farther into a distribution's tails than draws would."""
        chart = self.chart
        uniform = Sampler(chart.dim, 0, self.good.device).sobol(NUM_NODES)
        scored, z = uniform.new_tensor(chart.truncated).bool(), torch.special.ndtri(uniform)
        width = 1 + 1 / math.sqrt(chart.dim)
        X = unit_of(width * z).clamp(0, 1).where(scored, uniform)
        log_volumes = -(log_bell(z) * scored).sum(1)
        # Between infinite limits a volume has no share, so the cube's stands in for it.
        weighted = self.is_law or bool(chart.box.width.isfinite().all())
        shares = (log_volumes + chart.log_weight(X) if weighted else log_volumes).softmax(0)
        return Nodes(X, shares)

    @cached_property
    def _cells(self) -> Cells:
        return Cells(self.chart.steps)

    @cached_property
    def _failed_cells(self) -> set[tuple[int, ...]]:
        """If all inputs are discrete, each failure is a region: it has a probability of its own."""
        if not (len(self.failed) and self._cells.fill_cube):
            return set()
        return set(map(tuple, self._cells.locate(self.failed).tolist()))

    @cached_property
    def _fit(self) -> tuple[Array, Array]:
        """The best ``d x v`` view, and marks on the failures that form regions in it."""
        good, failed = _array(self.good), _array(self.failed)
        if len(failed) < 2 or len(good) < 2:
            return np.eye(good.shape[1]), np.zeros(len(failed), dtype=bool)
        views = list(_views(good, failed))
        fits = [(v, _regional(good @ v, failed @ v, len(views), free)) for v, free in views]
        return max(fits, key=lambda fit: int(fit[1].sum()))

    @cached_property
    def _trees(self) -> tuple[KDTree, KDTree]:
        view = self._fit[0]
        return KDTree(_array(self.good) @ view), KDTree(_array(self.regional) @ view)


def _array(X: Tensor) -> Array:
    return X.detach().cpu().numpy()


def _views(good: Array, failed: Array) -> Iterator[tuple[Array, int]]:
    """Projections, the simplest first, each with how many failures it could line up by chance."""
    dim = good.shape[1]
    if dim > 1:
        yield from ((np.eye(dim)[:, [axis]], 0) for axis in range(dim))
        if min(len(good), len(failed)) > FREE_PER_AXIS * dim:
            yield _separating_direction(good, failed)[:, None], FREE_PER_AXIS * dim
    yield np.eye(dim), 0


def _separating_direction(good: Array, failed: Array) -> Array:
    """The slope of a logistic regression, by Newton's method with a slight ridge."""
    X = np.concatenate([good, failed])
    X = np.column_stack([(X - X.mean(0)) / X.std(), np.ones(len(X))])
    labels, slope, ridge = np.arange(len(X)) >= len(good), np.zeros(X.shape[1]), 1e-3
    for _ in range(12):
        chance = expit(X @ slope)
        curvature = (X.T * chance * (1 - chance)) @ X + ridge * np.eye(len(slope))
        slope += np.linalg.solve(curvature, X.T @ (labels - chance) - ridge * slope)
    return slope[:-1]


def _regional(good: Array, failed: Array, num_views: int, free: int) -> Array:
    """Marks on the failures that lie in groups too large for chance, or on their rims."""
    goods, failures, count = KDTree(good), KDTree(failed), len(failed)
    clear = goods.query(failed)[0]
    distances, others = failures.query(failed, min(MOST_LINKS, count))
    rows, columns = np.nonzero(distances < clear[:, None])
    links = coo_array((np.ones(len(rows)), (rows, others[rows, columns])), shape=(count, count))
    groups = connected_components(links, directed=False)[1]
    # If failures are scattered, a good point's nearest neighbour fails as often as any point does.
    # A region touches few good points, and hardly adds to this rate.
    beside = np.sum(failures.query(good)[0] <= goods.query(good, 2)[0][:, 1])
    rate = (beside + 1) / (len(good) + 2)
    # A group grows by a failure's own nearest neighbour, or by one whose nearest neighbour it is.
    growth = 1 - (1 - rate) ** 2
    least = 1 + free + math.log(FALSE_ALARM / (count * num_views)) / math.log(growth)
    regional: Array = np.bincount(groups)[groups] >= least
    while regional.any():
        grown = regional | (KDTree(failed[regional]).query(failed)[0] < RIM_REACH * clear)
        if grown.sum() == regional.sum():
            break
        regional = grown
    return regional
