"""What lies beyond the unit cube, where a distribution's far tails were left out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from torch_hbq.coordinates.charts.scores import REACH
from torch_hbq.coordinates.marginals import score_of
from torch_hbq.coordinates.observations import Observations
from torch_hbq.coordinates.reach import USUAL_REACH
from torch_hbq.support.status import Step

__all__ = ["tail_share", "with_tails"]

# Points this close to a face of the cube say how the integrand leaves it: two normal scores.
SHELL = 1 / REACH
# A largest value this close to a face may as well lie beyond it: half a normal score.
RIM = 0.25 / REACH
# Stands in for an infinite share, which would turn gradients into NaN.
UNBOUNDED = 1e6
# With more than this share beyond the cube, the integral may not even exist.
UNRESOLVED_SHARE = 0.01


def tail_share(data: Observations, truncated: Sequence[bool]) -> float:
    """Estimate the mass beyond the faces of the ``truncated`` axes, over that within.

    Magnitudes are taken to go on falling exponentially, as slowly as they do from the largest one
    to any point near a face, or the nearest one. That overstates a log-concave tail.
    """
    values = data.values
    heights = values.log if data.logarithmic else values.linear.abs().log()
    if not any(truncated) or heights.max() == -math.inf:
        return 0.0
    X = data.X[:, list(truncated)]
    depths = torch.cat([X, 1 - X], -1)
    peak, outermost = depths[heights.argmax()], depths.amin(0)
    if (peak < RIM).any() or ((peak == outermost) & (peak < SHELL)).any():
        return UNBOUNDED
    falls = (heights.max() - heights).unsqueeze(-1) * peak / (peak - depths)
    near = (depths < (peak / 2).clamp_max(SHELL)) | (depths == outermost)
    falls = falls.where(near & (depths < peak), math.inf)
    return min(float(falls.amin(0).expm1().reciprocal().sum()), UNBOUNDED)


def with_tails(step: Step, data: Observations, truncated: Sequence[bool], restrained: bool) -> Step:
    """``step``, with an error bar that allows for the tails."""
    # A run keeps within the usual reach only while its values show that the mass does too.
    far = (score_of(data.X).abs().amax(0) > USUAL_REACH + 1e-6).tolist()
    share = tail_share(
        data, [a and (b or not restrained) for a, b in zip(truncated, far, strict=True)]
    )
    if not share:
        return step
    # Values of either sign may cancel, so the mean alone does not give the size of the mass.
    bell = (math.sqrt(2 * math.pi) / (2 * REACH)) ** sum(truncated)
    mass = 1.0 if data.logarithmic else max(abs(step.mean), bell * math.exp(data.values.log_scale))
    resolved = step.resolved and share < UNRESOLVED_SHARE
    return replace(step, std=math.hypot(step.std, share * mass), resolved=resolved)
