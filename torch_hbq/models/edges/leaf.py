"""A leaf that holds an edge."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.models.edges.boundary import Boundary
from torch_hbq.models.edges.gaps import gaps
from torch_hbq.models.edges.kernel import Block, EdgeKernel
from torch_hbq.models.edges.placement import Placement, placement
from torch_hbq.models.edges.sides import Side, Sorting, View
from torch_hbq.models.gp_batch import GPBatch
from torch_hbq.models.leaf_model import Probe
from torch_hbq.models.learnt_leaf import LearntFit, LearntLeaf, learnt_integral
from torch_hbq.models.priors import Array
from torch_hbq.models.process import Process

__all__ = ["EdgeLeaf"]

LARGEST = 2.0  # of the targets, whose largest is 1, or 0 for logarithms


class EdgeLeaf(LearntLeaf):
    """One GP whose kernel keeps the regions apart. Its doubt is about where they meet.

    Attributes:
        sorting: The sides.
        boundary: Their regions, in the leaf's unit cube.
    """

    def __init__(self, sorting: Sorting, boundary: Boundary) -> None:
        self.sorting, self.boundary = sorting, boundary
        (leaf, warp, _), sides = sorting.view, sorting.sides
        roughest = min(sides, key=lambda side: (side.flat, side.gp.analytic)).gp.fit.hypothesis
        count = sum(1 if side.flat else side.gp.fit.num_parameters for side in sides)
        likelihood = sorting.log_likelihood + boundary.log_evidence
        fit = LearntFit(
            leaf.fit.problem, replace(roughest, warp=warp), likelihood, likelihood, count
        )
        single = GPBatch.conditioned([_process(sorting, boundary)])
        cube = Box.unit(leaf.box.dim, leaf.data.X.device)
        super().__init__(fit, single, learnt_integral(single, warp, cube))

    @property
    def doubt(self) -> float:
        return self.volume**2 * self._placement.variance

    @cached_property
    def probes(self) -> tuple[Probe, ...]:
        _, local, gains = self._placement
        points = self.box.from_unit(self.data.X.new_tensor(local))
        return tuple(map(Probe, points, (self.volume**2 * gains).tolist()))

    @property
    def exact(self) -> bool:
        return super().exact and self.doubt <= self.figures.variance

    @cached_property
    def _placement(self) -> Placement:
        X, values = self.fit.problem.sample.X.cpu().numpy(), self.data.values.linear
        edges = placement(self.boundary, self._predict_sides, X)
        rest = edges.variance + float(self.integral.variance)
        holes = gaps(X, self.volume, float(values.max() - values.min()), rest)
        probes, gains = (np.concatenate(pair) for pair in zip(edges[1:], holes[1:], strict=True))
        return Placement(edges.variance + holes.variance, probes, gains)

    def value_weights(self, box: Box, scaled: Tensor, shift_is_uniform: bool) -> Tensor:
        # The derivative of a flat side need not be flat, so its GP must be able to bend.
        single = GPBatch.conditioned([_process(self.sorting, self.boundary, flat_scale=1.0)])
        twin = LearntLeaf(self.fit, single, self.integral)
        return twin.value_weights(box, scaled, shift_is_uniform)

    def _predict_sides(self, local: Array) -> tuple[Array, Array]:
        X, rows = self.box.from_unit(self.data.X.new_tensor(local)), []
        for side in self.sorting.sides:
            (mean, std), (unit, shift) = side.gp.predict(X), _to_targets(side, self.sorting.view)
            # No side is taken to stray far beyond the largest value.
            latent = (unit * side.gp.sign * mean + shift).clamp_max(LARGEST)
            rows.append(
                torch.stack([self.warp.inverse(latent), unit * std * self.warp.slope(latent)])
            )
        means, stds = torch.stack(rows, 1).detach().cpu().numpy()
        return means, stds**2


def _to_targets(side: Side, view: View) -> tuple[float, float]:
    """The factor and the shift that turn the targets of a side's GP into the leaf's."""
    gp, leaf = side.gp, view.leaf
    if view.warp.linear:
        return gp.sign * leaf.sign * math.exp(min(gp.log_scale - leaf.log_scale, 0.0)), 0.0
    return gp.sign * math.exp(gp.log_scale), -leaf.log_scale


def _process(sorting: Sorting, boundary: Boundary, flat_scale: float = 0.0) -> Process:
    sample = sorting.view.leaf.fit.problem.sample
    X, targets = sample.X, sample.warped(sorting.view.warp)[0]
    mean, blocks, nugget = float(targets.mean()), [], sample.nugget
    for side in sorting.sides:
        own, (unit, shift) = side.gp.process, _to_targets(side, sorting.view)
        scale = unit**2 * side.gp.outputscale
        offset = own.offset * scale + (unit * own.constant + shift - mean) ** 2
        blocks.append(Block(side.gp.kernel, flat_scale if side.flat else scale, offset))
        if not side.flat:  # values of low precision may have raised a side's nugget
            nugget = max(nugget, own.nugget * scale / (scale + offset))
    points = X.cpu().numpy()
    strays = np.column_stack([points, sorting.labels])[boundary.regions(points) != sorting.labels]
    kernel = EdgeKernel(boundary, blocks, X.new_tensor(strays))
    return Process(kernel, [1.0] * sample.dim, X, targets, mean, 0.0, nugget, outputscale=1.0)
