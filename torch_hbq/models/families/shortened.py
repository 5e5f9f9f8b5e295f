"""The family of GPs with shorter lengthscales, for a leaf in which only round-off is left."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

from torch_hbq.models.families.recentred import Recentred, Recentring
from torch_hbq.models.fit_problem import Fit
from torch_hbq.models.leaf import EXACT, Leaf, leaves_of

__all__ = ["Shortened"]

# Lengthscales are shortened by this factor, and the variance must then fall to this share.
SHORTER, CLEARLY_LESS = 0.6, 0.5
# Its mean needs no margin for a stable likelihood, so its nugget is just ten times the round-off.
LEAST_NUGGET = 2e-15
# The round-off of a smaller share of the domain hardly counts beside that of the rest.
LEAST_VOLUME = 0.2


@dataclass(frozen=True)
class Shortened(Recentring):
    """Takes the mean of the leaf's own kernel with shorter lengthscales, if that is sharper.

    The likelihood of a very smooth function favours long lengthscales and a large output scale,
    and the nugget and the round-off grow with that scale.
    """

    def fit(self, leaves: Sequence[Leaf]) -> list[Leaf | None]:
        limited = [leaf for leaf in leaves if _is_limited(leaf)]
        models: dict[Leaf, Leaf] = {
            leaf: Recentred(leaf, centre)
            for leaf, centre in zip(limited, leaves_of(list(map(_shorter, limited))), strict=True)
            if centre.figures.variance < CLEARLY_LESS * leaf.figures.variance
        }
        return [models.get(leaf) for leaf in leaves]


def _is_limited(leaf: Leaf) -> bool:
    return leaf.figures.variance <= EXACT * leaf.figures.floor and leaf.volume >= LEAST_VOLUME


def _shorter(leaf: Leaf) -> Fit:
    own, sample = leaf.fit.hypothesis, copy(leaf.fit.problem.sample)
    sample.nugget = max(LEAST_NUGGET, float(sample.least_outputscales.max()))
    hypothesis = own.with_lengthscale(own.log_lengthscale + math.log(SHORTER))
    return replace(
        leaf.fit, problem=replace(leaf.fit.problem, sample=sample), hypothesis=hypothesis
    )
