"""The error check for regions in which the integrand gives no value."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torch_hbq.coordinates.failure_map import FailureMap
from torch_hbq.models.leaf_model import LeafModel, Setting
from torch_hbq.strategies.calibration import Calibration, Doubt, Memo
from torch_hbq.support.sampling import Sampler
from torch_hbq.tree import Tree

__all__ = ["FailingRegion", "region_errors"]

# A posterior's share in the region is taken from this many normal points, of this spread.
NUM_DRAWS, SPREAD = 1024, 1.3


@dataclass(frozen=True, eq=False)
class FailingRegion(Calibration):
    """Allows that, where it fails, the integrand may differ from the model as much as it varies.

    Whatever breaks a solver may well change the integrand, so the model's own variance, which
    takes it to go on smoothly, is not enough. The errors in all leaves are taken to be alike.

    Attributes:
        failures: The regions.
        values: The ``n`` weighted values at the map's good points, in the user's units.
        setting: The run.
    """

    failures: FailureMap = field(repr=False)
    values: Tensor = field(repr=False)
    setting: Setting = field(repr=False)

    def review(self, tree: Tree, memo: Memo) -> list[Doubt]:
        if not self.failures.share:
            return []
        nodes = tree.leaves()
        if self.setting.logarithmic:
            stds = [tree.figures(n)[0] * memo(self._posterior_share, n.leaf) for n in nodes]
        else:
            X, unit = self.failures.nodes.X, math.exp(tree.log_scale)
            stds = [float(self._errors[n.box.contains(X)].sum()) / unit for n in nodes]
        reason = f"the integrand fails in {self.failures.share:.1%} of the domain"
        pairs = zip(nodes, map(abs, stds), strict=True)
        total = sum(map(abs, stds))
        return [Doubt(node, variance=std * total, reason=reason) for node, std in pairs if std]

    @cached_property
    def _errors(self) -> Tensor:
        """What each of the map's nodes adds to the standard deviation, in the user's units."""
        if self.setting.event is not None:  # the event is as likely there as not
            return self.failures.covered * self.failures.nodes.shares / 2
        return region_errors(self.failures, self.values.detach()[:, None], self.setting)[:, 0]

    def _posterior_share(self, leaf: LeafModel) -> float:
        """The share of a leaf's evidence that its model puts into the regions."""
        sampler = Sampler(leaf.box.dim, 0, leaf.box.lower.device)
        z = torch.special.ndtri(sampler.sobol(NUM_DRAWS))
        points, heights = leaf.normal_form(SPREAD * z)
        weights = (heights - (SPREAD**2 - 1) * z.square().sum(1) / 2).softmax(0).nan_to_num()
        return float(weights[self.failures.covers(points)].sum())


def region_errors(failures: FailureMap, values: Tensor, setting: Setting) -> Tensor:
    """What each of the map's nodes adds to the errors of ``n x m`` weighted values."""
    X, shares = failures.nodes
    volumes = torch.full_like(shares, 1 / len(X))
    if setting.is_law:
        values, volumes = values / setting.chart.log_weight(failures.good).exp()[:, None], shares
    nearest = values[failures.nearest_good]
    deviations = nearest - volumes @ nearest
    size = deviations.abs().amax(0).clamp_min(torch.finfo(X.dtype).tiny)  # squares may overflow
    spread = size * (volumes @ (deviations / size).square()).sqrt()
    return (failures.covered * volumes)[:, None] * deviations.hypot(spread)
