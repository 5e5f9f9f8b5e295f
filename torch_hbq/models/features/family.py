"""Searching a leaf for features, and retuning them as it grows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.kernels import RBF
from torch_hbq.models.families.learner import Learner, left_out_errors, misfit
from torch_hbq.models.families.shortened import LEAST_NUGGET
from torch_hbq.models.features.kernel import Feature, FeatureKernel
from torch_hbq.models.features.leaf import FeatureLeaf
from torch_hbq.models.features.search import retuned, search
from torch_hbq.models.features.terms import Term
from torch_hbq.models.gp_batch import GPBatch
from torch_hbq.models.leaf import Leaf
from torch_hbq.models.leaf_model import Setting
from torch_hbq.models.learnt_leaf import LearntFit, LearntLeaf, learnt_integral, room_around
from torch_hbq.models.likelihood import profile_log_likelihood
from torch_hbq.models.priors import Array
from torch_hbq.models.process import Process
from torch_hbq.models.sample import Hypothesis
from torch_hbq.warps import Identity

__all__ = ["Features"]

# A search, and a retuning, look at no more than so many points, and some more for each axis.
SEARCH_POINTS, TUNING_POINTS, POINTS_PER_AXIS = 64, 128, 32
# Beyond that many, they are retuned only when the leaf has grown by this factor.
RETUNE_AFTER = 1.3
# A model that misses the values by less than this share of their spread leaves little to find.
GOOD = 1e-4
# From this share on, a kernel for entire functions will get there by itself.
CONVERGING = 1e-2
# The model must predict this many times better. On Gauss nodes, a plain GP's errors mostly cancel.
LEAST_ADVANTAGE = 2.5
# Values that all exceed this share of the largest sit on an offset.
FAR_OFFSET = 0.5
SMOOTH = RBF()


class _Lead(NamedTuple):
    features: Sequence[Feature]
    box: Box
    tuned_at: int
    curvature: Array


@dataclass(frozen=True)
class Features(Learner[_Lead]):
    """Models a leaf as a smooth background plus features, in two to five dimensions.

    The features are peaks, ridges, rings, plane waves, steep fronts, and singular faces or points.
    Each has a fitted shape, which a GP of its own multiplies.

    Attributes:
        yields_to: As in `ModelFamily`.
    """

    yields_to: Sequence[str] = ("kernels", "mean", "engine")
    least_points: ClassVar[int] = 18
    search_after: ClassVar[float] = 1.5
    back_off: ClassVar[float] = 1.15

    def applies(self, setting: Setting) -> bool:
        # The map of a distribution or of an infinite limit onto the cube distorts every shape.
        finite = bool(setting.chart.box.width.isfinite().all()) and not any(setting.chart.truncated)
        return finite and super().applies(setting)

    def margin(self, model: Leaf, leaf: Leaf) -> float:
        """The logarithm of the factor by which it predicts better, beyond what is required."""
        assert isinstance(model, FeatureLeaf)
        # The plain GP may be too sure of itself, so what it misses at its own points counts too.
        missed = (leaf.integral.weights * leaf.leave_one_out[0]).square().sum()
        to_beat = leaf.figures.variance + leaf.volume**2 * float(missed)
        if model.figures.variance + model.shape_variance > to_beat:
            return -math.inf
        return _advantage(model.single, model.fit.num_parameters, leaf)

    def worth_searching(self, model: Leaf) -> bool:
        entire = all(kernel.entire for kernel in model.fit.hypothesis.kernels)
        plain = not isinstance(model, LearntLeaf)
        return not model.exact and misfit(model) > (CONVERGING if entire and plain else GOOD)

    def searched(self, leaf: Leaf, lead: _Lead | None) -> tuple[Leaf, _Lead] | None:
        X, y = _sample(leaf, SEARCH_POINTS)
        found = search(lead.features if lead else (), X, y, misfit(leaf))
        if len(found.features) == 1 or (lead and _terms(found.features) == _terms(lead.features)):
            return None
        return self.tracked(leaf, _Lead(found.features, leaf.box, 0, found.curvature))

    def tracked(self, leaf: Leaf, lead: _Lead) -> tuple[Leaf, _Lead] | None:
        if not torch.equal(lead.box.width, leaf.box.width):
            return None
        X, y = _sample(leaf, TUNING_POINTS)
        if len(X) == len(leaf) or len(leaf) >= RETUNE_AFTER * lead.tuned_at:
            if (found := retuned(lead.features, X, y)).score == -math.inf:
                return None
            lead = _Lead(found.features, leaf.box, len(leaf), found.curvature)
        return _model(leaf, lead)


def _terms(features: Sequence[Feature]) -> list[Term]:
    return [feature.term for feature in features]


def _sample(leaf: Leaf, base: int) -> tuple[Tensor, Tensor]:
    X, values = leaf.process.X, leaf.data.values.linear
    count = min(len(leaf), base + POINTS_PER_AXIS * leaf.box.dim)
    rows = torch.linspace(0, len(leaf) - 1, count, device=X.device).round().long()
    return X[rows], (values - _centre(values))[rows]


def _centre(values: Tensor) -> float:
    """The prior mean. A factor's zero must stay where it is, so only a far offset is taken out."""
    least, most = values.aminmax()
    return float(values.median()) if least > FAR_OFFSET * most else 0.0


def _advantage(single: GPBatch, parameters: int, leaf: Leaf) -> float:
    ((errors, _),), rooms = single.leave_one_out(), room_around(leaf.process.X)
    ratio = float((rooms @ left_out_errors(leaf)) / (rooms @ errors.abs()))
    unfitted = 1 - parameters / len(leaf)  # the parameters have seen the points that are left out
    return math.log(max(ratio * unfitted / LEAST_ADVANTAGE, 1e-300))


def _model(leaf: Leaf, lead: _Lead) -> tuple[Leaf, _Lead] | None:
    X, values, dim = leaf.process.X, leaf.data.values.linear, leaf.box.dim
    kernel = FeatureKernel(lead.features, X)
    nugget = max(LEAST_NUGGET, float(leaf.fit.problem.sample.least_outputscales.max()))
    process = Process(kernel, [1.0] * dim, X, values, _centre(values), 0.0, nugget)
    single = GPBatch.conditioned([process])
    count = 2 + sum(len(feature.parameters) for feature in lead.features)
    if not _advantage(single, count, leaf) > 0:  # which spares the integral
        return None
    squares = single.residuals.square().sum()
    log_determinant = 2 * single.factor[0].diag().log().sum()
    size = X.new_tensor(len(X))
    density = profile_log_likelihood(squares, log_determinant, size, single.outputscale)
    likelihood = float(density) - len(X) * leaf.log_scale
    hypothesis = Hypothesis((SMOOTH,) * dim, Identity(), np.zeros(dim))
    fit = LearntFit(leaf.fit.problem, hypothesis, likelihood, likelihood, count)
    integral = learnt_integral(single, Identity(), Box.unit(dim, X.device))
    model = FeatureLeaf(fit, single, integral)
    model.curvature = lead.curvature
    return model, lead
