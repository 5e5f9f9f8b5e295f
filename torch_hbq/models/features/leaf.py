"""A leaf that holds features."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch

from torch_hbq.models.features.kernel import FeatureKernel, gaussian
from torch_hbq.models.features.layers import beside_faces
from torch_hbq.models.features.likelihood import kernel_slopes, nudged_parts
from torch_hbq.models.functionals import PointSum
from torch_hbq.models.leaf_model import Probe
from torch_hbq.models.learnt_leaf import LearntLeaf
from torch_hbq.models.priors import Array

__all__ = ["FeatureLeaf"]


class FeatureLeaf(LearntLeaf):
    """A GP with a `FeatureKernel`. Its doubt is about the features' shapes.

    A front or a peak that falls between the points fits them all, wherever exactly it lies.

    Attributes:
        curvature: The precision of those parameters.
    """

    curvature: Array

    @property
    def doubt(self) -> float:
        return self.shape_variance + sum(probe.gain for probe in self.probes)

    @cached_property
    def probes(self) -> tuple[Probe, ...]:
        found = beside_faces(self.single)
        return tuple(Probe(self.box.from_unit(x[None])[0], self.volume**2 * v) for x, v in found)

    @cached_property
    def shape_variance(self) -> float:
        """What the uncertain parameters add to the variance of the integral."""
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
