"""Members that keep their sign, under a shared GP of their logarithms."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hbq.coordinates.charts.scores import REACH, log_bell
from torch_hbq.coordinates.marginals import unit_of
from torch_hbq.models.kernel_means import gauss_legendre
from torch_hbq.models.shared.groups import CHUNK_ENTRIES, Group, Integrals, Solution
from torch_hbq.models.shared.rules import Rule
from torch_hbq.support.sampling import Sampler

__all__ = ["LogGroup"]

# The first grid has this many nodes per point. It is refined by the factor, up to the limits, until
# the integral changes by less than the share of a standard deviation.
NODES_PER_POINT, LEAST_NODES, GRID_GROWTH, NEGLIGIBLE = 4, 64, 2, 0.3
MOST_NODES, MOST_NODES_PER_AXIS = 2**13, 1024
# No grid is refined for a relative change below this.
AMPLE = 1e-9
# Beyond this many axes, Sobol nodes take the place of a grid, in blocks that show their error.
MOST_GRID_AXES, SOBOL_NODES, BLOCKS = 4, 2048, 8
# Beyond this order, Gauss-Legendre nodes on a normal score lie closer than Gauss-Hermite ones.
MOST_HERMITE = 48
# A surrogate may overshoot far from its data. The square of exp of this is still finite.
LARGEST_LOG = 100.0
# The exponential of a polynomial can outgrow any density. Where that is below this share of its
# peak, a logarithm may rise above all values only if its standard deviation is small.
OUTSKIRTS, TRUSTED_STD = 1e-3, 0.5
# What a surrogate puts this far above every value is doubted in full, as by `UnseenPeak`.
UNSEEN_PEAK = 5.0
# Two estimates agree within this many standard deviations.
AGREEMENT = 3.0
# With this relative error, an estimate without a warp counts as wholly unsure.
UNSURE = 0.1


class _Sums(NamedTuple):
    """``m`` surrogates on one grid.

    Attributes:
        mean: Their integrals.
        weights: The ``n x m`` derivatives of those in the logarithms.
        unseen: The parts of the integrals where the surrogates lie far above every value.
        beyond: The errors of what lies in the outskirts, and of Sobol nodes.
    """

    mean: Tensor
    weights: Tensor
    unseen: Tensor
    beyond: Tensor


class LogGroup(Group):
    """A grid integrates the exponentials. It lets go of the members that it serves badly.

    Args:
        rule: The rule.
        members: The places of ``m`` members among all.
        solution: Their logarithms under the rule.
        values: Their ``n x m`` values, without the rule's density.
        plain: Their integrals without a warp.

    Attributes:
        signs: The signs of the members that it keeps.
        dropped: The places of the others.
        suspected: The errors that their logarithms suggest in their ``plain`` integrals.
    """

    def __init__(
        self, rule: Rule, members: Tensor, solution: Solution, values: Tensor, plain: Integrals
    ) -> None:
        super().__init__(rule, members, solution)
        signs, self._tops = values[0].sign(), values.abs().amax(0).log()
        sums, change = self._refined()
        mean, variance, floor = self._calibrated(sums.mean, sums.weights, solution)
        variance = variance + change.square() + sums.beyond.square()
        wild = ~(variance < mean.square())
        gap = (signs * mean - plain.mean).abs()
        dropped = wild | ((gap.square() < AGREEMENT**2 * variance) & (variance > plain.variance))
        # The likelier model may be the wider one. Its word counts as far as the other is unsure.
        unsure = (plain.variance.sqrt() / (UNSURE * plain.mean.abs())).clamp_max(1)
        self.dropped, self.suspected = members[dropped], (gap * unsure.where(~wild, 1.0))[dropped]

        variance = variance + sums.unseen.square()
        kept = (~dropped).nonzero()[:, 0]
        self.members, self.solution, self.signs = members[kept], solution.select(kept), signs[kept]
        self.integrals = Integrals(*(each[kept] for each in (signs * mean, variance, floor)))
        self.weights = (signs * sums.weights)[:, kept]

    def _refined(self) -> tuple[_Sums, Tensor]:
        """The sums on each member's finest grid, and how far they are from those before."""
        active, change = torch.arange(len(self.members), device=self.members.device), 0 * self._tops
        if self.rule.leaf.box.dim > MOST_GRID_AXES:
            return self._summed(_scattered(self.rule), active, BLOCKS), change
        size = max(NODES_PER_POINT * len(self.rule.weights), LEAST_NODES)
        most = max(min(MOST_NODES, MOST_NODES_PER_AXIS**self.rule.leaf.box.dim), GRID_GROWTH * size)
        sums = self._summed(_grid(self.rule, size), active)
        variance = self._calibrated(sums.mean, sums.weights, self.solution).variance
        tolerance = NEGLIGIBLE * (variance + sums.beyond.square()).sqrt() / sums.mean + AMPLE
        while len(active) and (size := GRID_GROWTH * size) <= most:
            finer = self._summed(_grid(self.rule, size), active)
            change[active] = (finer.mean - sums.mean[active]).abs()
            for old, new in zip(sums, finer, strict=True):
                old[..., active] = new
            active = active[~(change[active] <= tolerance[active] * finer.mean)]
        return sums, change

    def _summed(self, cubature: tuple[Tensor, Tensor], active: Tensor, blocks: int = 1) -> _Sums:
        rule, (nodes, masses), parts = self.rule, cubature, []
        (whitened, variances), density = rule.at(nodes), rule.density(nodes)[:, None]
        far = (density[:, 0] < OUTSKIRTS * rule.density(rule.leaf.data.X).max()).nonzero()[:, 0]
        for chunk in active.split(max(CHUNK_ENTRIES // len(nodes), 1)):
            own = self.solution.select(chunk)
            logs = torch.addmm(own.centre, whitened, own.residuals)
            stds = variances[far].outer(own.scale).sqrt()
            logs[far] = logs[far].where(stds < TRUSTED_STD, logs[far].minimum(self._tops[chunk]))
            towering = logs > self._tops[chunk] + math.log(UNSEEN_PEAK)
            heights = logs.clamp_(-4 * LARGEST_LOG, LARGEST_LOG).exp_().mul_(density)
            mean, weights = masses @ heights, rule.unwhiten((whitened.T * masses) @ heights)
            weights = weights + (mean - weights.sum(0)) / len(weights)
            beyond = masses[far] @ (heights[far] * (AGREEMENT * stds).clamp_max(AGREEMENT))
            if blocks > 1:
                means = masses.view(blocks, 1, -1) @ heights.view(blocks, -1, len(chunk))
                beyond = beyond.hypot(math.sqrt(blocks) * means[:, 0].std(0))
            parts.append((mean, weights, masses @ heights.mul_(towering), beyond))
        return _Sums(*(torch.cat(column, -1) for column in zip(*parts, strict=True)))

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        logs, variance = self._latent(X)
        mean = self.signs * logs.clamp_max(LARGEST_LOG).exp()
        return mean, mean.square() * variance

    def slopes(self, values: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance, _ = self.integrals
        relative = self._scale_slopes() + 2 * self.weights / mean
        return self.weights / values, variance * relative / values


def _scattered(rule: Rule) -> tuple[Tensor, Tensor]:
    """Sobol nodes from the inputs' laws in a rule's box, and their weights, without the density."""
    box = rule.leaf.box
    unit = Sampler(box.dim, 0, box.lower.device).sobol(SOBOL_NODES)
    X = box.from_unit(unit) if rule.laws is None else rule.laws.draw(box, unit)
    return X, rule.mass / SOBOL_NODES / rule.density(X)


def _grid(rule: Rule, size: int) -> tuple[Tensor, Tensor]:
    """At least ``size`` Gauss nodes in a rule's box, and their weights, without the density."""
    box, axes = rule.leaf.box, []
    order = math.ceil(size ** (1 / box.dim))
    nodes, weights = gauss_legendre(order, box.lower.device)
    normal = (
        [False] * box.dim if rule.laws is None else (rule.laws.scored & (box.width == 1)).tolist()
    )
    for lower, width, is_normal in zip(box.lower, box.width, normal, strict=True):
        if is_normal and order <= MOST_HERMITE:
            z, shares = map(nodes.new_tensor, np.polynomial.hermite_e.hermegauss(order))
            z = z.clamp(-REACH, REACH)
            axes.append((unit_of(z), shares / shares.sum() / (2 * REACH * log_bell(z).exp())))
        else:
            axes.append((lower + width * nodes, width * weights))
    X, factors = (torch.cartesian_prod(*each).view(-1, box.dim) for each in zip(*axes, strict=True))
    return X, factors.prod(1)
