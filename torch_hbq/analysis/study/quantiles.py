"""The distribution of an output, from weighted points on a surrogate's paths."""

from __future__ import annotations

import math
import zlib

import torch
from torch import Tensor

from torch_hbq.analysis.study.proposal import Proposal, points_of
from torch_hbq.analysis.study.surrogate import NEGLIGIBLE, REPLICATES, Surrogate
from torch_hbq.support.devices import cumsum
from torch_hbq.support.sampling import Sampler

__all__ = ["output_quantile", "output_sample"]

# A proposal moves towards a tail in steps, each to the lowest share of so many of its own points.
ELITE_SHARE, STEP_SIZE, MOST_STEPS = 0.1, 2048, 10


def output_sample(surrogate: Surrogate, count: int, seed: int) -> Tensor:
    """``count x NUM_PATHS`` values at points from the inputs' law, in the user's units."""
    laws = surrogate.laws
    sampler = Sampler(laws.dim, seed, laws.scored.device)
    points = points_of(laws, Proposal.plain(laws).scores(sampler.sobol(count)))
    return surrogate.unit * surrogate.at(points, sampler)


def output_quantile(surrogate: Surrogate, q: float) -> tuple[float, float]:
    """The quantile and its standard deviation, in the user's units."""
    # With one seed for all, runs that check each other would share their sampling error.
    seed = zlib.crc32(surrogate.observed.float().cpu().numpy().tobytes())
    sampler = Sampler(surrogate.laws.dim, seed, surrogate.laws.scored.device)
    # An upper quantile is a lower one of minus the output, whose small tail keeps its digits.
    sign, tail = (1.0, q) if q <= 0.5 else (-1.0, 1 - q)
    proposal = _towards_tail(surrogate, sign, tail, sampler)
    for size in surrogate.sizes[1:]:
        samples = [_sample(surrogate, proposal, sign, size, sampler) for _ in range(REPLICATES)]
        values, weights = map(torch.cat, zip(*samples, strict=True))
        replicates = torch.cat([_quantiles(own[:, 1:2], weight, tail) for own, weight in samples])
        estimate, error, sampling = surrogate.summary(_quantiles(values, weights, tail), replicates)
        if sampling <= NEGLIGIBLE * error:
            break
    rounding = torch.finfo(estimate.dtype).eps
    std = math.hypot(float(error), float(sampling), surrogate.misplaced / math.sqrt(tail), rounding)
    return sign * surrogate.unit * float(estimate), surrogate.unit * std


def _towards_tail(surrogate: Surrogate, sign: float, tail: float, sampler: Sampler) -> Proposal:
    """A proposal around the inputs that give the lowest values, by the cross-entropy method."""
    proposal, reached = Proposal.plain(surrogate.laws), 1.0
    for _ in range(MOST_STEPS):
        if reached * math.sqrt(ELITE_SHARE) < tail:
            break
        scores = proposal.scores(sampler.scrambled(STEP_SIZE))
        values = sign * surrogate.at(points_of(surrogate.laws, scores), sampler)[:, 0]
        weights = proposal.log_ratios(scores).sum(1).exp() / STEP_SIZE
        order = values.argsort()
        within_tail = int((cumsum(weights[order], 0) <= tail).sum())
        elite = order[: max(int(ELITE_SHARE * STEP_SIZE), within_tail)]
        proposal, reached = (
            Proposal.around(scores[elite], weights[elite]),
            float(weights[elite].sum()),
        )
    return proposal


def _sample(
    surrogate: Surrogate, proposal: Proposal, sign: float, size: int, sampler: Sampler
) -> tuple[Tensor, Tensor]:
    """Values and their weights. Half of the points follow the law, in case the proposal errs."""
    both = Proposal.plain(surrogate.laws), proposal
    scores = torch.cat([each.scores(sampler.scrambled(size // 2)) for each in both])
    weights = 2 * proposal.log_ratios(scores).sum(1).sigmoid()
    return sign * surrogate.at(points_of(surrogate.laws, scores), sampler), weights


def _quantiles(values: Tensor, weights: Tensor, tail: float) -> Tensor:
    """For each column of ``q x p`` values, the least one up to which the weights reach ``tail``."""
    found = []
    for column in values.T.contiguous():
        ranked, order = column.sort()
        rank = (cumsum(weights[order], 0) < tail * len(weights)).sum()
        found.append(ranked[rank.clamp_max(len(weights) - 1)])
    return torch.stack(found)
