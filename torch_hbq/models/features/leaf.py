"""A leaf that holds features."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch

from torch_hbq.models.features.kernel import FeatureKernel, gaussian
from torch_hbq.models.features.likelihood import kernel_slopes, nudged_parts
from torch_hbq.models.functionals import PointSum
from torch_hbq.models.learnt_leaf import LearntLeaf
from torch_hbq.models.priors import Array

__all__ = ["FeatureLeaf"]


class FeatureLeaf(LearntLeaf):
    """A GP with a `FeatureKernel`. Its doubt is about the features' parameters.

    A front or a peak that falls between the points fits them all, wherever exactly it lies.

    Attributes:
        curvature: The precision of those parameters.
    """

    curvature: Array

    @cached_property
    def doubt(self) -> float:
        kernel, rule = self.process.kernels, self.integral.functional
        assert isinstance(kernel, FeatureKernel)
        assert isinstance(rule, PointSum)
        # The integral changes by the rule's sum of dK alpha, less the data's weighted sum of it.
        X = torch.cat([rule.nodes[0], self.process.X])
        weights = torch.cat([rule.weights[0], -self.integral.weights])
        alpha = torch.cat([0 * rule.weights[0], self.single.expansion[1][0]])[:, None]
        slopes = []
        for feature in kernel.features:
            changes = [
                weights @ kernel_slopes(part, gaussian(*[part.coordinates[0]] * 2), alpha)
                for part in nudged_parts(feature, X)
            ]
            slopes.append(torch.stack(changes).sum(0))
        gradient = torch.cat(slopes).detach().cpu().numpy()
        return self.volume**2 * abs(float(gradient @ np.linalg.solve(self.curvature, gradient)))
