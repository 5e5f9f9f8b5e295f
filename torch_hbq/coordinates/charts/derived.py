"""Charts for continuous distributions that are made from others: truncations and mixtures."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy import stats
from scipy.optimize.elementwise import find_root
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts.base import Chart, Product
from torch_hbq.coordinates.charts.discrete import Discrete, Fixed, chart_of_values
from torch_hbq.coordinates.charts.limits import Interval
from torch_hbq.coordinates.charts.scores import (
    Marginals,
    ScipyMarginals,
    ScoreChart,
    log_bell,
    probability,
    probability_between,
    score_of_tails,
)

__all__ = ["Truncated", "in_scores", "mixture_of"]


def in_scores(chart: Chart, role: str) -> ScoreChart:
    """A chart of independent continuous axes, as one that is linear in the normal scores."""
    if isinstance(chart, Interval):
        lower, width = chart.box.lower, chart.box.width
        return ScipyMarginals(stats.uniform(lower.cpu().numpy(), width.cpu().numpy()), lower.device)
    if any(chart.discrete) or not (chart.separable and isinstance(chart, ScoreChart)):
        raise ValueError(f"{role} must be continuous, and of one variable")
    return chart


class Truncated(Marginals):
    """Independent continuous axes, given that they lie between ``lower`` and ``upper``."""

    def __init__(self, whole: Chart, lower: Tensor, upper: Tensor) -> None:
        self._whole = in_scores(whole, "a truncated distribution")
        self.box = Box(lower.maximum(whole.box.lower), upper.minimum(whole.box.upper))
        self._ends = self._whole.score(torch.stack([self.box.lower, self.box.upper]))
        self._mass = probability_between(self._ends[0], self._ends[1])
        if not ((self._mass > 0) & (self.box.width > 0)).all():
            raise ValueError(
                f"the support is empty: the distribution has no probability between "
                f"{lower.squeeze().tolist()} and {upper.squeeze().tolist()}"
            )

    def _quantile(self, z: Tensor) -> Tensor:
        below = probability(self._ends[0]) + probability(z) * self._mass
        above = probability(-self._ends[1]) + probability(-z) * self._mass
        return self._whole.point(score_of_tails(below, above)).clamp(self.box.lower, self.box.upper)

    def _rank(self, X: Tensor) -> Tensor:
        z = self._whole.score(X)
        below, above = probability_between(self._ends[0], z), probability_between(z, self._ends[1])
        return score_of_tails(below / self._mass, above / self._mass)

    def _log_slope(self, z: Tensor, X: Tensor) -> Tensor:
        return log_bell(z) - self._whole.log_marginals(X) + self._mass.log()


def mixture_of(components: Sequence[Chart], weights: Tensor) -> Chart:
    """The chart of one input that follows one of the ``m`` columns of some charts."""
    joined = Product(components)
    if weights.shape != (joined.num_columns,) or not (
        weights.min() >= 0 < weights.sum() < math.inf
    ):
        raise ValueError(
            f"a mixture needs a weight for each of its {joined.num_columns} components, none "
            f"negative and not all zero, got {weights.tolist()}"
        )
    weights = weights / weights.sum()
    box = Box(
        joined.box.lower[weights > 0].amin(0, True), joined.box.upper[weights > 0].amax(0, True)
    )
    if not any(joined.discrete):
        return Mixture(
            [in_scores(each, "each component of a mixture") for each in components], weights, box
        )
    tables = list(_tables(joined))
    values = torch.cat([each.values for each in tables])
    masses = torch.cat([w * each.masses for w, each in zip(weights, tables, strict=True)])
    ends = float(box.lower), float(box.upper)
    return chart_of_values(values.cpu().numpy(), masses.cpu().numpy(), weights.device, ends)


def _tables(chart: Chart) -> Iterator[Discrete | Fixed]:
    if isinstance(chart, Product):
        for each in chart.charts:
            yield from _tables(each)
    elif isinstance(chart, (Discrete, Fixed)):
        yield chart
    else:
        raise ValueError("the components of a mixture must be all continuous, or all discrete")


class Mixture(Marginals):
    """One axis that follows one of ``m`` continuous components: the columns of some charts."""

    def __init__(self, components: Sequence[ScoreChart], weights: Tensor, box: Box) -> None:
        self._components, self._weights, self.box = components, weights, box

    def _each(self, method: str, X: Tensor) -> Tensor:
        """The ``n x m`` results of a method of the components, for ``n x 1`` numbers."""
        parts = (getattr(c, method)(X.expand(*X.shape[:-1], c.dim)) for c in self._components)
        return torch.cat(list(parts), -1)

    def _quantile(self, z: Tensor) -> Tensor:
        def excess(x: np.ndarray, target: np.ndarray) -> np.ndarray:
            scores = self._rank(z.new_tensor(x).reshape(-1, 1)).nan_to_num(0.0, 40.0, -40.0)
            return np.asarray(scores.cpu().numpy().reshape(x.shape) - target)

        # The mixture's quantile lies between the least and the greatest of its components'.
        low, high = (e.cpu().numpy() for e in self._each("point", z).aminmax(dim=-1))
        target = z[..., 0].cpu().numpy()
        root = find_root(excess, (low, high), args=(target,), tolerances={"fatol": 1e-14})
        # Round-off can leave both ends on one side, and then one of them is the quantile.
        end = np.where(np.abs(root.f_bracket[0]) < np.abs(root.f_bracket[1]), *root.bracket)
        return z.new_tensor(np.where(np.isnan(root.x), end, root.x)).unsqueeze(-1)

    def _rank(self, X: Tensor) -> Tensor:
        z = self._each("score", X)
        below, above = probability(z) @ self._weights, probability(-z) @ self._weights
        return score_of_tails(below, above).unsqueeze(-1)

    def _log_slope(self, z: Tensor, X: Tensor) -> Tensor:
        logs = self._each("log_marginals", X).nan_to_num(-math.inf, math.inf)
        return log_bell(z) - (logs + self._weights.log()).logsumexp(-1, keepdim=True)

    def describe(self) -> str:
        weights = " ".join(f"{weight:.10g}" for weight in self._weights.tolist())
        return f"with the weights {weights} of components {Product(self._components).describe()}"
