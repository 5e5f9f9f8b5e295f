"""Fitting both surrogates of a function, and choosing the one that knows the threshold better."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from torch_hbq.coordinates.reach import Reach
from torch_hbq.models.families import Region
from torch_hbq.models.polynomial.fitter import RESTART_GROWTH, TUNE_GROWTH, fit_region
from torch_hbq.models.polynomial.leaf import PolynomialLeaf
from torch_hbq.models.priors import Array
from torch_hbq.models.threshold.matern import matern_surrogate, tuned_matern
from torch_hbq.models.threshold.polynomial import polynomial_surrogate
from torch_hbq.models.threshold.surrogate import Surrogate
from torch_hbq.models.threshold.values import EventValues

__all__ = ["Contest", "contest_of"]

# A surrogate rests on at most the first number of values, and is tuned on at most the second.
MOST_POINTS, MOST_TUNED = 1024, 400


@dataclass(frozen=True, eq=False)
class Contest:
    """The better surrogate, and what the next fit starts from.

    Attributes:
        winner: The surrogate.
        polynomial: The fit of the polynomials.
        matern: The parameters of the Matérn GP.
        tuned_at: How many values there were when those were last tuned.
        restarted_at: How many there were when they were last tuned from scratch.
    """

    winner: Surrogate
    polynomial: PolynomialLeaf
    matern: Array
    tuned_at: int
    restarted_at: int


def contest_of(
    region: Region[Any], reach: Reach, values: EventValues, previous: Contest | None
) -> Contest:
    """Fit both to a region's values."""
    known, size = values.thinned(MOST_POINTS), len(values)
    before = None if previous is None else previous.polynomial
    # Logarithms would rule the event out unless the threshold has the sign of the values.
    polynomial = fit_region(
        replace(region, data=known.data, coordinates=reach, previous=before, spent=0.0),
        logarithms=bool((known.values.sign() * known.event.threshold > 0).all()),
    )
    matern, tuned_at, restarted_at = (
        (None, 0, 0)
        if previous is None
        else (previous.matern, previous.tuned_at, previous.restarted_at)
    )
    restart = size >= RESTART_GROWTH * restarted_at
    if matern is None or restart or size >= TUNE_GROWTH * tuned_at or region.spent >= 1:
        matern, tuned_at = tuned_matern(known.thinned(MOST_TUNED), matern, restart), size
    rivals = polynomial_surrogate(polynomial, known), matern_surrogate(known, matern)
    winner = max(rivals, key=lambda surrogate: surrogate.score)
    return Contest(winner, polynomial, matern, tuned_at, size if restart else restarted_at)
