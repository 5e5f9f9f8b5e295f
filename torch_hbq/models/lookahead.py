"""What points that have not been evaluated would tell about a GP's integral."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hbq.models.functionals import Functional
from torch_hbq.models.gp_batch import GPBatch
from torch_hbq.models.grouping import MIDDLE, Footprint, in_groups, padded, trimmed
from torch_hbq.models.warped import Integral
from torch_hbq.support.devices import cholesky_ex
from torch_hbq.support.pooling import pooled

__all__ = ["Lookahead", "Query", "marginals", "variance_reductions"]


class Query(NamedTuple):
    """A batch of one, its integral, and ``q x d`` points in its unit cube."""

    single: GPBatch
    integral: Integral
    X: Tensor


class Lookahead:
    """``b`` GPs, their integrals of one kind, and ``b x q x d`` points."""

    def __init__(self, gps: GPBatch, integrals: Sequence[Integral], X: Tensor) -> None:
        self._gps, self._at = gps, gps.at(X)
        self._nugget = gps.kernels.scaled(gps.nugget, self._at.points)
        self._covariance = gps.covariance_with(
            Functional.joined([integral.functional for integral in integrals]),
            padded([integral.whitened for integral in integrals]),
            self._at.points,
            self._at.whitened,
        )

    def reductions(self) -> Tensor:
        """``b x q`` amounts by which the points, taken in order, lower the integrals' variances."""
        gps, (points, whitened, _, _) = self._gps, self._at
        joint = torch.baddbmm(gps.correlation(points, points), whitened, whitened.mT, alpha=-1)
        joint.diagonal(dim1=1, dim2=2).add_(self._nugget + gps.noise)
        factor, failed = cholesky_ex(joint)
        steps = torch.linalg.solve_triangular(factor, self._covariance.unsqueeze(-1), upper=False)
        # Points from the first failed pivot on are known to round-off already.
        failed, counts = failed.unsqueeze(1), torch.arange(joint.shape[1], device=joint.device) + 1
        valid = (failed == 0) | (counts < failed)
        return gps.outputscale * steps.squeeze(-1).square().where(valid, 0.0)

    def greedy_order(self, count: int, emphasis: Tensor) -> Tensor:
        """``b x count`` rows of points, each of which lowers the variance most after those before.

        Args:
            count: How many to pick.
            emphasis: ``b x q`` factors on the reductions. A negative one bars its point.
        """
        gps, (points, whitened, _, unexplained) = self._gps, self._at
        nugget, known = (self._nugget + gps.noise).unsqueeze(1), whitened.shape[-1]
        # All vectors are rows, b x 1 x q.
        covariance, variance = self._covariance[:, None], (unexplained - self._nugget)[:, None]
        barred = emphasis.clamp_max(0).unsqueeze(1)
        weights = emphasis.clamp_min(0).unsqueeze(1)
        basis = torch.cat(
            [whitened.mT, whitened.new_zeros(len(weights), count, weights.shape[2])], 1
        )
        picks = []
        for row in range(known, known + count):
            total = variance.clamp_min(0).add_(nugget)
            scores = covariance.square().mul_(weights).div_(total).add_(barred)
            picks.append(pick := scores.argmax(2, keepdim=True))
            weights.scatter_(2, pick, 0.0)
            barred.scatter_(2, pick, -1.0)
            scale, before = total.gather(2, pick).rsqrt_(), basis[:, :row]
            column = gps.correlation(gps.kernels.pick(points, pick), points)
            column.baddbmm_(before.gather(2, pick.expand(-1, row, 1)).mT, before, alpha=-1)
            basis[:, row : row + 1] = column.mul_(scale)
            covariance = covariance.addcmul(column, scale * covariance.gather(2, pick), value=-1)
            variance.addcmul_(column, column, value=-1)
        return torch.cat(picks, 2).squeeze(1)


@pooled()
def marginals(queries: Sequence[Query]) -> list[tuple[Tensor, Tensor]]:
    """For each query, the GP's ``q`` means and variances at its points."""
    return in_groups(_marginals, queries, _footprint)


@pooled(patience=6)
def variance_reductions(queries: Sequence[Query]) -> list[Tensor]:
    """For each query, its `Lookahead.reductions`."""
    return in_groups(_reductions, queries, lambda p: _footprint(p, p.integral.functional.kind))


def _footprint(query: Query, *kind: Hashable) -> Footprint:
    (process,), count = query.single.processes, len(query.X)
    return Footprint.of(process.X, process.kind, *kind, (count // 16).bit_length(), queries=count)


def _marginals(queries: list[Query]) -> list[tuple[Tensor, Tensor]]:
    singles, _, points = zip(*queries, strict=True)
    gps, sizes = GPBatch.joined(singles), [len(X) for X in points]
    at = gps.at(padded(points, MIDDLE))
    variances = gps.outputscale * at.unexplained
    return list(zip(trimmed(at.mean, sizes), trimmed(variances, sizes), strict=True))


def _reductions(queries: list[Query]) -> list[Tensor]:
    singles, integrals, points = zip(*queries, strict=True)
    lookahead = Lookahead(GPBatch.joined(singles), integrals, padded(points, MIDDLE))
    return trimmed(lookahead.reductions(), [len(X) for X in points])
