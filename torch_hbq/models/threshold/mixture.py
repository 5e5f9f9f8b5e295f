"""A mixture of normal laws that follows a rare event, for importance sampling on a surrogate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hbq.support.sampling import Sampler

__all__ = ["Mixture", "adapted"]

COMPONENTS, EM_STEPS = 12, 8
# The standard normal law keeps a share, which bounds the weights. So does one of this width, which
# finds parts of the event that the components have missed.
PLAIN_SHARE, WIDE_SHARE, WIDE = 0.08, 0.17, 2.5
# A round of adaptation draws this many points for each 16 axes or fewer. It rests on at least the
# following share of them, by lowering the threshold or by flattening the weights.
ROUND_SIZE, EFFECTIVE_SHARE = 1024, 1 / 16
MOST_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class Mixture:
    """Normal laws of unit variance over ``d`` normal scores, beside two around the origin.

    Attributes:
        centres: Their ``k x d`` means.
        shares: Their ``k`` shares, which add up to 1.
    """

    centres: Tensor
    shares: Tensor

    @classmethod
    def standard(cls, dim: int, like: Tensor) -> Mixture:
        """The one that knows of no event."""
        return cls(like.new_zeros(1, dim), like.new_ones(1))

    def draw(self, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """For ``q x (1 + d)`` uniform points: draws, and their log weights for the standard law."""
        origin, dim = self.shares.new_tensor([PLAIN_SHARE, WIDE_SHARE]), self.centres.shape[1]
        shares = torch.cat([origin, (1 - origin.sum()) * self.shares])
        centres = torch.cat([self.centres.new_zeros(2, dim), self.centres])
        widths = torch.cat([origin.new_tensor([1.0, WIDE]), torch.ones_like(self.shares)])
        picks = torch.searchsorted(shares.cumsum(0)[:-1], uniform[:, 0].contiguous())
        z = centres[picks] + widths[picks, None] * torch.special.ndtri(uniform[:, 1:])
        logs = shares.log() - dim * widths.log() - (torch.cdist(z, centres) / widths).square() / 2
        return z, -z.square().sum(1) / 2 - logs.logsumexp(1)

    @classmethod
    def fitted(cls, z: Tensor, weights: Tensor) -> Mixture:
        """The one that suits ``q x d`` points with weights that add up to 1."""
        centres, masses = _spread_out(z[weights >= weights.square().sum() / 10]), z.new_ones(1)
        for _ in range(EM_STEPS):
            logs = masses.log() - torch.cdist(z, centres).square() / 2
            held = logs.softmax(1) * weights.unsqueeze(1) + torch.finfo(z.dtype).tiny
            masses = held.sum(0)
            centres = (held / masses).T @ z
        # Offsets that chance explains are dropped. Over many axes they would spoil the weights.
        middle, chance = weights @ z, (held / masses).square().sum(0).unsqueeze(1)
        offsets = centres - middle
        centres = middle + offsets * (1 - chance / offsets.square()).clamp_min(0)
        # Small parts of the event get more than their share, so that the next fit keeps them.
        return cls(centres, masses.sqrt() / masses.sqrt().sum())


def _spread_out(z: Tensor) -> Tensor:
    """`COMPONENTS` of some points, each as far as can be from those before it."""
    rows = [int(z.square().sum(1).argmin())]
    while len(rows) < min(COMPONENTS, len(z)):
        rows.append(int(torch.cdist(z, z[rows]).amin(1).argmax()))
    return z[rows]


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
        mixture = Mixture.fitted(z, weights)
        if settled:
            break
    return mixture
