"""The probability of an event under a surrogate, and how sure the surrogate is of it."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts.scores import REACH
from torch_hbq.coordinates.marginals import AxisLaws, score_of, unit_of
from torch_hbq.models.threshold.mixture import Mixture, adapted
from torch_hbq.models.threshold.surrogate import Surrogate
from torch_hbq.support.sampling import Sampler

__all__ = ["Share", "normal_scores", "share_of", "unit_points"]

# The average has this many replicates, whose spread gives its error, of so many nodes at first.
REPLICATES, FIRST_SIZE = 8, 512
# Where it matters they grow, until that error is this share of the surrogate's own.
MOST_SIZE, NEGLIGIBLE = 8192, 0.3
# Discrete inputs with up to this many combinations are summed over.
MOST_CELLS = 2**14


class Share(NamedTuple):
    """The probability of the rarer side of a threshold.

    Attributes:
        side: 1 if that side is the event, and -1 if it is the rest.
        mean: The probability of the place where the surrogate's mean lies on that side.
        rule_variance: The squared error of that average.
        nodes: ``q x d`` points of the unit cube.
        weights: Their ``q`` probabilities.
        depths: By how many standard deviations each is predicted to lie on that side.
        mixture: The law that the nodes were drawn from.
    """

    side: int
    mean: float
    rule_variance: float
    nodes: Tensor
    weights: Tensor
    depths: Tensor
    mixture: Mixture

    @property
    def model_std(self) -> float:
        """The error that the surrogate allows, if its errors everywhere have one sign.

        The probability that it expects to misplace is then the mean of a half-normal variable.
        """
        misplaced = self.weights @ torch.special.log_ndtr(-self.depths.abs()).exp()
        return math.sqrt(math.pi / 2) * float(misplaced)


def unit_points(laws: AxisLaws, z: Tensor) -> Tensor:
    """The points of the unit cube with ``q x d`` normal scores."""
    return unit_of(z).where(laws.scored, torch.special.ndtr(z)).clamp(0, 1)


def normal_scores(laws: AxisLaws, X: Tensor) -> Tensor:
    """Undo `unit_points`."""
    return score_of(X).where(laws.scored, torch.special.ndtri(X).clamp(-REACH, REACH))


def share_of(surrogate: Surrogate, laws: AxisLaws, start: Mixture, accuracy: float) -> Share:
    """Estimate it, with more nodes if the first ones miss a relative ``accuracy``."""
    if all(map(laws.is_discrete, range(laws.dim))) and (found := _summed(surrogate, laws, start)):
        return found
    # A seed from the points gives each run and each batch errors of its own.
    X = surrogate.known.data.X
    sampler = Sampler(1 + laws.dim, int(2**20 * float(X.sum())), X.device)

    def variables(z: Tensor) -> Tensor:
        return laws.variables(unit_points(laws, z))

    bulk = torch.special.ndtri(sampler.scrambled(FIRST_SIZE)[:, 1:])
    side = -1 if surrogate.margins(variables(bulk)).median() > 0 else 1

    def predict(z: Tensor) -> tuple[Tensor, Tensor]:
        margins, stds = surrogate.margins_with_stds(variables(z))
        return side * margins, stds

    def draw(size: int) -> tuple[Tensor, Tensor]:
        z, logs = mixture.draw(torch.cat([sampler.scrambled(size) for _ in range(REPLICATES)]))
        return z, logs.exp() / len(z)

    mixture, size = adapted(start, predict, sampler), FIRST_SIZE
    z, weights = draw(size)
    margins, stds = predict(z)
    nodes = unit_points(laws, z)
    share = Share(side, *_average(weights, margins), nodes, weights, margins / stds, mixture)
    allowed = max(NEGLIGIBLE * share.model_std, accuracy * share.mean)
    while share.rule_variance > allowed**2 and size < MOST_SIZE:
        mixture = mixture.refined(z, weights * (margins > 0))
        z, weights = draw(size := 4 * size)
        mean, variance = _average(weights, margins := side * surrogate.margins(variables(z)))
        share = share._replace(mean=mean, rule_variance=variance)
    return share


def _average(weights: Tensor, margins: Tensor) -> tuple[float, float]:
    """The weight of the nodes with positive margins, and its squared error."""
    sums = (weights * (margins > 0)).view(REPLICATES, -1).sum(1)
    # The spread of few replicates is itself uncertain, as in Student's distribution.
    student = (REPLICATES - 1) / (REPLICATES - 3)
    return min(float(sums.sum()), 1.0), student * REPLICATES * float(sums.var())


def _summed(surrogate: Surrogate, laws: AxisLaws, mixture: Mixture) -> Share | None:
    """The sum over all combinations of discrete inputs, if they are few enough."""
    rules, known = laws.rules(Box.unit(laws.dim, mixture.shares.device)), surrogate.known
    rows = [column.nonzero()[:, 0] for column in rules.weights.T]
    if math.prod(map(len, rows)) > MOST_CELLS:
        return None
    cells = torch.cartesian_prod(*rows).view(-1, laws.dim)
    nodes, weights = rules.nodes.gather(0, cells), rules.weights.gather(0, cells).prod(1)
    depths = torch.div(*surrogate.margins_with_stds(rules.variables.gather(0, cells)))
    if known.data.noise is None:  # an evaluated combination is beyond doubt
        seen = torch.cdist(laws.snapped(known.data.X), nodes, p=math.inf).argmin(1)
        depths[seen] = math.inf * (2 * known.inside.to(depths) - 1)
    side = -1 if weights[depths > 0].sum() > 0.5 else 1
    mean = float(weights[side * depths > 0].sum())
    return Share(side, mean, 0.0, nodes, weights, side * depths, mixture)
