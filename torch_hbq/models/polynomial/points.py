"""Choosing the points that most lower the variance of a polynomial GP's integral."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.marginals import AxisLaws, AxisRules
from torch_hbq.models.polynomial.gp import PolynomialGP
from torch_hbq.models.polynomial.integral import PolynomialIntegral
from torch_hbq.support.devices import cumsum
from torch_hbq.support.sampling import Sampler

__all__ = ["blind_draws", "candidates", "greedy_rows"]

CANDIDATES = 768
# Good nodes lie farther out than draws from the law, as those of Gauss rules do. Candidates are
# drawn with normal scores of up to this width, and crowd towards the ends of uniform axes.
WIDEST = 2.0
MARGIN = 1e-6


def candidates(
    laws: AxisLaws, box: Box, rules: AxisRules, tilted: Tensor, count: int, sampler: Sampler
) -> Tensor:
    """``q x d`` points in a box, from its laws, from wider ones, and from the tilted ones."""
    size = (CANDIDATES + 4 * count) // 4
    plain, wider, widest, heavy = sampler.shifted(4 * size).clamp(MARGIN, 1 - MARGIN).split(size)
    crowded = ((1 - torch.cos(torch.pi * widest)) / 2).clamp(MARGIN, 1 - MARGIN)
    ends = cumsum(tilted.T, 1).contiguous()
    rows = torch.searchsorted(ends, ends[:, -1:] * heavy.T.contiguous()).clamp_max(len(tilted) - 1)
    # The rules' nodes are few, so each point moves a little way towards a draw from the law.
    near = torch.lerp(rules.nodes.gather(0, rows.T), laws.draw(box, plain), 0.02)
    points = [
        laws.draw(box, plain),
        laws.draw(box, wider, WIDEST**0.5),
        laws.draw(box, widest.where(laws.scored, crowded), WIDEST),
        near[box.contains(near)],
    ]
    return laws.snapped(torch.cat(points))


def blind_draws(laws: AxisLaws, box: Box, count: int, sampler: Sampler) -> Tensor:
    """``count x d`` points in a box, from laws a little wider than its own."""
    uniform = sampler.uniform(count * box.dim).view(count, box.dim).clamp(MARGIN, 1 - MARGIN)
    return laws.snapped(laws.draw(box, uniform, WIDEST**0.5))


def greedy_rows(
    gp: PolynomialGP, integral: PolynomialIntegral, features: Tensor, forced: int, count: int
) -> list[int]:
    """The rows of ``count`` of ``d x q x m`` features, once the first ``forced`` are taken."""
    spectrum, at = gp.spectrum, gp.at(features)
    noise = 0.0 if gp.targets.noise is None else float(gp.targets.noise.mean()) / gp.outputscale
    prior = spectrum.gram(features, integral.point)[:, 0]
    covariance, variance = prior - at.whitened @ integral.latent.whitened[0], at.variance
    steps = min(forced + count, len(variance))
    basis, rows = torch.cat([at.whitened.T, prior.new_zeros(steps, len(prior))]), list[int]()
    free = torch.ones_like(prior)
    for step in range(steps):
        total = variance.clamp_min(0) + gp.nugget + noise
        scores = (covariance.square() / total).where(free > 0, -1.0)
        rows.append(row := step if step < forced else int(scores.argmax()))
        free[row], known = 0.0, basis[: len(gp) + step]
        column = spectrum.gram(features, features[:, row : row + 1])[:, 0] - known[:, row] @ known
        basis[len(gp) + step] = column = column / total[row].sqrt()
        covariance = covariance - column * covariance[row] / total[row].sqrt()
        variance = variance - column.square()
    return rows[forced:]
