"""Choosing points: along the threshold, and beyond the usual reach if the event lies there."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torch_hbq.coordinates.charts.scores import REACH
from torch_hbq.coordinates.marginals import score_of
from torch_hbq.coordinates.reach import SHELL, STEP, Reach
from torch_hbq.models.threshold.share import Share
from torch_hbq.models.threshold.surrogate import Surrogate
from torch_hbq.support.devices import cumsum
from torch_hbq.support.sampling import Sampler

__all__ = ["along_threshold", "following"]

# Points are picked among this many nodes, which also stand for the place that is in doubt.
CANDIDATES = 256
# However sure the surrogate is, this many nodes count as within one deviation of the threshold.
LEAST_IN_DOUBT = 64
# A node that is predicted this many deviations inside the event shows where the event lies.
SURE_DEPTH = 2.0


def following(reach: Reach, share: Share, X: Tensor) -> Reach:
    """The reach, one step longer where ``n x d`` points have met it and the event lies beyond."""
    nodes, points = (torch.stack([-z, z]) for z in map(score_of, (share.nodes, X)))
    limits = reach.scores.unsqueeze(1)
    sure = (share.weights * (share.depths > SURE_DEPTH)).unsqueeze(1)
    beyond = (nodes > limits) & reach.laws.scored
    # Most of the event must be out of reach, and this side must hold a fair part of that.
    outside, by_side = sure[beyond.any(2).any(0)].sum(), (sure * beyond).sum(1)
    if not outside > (share.mean + share.model_std) / 2:
        return reach
    longer = (by_side > by_side.max() / 4) & (points > limits - SHELL).any(1)
    return replace(reach, scores=(reach.scores + STEP * longer).clamp_max(REACH - SHELL / 2))


def along_threshold(
    surrogate: Surrogate, share: Share, reach: Reach, pending: Tensor, count: int, sampler: Sampler
) -> Tensor:
    """At most ``count x d`` points that most lower the probability that may be misplaced."""
    laws, box = reach.laws, reach.box
    rows, masses = _in_doubt(share, CANDIDATES + 2 * count, sampler)
    if not len(rows):
        return pending[:0]
    points = laws.snapped(share.nodes[rows].clamp(box.lower, box.upper))
    variables = laws.variables(torch.cat([points, pending]))
    latent, size = surrogate.at(variables), len(points)
    covariance = surrogate.kernel.gram(variables, variables) - latent.whitened @ latent.whitened.T
    covariance.diagonal().copy_(latent.variance + surrogate.roughness)
    # A node's doubt goes with its deviation, of which a point within reach may remove only a part.
    stds = (surrogate.at(laws.variables(share.nodes[rows])).variance + surrogate.roughness).sqrt()
    noise, picks = surrogate.new_noise + surrogate.nugget, list[int]()
    for step in range(len(pending) + min(count, size)):
        variances, row = covariance.diagonal().clamp_min(0), size + step
        if step >= len(pending):
            explained = covariance[:size, :size].square() / (variances[:size, None] + noise)
            left = (variances[:size] - explained).clamp_min(0).sqrt()
            losses = left @ (masses / stds)
            losses[picks] = torch.inf
            picks.append(row := int(losses.argmin()))
        column = covariance[row] / (variances[row] + noise).sqrt()
        covariance = covariance - column.outer(column)
    return points[picks]


def _in_doubt(share: Share, size: int, sampler: Sampler) -> tuple[Tensor, Tensor]:
    """Draw ``size`` nodes by the chance that they are misplaced. Returns rows and their counts."""
    depths = share.depths.abs()
    doubtful = depths[depths.isfinite()]
    if not len(doubtful):
        return doubtful.long(), doubtful
    unit = doubtful.sort().values[:LEAST_IN_DOUBT][-1].clamp_min(1)
    ends = cumsum((share.weights.log() + torch.special.log_ndtr(-depths / unit)).softmax(0), 0)
    places = (torch.arange(size, device=ends.device) + sampler.uniform(1)) / size
    rows, counts = torch.searchsorted(ends[:-1], places).unique(return_counts=True)
    return rows, counts.to(ends)
