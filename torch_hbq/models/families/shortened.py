"""The family of GPs with shorter lengthscales, for a leaf in which only round-off is left."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch_hbq.models.families.recentred import Recentred, Recentring
from torch_hbq.models.fit_problem import Fit
from torch_hbq.models.leaf import EXACT, Leaf, leaves_of

__all__ = ["Shortened"]

# Lengthscales are shortened by this factor, and the variance must then fall to this share.
SHORTER, CLEARLY_LESS = 0.6, 0.5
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
    own = leaf.fit.hypothesis
    return replace(
        leaf.fit, hypothesis=own.with_lengthscale(own.log_lengthscale + math.log(SHORTER))
    )
