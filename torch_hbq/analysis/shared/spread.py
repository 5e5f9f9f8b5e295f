"""How the members' values vary together over the inputs, read off their surrogates."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_hbq.analysis.shared.estimate import SharedEstimate
from torch_hbq.coordinates.charts import Chart
from torch_hbq.coordinates.marginals import AxisLaws
from torch_hbq.support.devices import cumsum
from torch_hbq.support.sampling import Sampler

__all__ = ["OutputSample"]

NUM_DRAWS = 4096


class OutputSample:
    """The surrogates at Sobol points of the inputs' distribution, or of a region's volume.

    Attributes:
        X: ``q x d`` points of the cube.
        values: The ``q x m`` values there.
        shares: Their ``q`` probabilities.
    """

    def __init__(self, estimate: SharedEstimate, chart: Chart) -> None:
        laws, cube = AxisLaws(chart), estimate.tree.root.box
        X = laws.draw(cube, Sampler(cube.dim, 0, cube.lower.device).sobol(NUM_DRAWS))
        log_weight = chart.log_weight(X)
        X, log_weight = (each[log_weight.isfinite()] for each in (X, log_weight))
        self.X = X
        self.values = estimate.predict(X) / log_weight.exp()[:, None] * estimate.scale
        self.shares = (log_weight - laws.log_weight(X)).softmax(0)

    def covariance(self) -> Tensor:
        """The ``m x m`` covariances."""
        centred = self.shares.sqrt()[:, None] * (self.values - self.shares @ self.values)
        return centred.T @ centred

    def quantiles(self, levels: list[float]) -> Tensor:
        """``k x m`` values, below which the members lie with ``k`` probabilities."""
        ranked, order = self.values.sort(0)
        below = cumsum(self.shares[order], 0)
        places = torch.stack([(below < level).sum(0) for level in levels])
        return ranked.gather(0, places.clamp_max(len(ranked) - 1))
