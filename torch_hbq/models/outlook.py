"""What points that have not been evaluated would tell about a GP's integral."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hbq.models.cohort import Cohort
from torch_hbq.models.functionals import Functional
from torch_hbq.models.grouping import MIDDLE, Bulk, in_groups, padded, trimmed
from torch_hbq.models.warped import Integral
from torch_hbq.pooling import pooled

__all__ = ["Outlook", "Prospect", "marginals", "variance_reductions"]


class Prospect(NamedTuple):
    """A cohort of one, its integral, and ``q x d`` points in its unit cube."""

    single: Cohort
    integral: Integral
    X: Tensor


class Outlook:
    """``b`` GPs, their integrals of one kind, and ``b x q x d`` points."""

    def __init__(self, cohort: Cohort, integrals: Sequence[Integral], X: Tensor) -> None:
        self._cohort, self._at = cohort, cohort.at(X)
        self._covariance = cohort.covariance_with(
            Functional.joined([integral.functional for integral in integrals]),
            padded([integral.whitened for integral in integrals]),
            self._at.points,
            self._at.whitened,
        )

    def reductions(self) -> Tensor:
        """``b x q`` amounts by which the points, taken in order, lower the integrals' variances."""
        cohort, (points, whitened, _, _) = self._cohort, self._at
        joint = torch.baddbmm(cohort.correlation(points, points), whitened, whitened.mT, alpha=-1)
        joint.diagonal(dim1=1, dim2=2).add_(cohort.nugget + cohort.noise)
        factor, failed = torch.linalg.cholesky_ex(joint)
        steps = torch.linalg.solve_triangular(factor, self._covariance.unsqueeze(-1), upper=False)
        # Points from the first failed pivot on are known to round-off already.
        failed, counts = failed.unsqueeze(1), torch.arange(joint.shape[1], device=joint.device) + 1
        valid = (failed == 0) | (counts < failed)
        return cohort.outputscale * steps.squeeze(-1).square().where(valid, 0.0)

    def greedy_order(self, count: int, emphasis: Tensor) -> Tensor:
        """``b x count`` rows of points, each of which lowers the variance most after those before.

        Args:
            count: How many to pick.
            emphasis: ``b x q`` factors on the reductions. A negative one bars its point.
        """
        cohort, (points, whitened, _, unexplained) = self._cohort, self._at
        nugget, known = (cohort.nugget + cohort.noise).unsqueeze(-1), whitened.shape[-1]
        # All vectors are rows, b x 1 x q.
        covariance, variance = self._covariance[:, None], (unexplained - cohort.nugget)[:, None]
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
            column = cohort.correlation(cohort.kernels.pick(points, pick), points)
            column.baddbmm_(before.gather(2, pick.expand(-1, row, 1)).mT, before, alpha=-1)
            basis[:, row : row + 1] = column.mul_(scale)
            covariance = covariance.addcmul(column, scale * covariance.gather(2, pick), value=-1)
            variance.addcmul_(column, column, value=-1)
        return torch.cat(picks, 2).squeeze(1)


@pooled()
def marginals(prospects: Sequence[Prospect]) -> list[tuple[Tensor, Tensor]]:
    """For each prospect, the GP's ``q`` means and variances at its points."""
    return in_groups(_marginals, prospects, _bulk)


@pooled(patience=6)
def variance_reductions(prospects: Sequence[Prospect]) -> list[Tensor]:
    """For each prospect, its `Outlook.reductions`."""
    return in_groups(_reductions, prospects, lambda p: _bulk(p, p.integral.functional.kind))


def _bulk(prospect: Prospect, *kind: Hashable) -> Bulk:
    X, count = prospect.single.processes[0].X, len(prospect.X)
    return Bulk.of(X, *kind, (count // 16).bit_length(), queries=count)


def _marginals(prospects: list[Prospect]) -> list[tuple[Tensor, Tensor]]:
    singles, _, points = zip(*prospects, strict=True)
    cohort, sizes = Cohort.joined(singles), [len(X) for X in points]
    at = cohort.at(padded(points, MIDDLE))
    variances = cohort.outputscale * at.unexplained
    return list(zip(trimmed(at.mean, sizes), trimmed(variances, sizes), strict=True))


def _reductions(prospects: list[Prospect]) -> list[Tensor]:
    singles, integrals, points = zip(*prospects, strict=True)
    outlook = Outlook(Cohort.joined(singles), integrals, padded(points, MIDDLE))
    return trimmed(outlook.reductions(), [len(X) for X in points])
