"""A mixture of normal laws that follows a rare event, for importance sampling on a surrogate."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hbq.support.devices import cumsum
from torch_hbq.support.sampling import Sampler

__all__ = ["Mixture", "adapted"]

# Held-out points choose among these numbers of components.
COMPONENTS, EM_STEPS = (1, 8, 32), 8
# A feature of the points counts if it exceeds this many of its standard errors.
SIGNIFICANCE = 3.0
# The standard normal law keeps a share, which bounds the weights. So does one of this width, which
# finds parts of the event that the components have missed.
PLAIN_SHARE, WIDE_SHARE, WIDE = 0.08, 0.17, 2.5
# A round of adaptation draws this many points for each 16 axes or fewer. It rests on at least the
# following share of them, by lowering the threshold or by flattening the weights.
ROUND_SIZE, EFFECTIVE_SHARE = 1024, 1 / 16
MOST_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class Mixture:
    """Normal laws over ``d`` normal scores, beside two around the origin.

    Attributes:
        centres: Their ``k x d`` means.
        shares: Their ``k`` shares, which add up to 1.
        widths: The ``d`` deviations that they share. None is below 1, which keeps weights light.
    """

    centres: Tensor
    shares: Tensor
    widths: Tensor

    @classmethod
    def standard(cls, dim: int, like: Tensor) -> Mixture:
        """The one that knows of no event."""
        return cls(like.new_zeros(1, dim), like.new_ones(1), like.new_ones(dim))

    def draw(self, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """For ``q x (1 + d)`` uniform points: draws, and their log weights for the standard law."""
        origin, ones = self.shares.new_tensor([PLAIN_SHARE, WIDE_SHARE]), self.widths**0
        shares = torch.cat([origin, (1 - origin.sum()) * self.shares])
        centres = torch.cat([0 * ones.expand(2, -1), self.centres])
        widths = torch.stack([ones, WIDE * ones, *self.widths.expand_as(self.centres)])
        picks = torch.searchsorted(cumsum(shares, 0)[:-1], uniform[:, 0].contiguous())
        z = centres[picks] + widths[picks] * torch.special.ndtri(uniform[:, 1:])
        logs = _log_normals(z, centres, widths)
        return z, logs[:, 0] - (logs + shares.log()).logsumexp(1)

    def log_density(self, z: Tensor) -> Tensor:
        """``q`` log densities of the fitted components, up to a constant."""
        return (_log_normals(z, self.centres, self.widths) + self.shares.log()).logsumexp(1)

    def refined(self, z: Tensor, weights: Tensor) -> Mixture:
        """One that is fitted to weighted draws, if they tell more than a round of `adapted`."""
        enough = weights.sum().square() > EFFECTIVE_SHARE * ROUND_SIZE * weights.square().sum()
        return _best_fit(z, weights) if enough else self


def adapted(
    mixture: Mixture, predict: Callable[[Tensor], tuple[Tensor, Tensor]], sampler: Sampler
) -> Mixture:
    """Move a mixture to where an event may lie, by the cross-entropy method.

    Args:
        mixture: The start.
        predict: Gives ``q`` margins inside the event at ``q x d`` scores, and their deviations.
        sampler: The source of points with ``1 + d`` axes.
    """
    size = ROUND_SIZE * (1 + (sampler.dim - 2) // 16)
    least = round(EFFECTIVE_SHARE * size)
    for _ in range(MOST_ROUNDS):
        z, log_weights = mixture.draw(sampler.scrambled(size))
        margins, stds = predict(z)
        log_chances = torch.special.log_ndtr(margins / stds)
        settled = bool(log_chances.exp().sum() >= 2 * least)
        if not settled:
            log_chances[margins.topk(2 * least).indices] = 0.0
        logs = log_weights + log_chances
        while (weights := logs.softmax(0)).square().sum() > 1 / least:
            logs, settled = 0.7 * logs, False
        mixture = _best_fit(z, weights)
        if settled:
            break
    return mixture


def _log_normals(z: Tensor, centres: Tensor, widths: Tensor) -> Tensor:
    """``q x k`` log densities up to a constant, for ``k x d`` centres and their widths."""
    precisions = widths.expand_as(centres) ** -2
    constants = (precisions.log() - precisions * centres.square()).sum(1) / 2
    return z @ (precisions * centres).T - z.square() @ precisions.T / 2 + constants


def _best_fit(z: Tensor, weights: Tensor) -> Mixture:
    """The mixture for ``q x d`` weighted points, of the size that best predicts half of them."""
    z, weights = (each[weights > 1e-3 * weights.mean()] for each in (z, weights))
    half = len(z) // 2

    def score(count: int) -> float:
        return float(weights[half:] @ _fit(z[:half], weights[:half], count).log_density(z[half:]))

    return _fit(z, weights, max(COMPONENTS, key=score))


def _fit(z: Tensor, weights: Tensor, count: int) -> Mixture:
    """Expectation maximisation, with at most ``count`` components."""
    weights = weights / weights.sum()
    size, middle = 1 / float(weights.square().sum()), weights @ z
    # Along an axis where the points are no wider than the standard law, all components agree.
    # Their chance offsets would spoil the weights if there are many such axes.
    wide = weights @ (z - middle).square() > 1 + SIGNIFICANCE * math.sqrt(2 / size)
    common = middle * (1 - 1 / (size * middle.square())).clamp_min(0)
    centres, masses = _spread_out(z[weights > 0.1 / size], count), z.new_ones(1)
    for _ in range(EM_STEPS if count > 1 else 1):
        logs = masses.log() + _log_normals(z, centres, z.new_ones(1))
        held = logs.softmax(1) * weights.unsqueeze(1) + torch.finfo(z.dtype).tiny
        masses = held.sum(0)
        centres = (held / masses).T @ z
    variances = weights @ z.square() - masses @ centres.square()
    errors = (held / masses).norm(dim=0).unsqueeze(1)
    apart = (centres - middle).abs() > 1 + SIGNIFICANCE * errors / 2
    # Small parts of the event get more than their share, so that the next fit keeps them.
    shares = masses.sqrt() / masses.sqrt().sum()
    return Mixture(centres.where(wide | apart, common), shares, variances.clamp_min(1).sqrt())


def _spread_out(z: Tensor, count: int) -> Tensor:
    """At most ``count`` of some points, each as far as can be from those before it."""
    rows, distances = [int(z.square().sum(1).argmin())], torch.full_like(z[:, 0], math.inf)
    while len(rows) < min(count, len(z)):
        distances = distances.minimum((z - z[rows[-1]]).norm(dim=1))
        rows.append(int(distances.argmax()))
    return z[rows]
