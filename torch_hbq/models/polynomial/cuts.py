"""Where the errors of a polynomial GP suggest a threshold in one input."""

from __future__ import annotations

import math

import torch

from torch_hbq.models.leaf_model import Cut
from torch_hbq.models.polynomial.leaf import PolynomialLeaf
from torch_hbq.support.devices import cumsum

__all__ = ["threshold_cut"]

# A cut is tried if a jump or a kink there would explain this share of the GP's misfit, and more
# than chance would: this much log likelihood.
LEAST_SHARE, LEAST_GAIN = 0.04, 5.0


def threshold_cut(leaf: PolynomialLeaf) -> Cut | None:
    """The place where one more feature, a step or a ramp, would raise the likelihood most."""
    gp, X, size = leaf.process, leaf.data.X, len(leaf)
    least = 4 + X.shape[1] // 2  # points on each side
    best, cut = max(LEAST_GAIN, LEAST_SHARE * size / 2), None
    if size < 2 * least + 2 or leaf.figures.variance <= 4 * leaf.figures.floor:
        return None
    for axis in (each for each in range(X.shape[1]) if not leaf.laws.is_discrete(each)):
        x, order = X[:, axis].sort()
        # Row k of these sums belongs to the step that is 1 on the first k + 1 points.
        overlaps = cumsum(gp.coefficients[order], 0)
        norms = cumsum(cumsum(gp.precision[order][:, order], 0), 1)
        gaps = x.diff(append=x[-1:])
        ramp_norms = cumsum(cumsum(gaps[:, None] * norms * gaps, 0), 1).diagonal()
        steps, ramps = (
            overlaps.square() / norms.diagonal(),
            cumsum(gaps * overlaps, 0).square() / ramp_norms,
        )
        gains = torch.stack([steps, ramps]).nan_to_num(0.0, 0.0, 0.0).amax(0) / (2 * gp.outputscale)
        gain, place = gains.where(gaps > 0, -math.inf)[least - 1 : size - least].max(0)
        if gain > best:
            row = int(place) + least - 1
            best, cut = float(gain), Cut(axis, float(x[row : row + 2].mean()))
    return cut
