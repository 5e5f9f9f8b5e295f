"""Choosing the points that tell most about a posterior's mass."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_hbq.coordinates.posterior.normal_scores import INNER_REACH
from torch_hbq.models.density.rule import Rule
from torch_hbq.models.density.surrogate import Prediction
from torch_hbq.support.sampling import Sampler

__all__ = ["choose"]

CANDIDATES = 384
# Candidates follow the density to this power, which widens it, and so does the weight of each.
POWER = 0.5
# The density is taken to be higher by one of the GP's standard deviations, up to this much, so
# that points also go to where mass may have been missed.
MOST_OPTIMISM = 2.0
# In a curved frame, this share of the points follows the ridge, this many standard deviations out.
CREST_SHARE, CREST_RANGE = 0.2, (2.0, 4.0)


def choose(
    rule: Rule, contains: Callable[[Tensor], Tensor], pending: Tensor, count: int, sampler: Sampler
) -> Tensor:
    """``count x d`` normal scores among a rule's nodes, the most useful first.

    Two aims take turns: to lower the variance of the integral, and to lower that of the log
    density wherever it is high. The second finds the errors that the first assumes away.

    Args:
        rule: The rule.
        contains: Marks the scores that lie in its set.
        pending: ``p x d`` scores whose values are still to come.
        count: How many are wanted.
        sampler: The source of randomness.
    """

    def allowed(z: Tensor) -> Tensor:
        return contains(z) & (z.abs().amax(1) < INNER_REACH)

    surrogate, nodes = rule.surrogate, rule.at
    hopeful = (nodes.mean + nodes.variance.sqrt().clamp_max(MOST_OPTIMISM)).clamp_max(2)
    if surrogate.boundary is not None:
        hopeful = hopeful + surrogate.boundary.log_allowed(nodes.z)
    usable = allowed(nodes.z)
    hopeful = hopeful.where(usable, -1e9)
    # Gumbel noise makes the largest keys a sample without replacement.
    keys = POWER * hopeful - rule.log_proposal - (-sampler.uniform(len(hopeful)).log()).log()
    rows = keys.topk(min(CANDIDATES + count, int(usable.sum()))).indices
    edge = _on_boundary(rule, usable, count)
    on_crest = (
        int(CREST_SHARE * (count - len(edge)) + sampler.uniform(1))
        if surrogate.frame.drivers
        else 0
    )
    crest = _on_crest(rule, allowed, sampler.uniform(3 * on_crest).view(3, on_crest))
    pending = torch.cat([pending, crest])
    count = min(count - len(edge) - len(crest), len(rows))

    waiting = surrogate.at(surrogate.frame.from_scores(pending)[0], pending)
    at = Prediction(*(torch.cat([a, b[rows]]) for a, b in zip(waiting, nodes, strict=True)))
    covariance, noise = surrogate.covariance(at, at), surrogate.noise_at(at) + 1e-12
    masses = (hopeful - rule.log_proposal).softmax(0)
    with_integral = rule.embedding(at.u, masses) - at.whitened @ (masses @ nodes.whitened)
    weights = torch.nn.functional.pad((POWER * hopeful[rows]).softmax(0), (len(pending), 0))
    free, picks = torch.ones_like(noise, dtype=torch.bool), []
    for turn in range(len(pending) + count):
        variance, pick = covariance.diagonal().clamp_min(0) + noise, turn
        if turn >= len(pending):
            first_aim = (turn + len(surrogate.u)) % 2
            gains = with_integral.square() if first_aim else weights @ covariance.square()
            picks.append(pick := int((gains / variance).where(free, -1.0).argmax()))
        free[pick], column = False, covariance[pick] / variance[pick].sqrt()
        with_integral = with_integral - column * (with_integral[pick] / variance[pick].sqrt())
        covariance.addr_(column, column, alpha=-1)
    return torch.cat([nodes.z[edge], crest, at.z[picks]])


def _on_crest(rule: Rule, usable: Callable[[Tensor], Tensor], draws: Tensor) -> Tensor:
    """Scores far out along the drivers, on the crest of the ridge, given ``3 x k`` uniform draws.

    They show whether the ridge goes on, which points off the crest confound with its bending.
    """
    frame, (which, side, far) = rule.surrogate.frame, draws
    axes = (
        torch.arange(len(frame.order), device=draws.device)
        == (which[:, None] * frame.drivers).long()
    )
    distances = CREST_RANGE[0] + far * (CREST_RANGE[1] - CREST_RANGE[0])
    z = frame.to_scores(axes * distances.copysign(side - 0.5).unsqueeze(1))
    return z[usable(z)]


def _on_boundary(rule: Rule, usable: Tensor, count: int) -> list[int]:
    """The nodes whose labels would place a boundary best: its fair share of ``count``."""
    if rule.boundary_doubt is None:
        return []
    variance, gains = rule.boundary_doubt
    std = float(variance.sqrt())
    share = std / (std + rule.gp_variance**0.5 + 1e-300)
    gains, u, picks = gains.where(usable, 0.0), rule.at.u, []
    for _ in range(round(min(share, 0.8) * count)):
        if not gains[pick := int(gains.argmax())] > 0:
            break
        picks.append(pick)
        # A label tells much about its neighbours, too.
        gains = gains * -(-(u - u[pick]).square().mean(1)).expm1()
    return picks
