"""Adding features to a model one at a time, for as long as they pay."""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import attrgetter

import numpy as np
from torch import Tensor

from torch_hbq.models.features.kernel import Feature
from torch_hbq.models.features.likelihood import Candidate
from torch_hbq.models.features.starts import front_degree, singular_factor, starts
from torch_hbq.models.features.terms import Background, Front

__all__ = ["retuned", "search"]

MOST_FEATURES, MOST_ADDED = 5, 3  # in all, and in one search
# A feature must gain this much log likelihood per point, beyond the cost of its parameters.
LEAST_GAIN = 0.1
# A search ends if it misses by this many times more than its rival. The background alone may do so,
# unless the rival's misfit is below this, as when the integrand is a product.
HOPELESS, GOOD_RIVAL = 8.0, 0.01
# Each round of a race takes so many steps with so many of the best candidates.
ROUNDS = ((2, 6), (3, 3), (3, 2), (16, 1))
# While a feature is placed, the background has this log lengthscale, and one of these noise levels.
STIFF_LENGTH, STIFF_SIZES = -0.5, (0.3, 1e-2, 1e-4)
# No feature is added to a model that misses the values by less than this share of their spread.
EXPLAINED = 1e-5
_MERIT = attrgetter("merit")
# A model has at most one parameter for this many points.
POINTS_PER_PARAMETER = 2.0
# Steps for features that were tuned on most of the points already.
RETUNING = 4


def retuned(features: Sequence[Feature], X: Tensor, y: Tensor) -> Candidate:
    """Features that were found before, for other values."""
    return Candidate([_bent(feature, len(X)) for feature in features], X, y).improved(RETUNING)


def _bent(feature: Feature, size: int) -> Feature:
    """A front may bend more as its points grow."""
    term, parameters = feature
    if not isinstance(term, Front) or (degree := front_degree(size, term.dim)) <= term.degree:
        return feature
    higher = Front(term.dim, degree)
    return Feature(higher, np.pad(parameters, (0, higher.table.shape[1] - len(parameters))))


def search(features: Sequence[Feature], X: Tensor, y: Tensor, to_beat: float) -> Candidate:
    """The best model that adds to ``features``, or drops some, or has only a background.

    It gives up once its misfit is far above ``to_beat``.
    """
    best = Candidate(features or [_background(X, -1.0, STIFF_SIZES[0])], X, y).improved(RETUNING)
    if len(features) > 2:  # one feature may by now do what several were needed for
        alone = _added(Candidate([_background(X, -1.0, STIFF_SIZES[0])], X, y))
        best = alone if alone is not None and alone.merit > best.merit else best
    for _ in range(MOST_ADDED):
        tried = len(best.features) > 1 or to_beat < GOOD_RIVAL
        hopeless = tried and best.misfit > HOPELESS * to_beat
        if hopeless or len(best.features) > MOST_FEATURES or best.misfit < EXPLAINED:
            break
        other = _added(best)
        if other is None or not other.merit > best.merit + LEAST_GAIN * len(y):
            break
        best = _pruned(other)
    return best


def _background(X: Tensor, log_length: float, fine_size: float) -> Feature:
    """One whose finer GP is like noise. That keeps it from chasing a feature."""
    size, dim = X.shape
    values = [*[log_length] * dim, math.log(fine_size), math.log(0.5) - math.log(size) / dim]
    return Feature(Background(dim), np.array(values))


def _added(model: Candidate) -> Candidate | None:
    X, y, (_, *known) = model.X, model.y, model.features
    sizes = STIFF_SIZES if known else STIFF_SIZES[:1]
    options = [Candidate([_background(X, STIFF_LENGTH, size), *known], X, y) for size in sizes]
    if (stiff := max(options, key=_MERIT)).settled:
        return None
    entries = [[*stiff.features, feature] for feature in starts(stiff)]
    if not known:
        entries.append([*stiff.features, singular_factor(X, y)])
    room = len(y) / POINTS_PER_PARAMETER
    field = [Candidate(e, X, y) for e in entries if sum(len(f.parameters) for f in e) <= room]
    for steps, count in ROUNDS:
        field = [each.improved(steps) for each in sorted(field, key=_MERIT, reverse=True)[:count]]
    return field[0] if field else None


def _pruned(model: Candidate) -> Candidate:
    """The model without an earlier feature that the latest has made needless."""
    features = model.features
    others = [[*features[:k], *features[k + 1 :]] for k in range(1, len(features) - 1)]
    return max([model, *(Candidate(each, model.X, model.y) for each in others)], key=_MERIT)
