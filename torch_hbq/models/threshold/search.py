"""The search for modes of failure of which no value has given a sign.

Such a mode is pictured as a half-space across one or two inputs, which is nearly as likely as the
event that is known. A point that lies in it would show it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from torch_hbq.coordinates.marginals import AxisLaws
from torch_hbq.coordinates.reach import SHELL, USUAL_REACH
from torch_hbq.models.threshold.share import normal_scores, unit_points
from torch_hbq.support.sampling import Sampler

__all__ = ["ModeSearch", "traced_back"]

HALF_SPACES = 512
# They lie this many normal scores beyond the known event, and points go up to so many beyond them.
OFFSET, DEPTH = 0.3, 1.2
# An event that is not rare still gets a search out to this score.
LEAST_DISTANCE = 2.0
# The search is thorough once no more than this share of them lacks a point.
MISSED_SHARE = 0.02
# Each point is the best of this many. More would favour corners, where every input is extreme.
CHOICES = 6
# A surprising point is followed up by one at a share of its normal scores within this range.
NEAREST, FARTHEST = 0.6, 0.95


@dataclass(frozen=True, eq=False)
class ModeSearch:
    """The half-spaces in which no point lies yet.

    Attributes:
        laws: The laws of the axes.
        normals: Their ``k x d`` unit normals, in normal scores.
        distance: Their distance from the origin.
    """

    laws: AxisLaws
    normals: Tensor
    distance: float

    @classmethod
    def around(cls, laws: AxisLaws, probability: float, X: Tensor) -> ModeSearch:
        """What ``n x d`` points leave of the search beside an event. Discrete axes take no part."""
        score = -NormalDist().inv_cdf(probability) if 0 < probability < 1 else math.inf
        distance = min(max(score + OFFSET, LEAST_DISTANCE), USUAL_REACH - SHELL)
        axes = [axis for axis in range(laws.dim) if not laws.is_discrete(axis)]
        if not axes:
            return cls(laws, X[:0], distance)
        uniform = Sampler(3, 0, X.device).sobol(HALF_SPACES)
        angles, pairs = 2 * math.pi * uniform[:, 0], (len(axes) * uniform[:, 1:]).long()
        units = torch.eye(laws.dim, dtype=X.dtype, device=X.device)[axes][pairs]
        normals = angles.cos()[:, None] * units[:, 0] + angles.sin()[:, None] * units[:, 1]
        return cls(laws, normals / normals.norm(dim=1, keepdim=True), distance).after(X)

    @property
    def thorough(self) -> bool:
        """Whether a further mode would most likely have been seen."""
        return len(self.normals) <= MISSED_SHARE * HALF_SPACES

    def after(self, X: Tensor) -> ModeSearch:
        """What is left once ``q x d`` more points are evaluated."""
        return ModeSearch(self.laws, self.normals[~self._hits(X).any(0)], self.distance)

    def candidates(self, count: int, sampler: Sampler) -> Tensor:
        """Points of the cube from which to pick ``count``, evenly spread in their normal scores."""
        z = min(self.distance + DEPTH, USUAL_REACH) * (2 * sampler.scrambled(CHOICES * count) - 1)
        return self.laws.snapped(unit_points(self.laws, z))

    def best(self, candidates: Tensor, masked: Tensor, count: int) -> Tensor:
        """The ``count`` in the most half-spaces. Those ``masked`` by a known mode come last."""
        hits, rows = self._hits(candidates), list[int]()
        penalties = (1 + HALF_SPACES) * masked.double()
        for _ in range(count):
            rows.append(row := int((hits.sum(1) - penalties).argmax()))
            hits, penalties[row] = hits & ~hits[row], math.inf
        return candidates[rows]

    def _hits(self, X: Tensor) -> Tensor:
        """Which of ``q x d`` points lie in which half-space, as ``q x k``."""
        return normal_scores(self.laws, X) @ self.normals.T > self.distance


def traced_back(laws: AxisLaws, X: Tensor, sampler: Sampler) -> Tensor:
    """For each of ``q x d`` points, one on the way to the bulk, where its mode has more weight."""
    shares = NEAREST + (FARTHEST - NEAREST) * sampler.uniform(len(X))
    return laws.snapped(unit_points(laws, shares.unsqueeze(1) * normal_scores(laws, X)))
