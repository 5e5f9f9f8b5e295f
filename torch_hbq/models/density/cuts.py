"""Where to cut a posterior: between its modes, or through one that no single frame suits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from torch_hbq.coordinates.posterior.mode import Mode
from torch_hbq.coordinates.posterior.survey import Survey
from torch_hbq.models.density.leaf import DensityLeaf
from torch_hbq.models.leaf_model import Cut
from torch_hbq.support.devices import cumsum

__all__ = ["cut_between", "cut_through", "touches"]

# A cut that lies farther than this many standard deviations from a leaf's mass runs in a valley.
VALLEY_DISTANCE = 3.0


def cut_between(modes: Sequence[Mode], survey: Survey) -> Cut:
    """The cut between two or more modes that lies the most standard deviations from all of them."""
    centres = np.array([mode.centre for mode in modes])
    widths = np.sqrt([mode.covariance.diagonal() for mode in modes])
    # For each pair of modes and each axis, the place that is as far from one as from the other.
    places = (centres[:, None] * widths + centres * widths[:, None]) / (widths + widths[:, None])
    places = places[np.triu_indices(len(modes), 1)]
    clearances = (np.abs(places[:, None] - centres) / widths).min(1)
    pair, axis = np.unravel_index(clearances.argmax(), clearances.shape)
    z = torch.as_tensor(places[pair], device=survey.scores.linear.device)
    return Cut(int(axis), float(survey.scores.to_unit(z)[axis]))


def cut_through(leaf: DensityLeaf) -> Cut:
    """The cut that halves a leaf's mass, across the axis along which its posterior bends most."""
    frame, rule = leaf.surrogate.frame, leaf.rule
    place = 0 if frame.drivers else leaf.surrogate.hyperparameters.lengthscales.argmin()
    axis = int(frame.order[place])
    positions, order = leaf.scores.to_unit(rule.at.z)[:, axis].sort()
    return Cut(axis, float(positions[(cumsum(rule.weights[order], 0) < 0.5).sum()]))


def touches(leaf: DensityLeaf, cut: Cut) -> bool:
    """Whether a leaf's mass reaches a cut, so that no valley runs along it."""
    positions, weights = leaf.scores.to_unit(leaf.rule.at.z)[:, cut.axis], leaf.rule.weights
    mean = weights @ positions
    std = (weights @ (positions - mean).square()).sqrt()
    return bool((mean - cut.position).abs() < VALLEY_DISTANCE * std)
