"""The independent laws of the unit cube's axes, as quadrature rules and as sources of points."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts import Chart
from torch_hbq.coordinates.charts.scores import REACH, log_bell, probability, probability_between

__all__ = ["AxisLaws", "AxisRules", "score_of", "unit_of"]

# Each axis starts with this many panels, each with a Gauss rule of this order.
PANELS, ORDER = 16, 8
# Panels are halved where the variable bends, until its moments change by less than this.
MOMENT_TOLERANCE, MOST_HALVINGS = 1e-10, 24
# A discrete axis with more values than this is integrated as if it were continuous.
MOST_CELLS = 4096
# Polynomials suit a variable whose values at this score lie within so many deviations of its mean.
# Those of a heavier tail, such as a log-normal one, are in the normal score instead.
FAR_SCORE, MOST_DEVIATIONS = 5.0, 15.0
# So are those of a variable that is itself a polynomial of this degree in the score, or nearly.
SCORE_DEGREE = 12


def score_of(unit: Tensor) -> Tensor:
    """The normal scores of coordinates on axes that are linear in them."""
    return REACH * (2 * unit - 1)


def unit_of(score: Tensor) -> Tensor:
    """Undo `score_of`."""
    return (score / REACH + 1) / 2


class AxisRules(NamedTuple):
    """For each of ``d`` axes, a rule of ``m`` rising nodes. Some have no weight.

    Attributes:
        nodes: ``m x d`` coordinates in the unit cube.
        weights: Their ``m x d`` weights, which add up to the probability of each axis's interval.
        variables: The ``m x d`` variables there.
    """

    nodes: Tensor
    weights: Tensor
    variables: Tensor


class AxisLaws:
    """Each axis of a chart's cube is uniform, or carries a standard normal score.

    Attributes:
        scored: ``d`` marks on the axes of the second kind.
        error: How far the rules may misplace a variable's mean, in its standard deviations.
    """

    def __init__(self, chart: Chart) -> None:
        self._chart, like = chart, chart.box.lower
        self.scored = like.new_tensor(chart.truncated, dtype=torch.bool)
        nodes, weights = (like.new_tensor(each) for each in np.polynomial.legendre.leggauss(ORDER))
        self._gauss = (nodes.view(1, -1, 1) + 1) / 2, weights.view(1, -1, 1) / 2
        ends = like.new_tensor([0.0, 1.0])
        self._cells = {
            axis: torch.cat([ends[:1], steps, ends[1:]])
            for axis, steps in enumerate(chart.steps)
            if steps is not None and len(steps) < MOST_CELLS
        }
        edges = torch.linspace(0, 1, PANELS + 1, dtype=like.dtype, device=like.device)
        self._edges, self._own = edges.unsqueeze(1).repeat(1, self.dim), self.scored
        self._centre, self._spread = 0.0 * self._edges[0], 1.0 + 0.0 * self._edges[0]
        self._choose_variables()
        self.error = self._refine()

    @property
    def dim(self) -> int:
        """The number of axes."""
        return len(self.scored)

    @property
    def num_points(self) -> float:
        """How many different points there are, which is infinite unless all axes are discrete."""
        counts = (len(edges) - 1 for edges in self._cells.values())
        return math.prod(counts) if len(self._cells) == self.dim else math.inf

    def is_discrete(self, axis: int) -> bool:
        """Whether an axis takes a few values only."""
        return axis in self._cells

    def mass(self, box: Box) -> float:
        """The probability of a box."""
        corners = torch.stack([box.lower, box.upper])
        return float(_masses(corners)[0].where(self.scored, box.width).prod())

    def variables(self, unit: Tensor) -> Tensor:
        """What polynomials are taken of at ``q x d`` points: numbers of mean 0 and variance 1."""
        raw = self._chart.variables(unit).where(self._own, unit) if self._own.any() else unit
        return (raw - self._centre) / self._spread

    def log_weight(self, unit: Tensor) -> Tensor:
        """The ``q`` log densities in the cube at ``q x d`` points."""
        return self._log_densities(unit).sum(-1)

    def draw(self, box: Box, uniform: Tensor, width: float = 1.0) -> Tensor:
        """Map ``q x d`` uniform points to the law in a box, with normal scores of this width."""
        low, high = score_of(box.lower) / width, score_of(box.upper) / width
        sign = torch.where(low + high > 0, -1.0, 1.0)  # the lower tail keeps its digits
        ends = probability(sign * low), probability(sign * high)
        z = sign * torch.special.ndtri(torch.lerp(*ends, uniform))
        return (
            unit_of(width * z)
            .where(self.scored, box.from_unit(uniform))
            .clamp(box.lower, box.upper)
        )

    def snapped(self, unit: Tensor) -> Tensor:
        """``q x d`` points, moved on discrete axes to where the run will record their values."""
        unit = unit.clone()
        for axis, edges in self._cells.items():
            cell = torch.searchsorted(edges[1:-1], unit[:, axis].contiguous())
            unit[:, axis] = _middles(edges)[cell]
        return unit

    def rules(self, box: Box) -> AxisRules:
        """The rules for a box, differentiable in its corners."""
        # Panels that suit the whole axis are joined by even ones, which suit a narrow box.
        even = box.from_unit(self._edges.new_tensor([[0.25], [0.5], [0.75]]).expand(-1, self.dim))
        inner = self._edges[1:-1].clamp(box.lower, box.upper)
        edges = torch.cat([box.lower[None], inner, even, box.upper[None]])
        edges = edges.sort(dim=0, stable=True).values
        nodes, weights = (list(each.flatten(0, 1).unbind(1)) for each in self._on_panels(edges))
        for axis, cells in self._cells.items():
            nodes[axis] = _middles(cells)
            weights[axis] = _masses(cells.clamp(box.lower[axis], box.upper[axis]))
        points = pad_sequence(nodes, padding_value=0.5)
        return AxisRules(points, pad_sequence(weights), self.variables(points))

    def _log_densities(self, unit: Tensor) -> Tensor:
        return (log_bell(score_of(unit)) + math.log(2 * REACH)) * self.scored

    def _on_panels(self, edges: Tensor) -> tuple[Tensor, Tensor]:
        """``p x ORDER x d`` nodes and weights between ``p + 1`` edges on each axis."""
        widths = edges.diff(dim=0).unsqueeze(1)
        nodes = edges[:-1].unsqueeze(1) + widths * self._gauss[0]
        return nodes, widths * self._gauss[1] * self._log_densities(nodes).exp()

    def _choose_variables(self) -> None:
        """Take the user's own coordinates, unless the normal score serves better."""
        cube = Box(self._edges[0], self._edges[-1])
        nodes, weights, values = self._standardise(cube)
        far = unit_of(cube.lower.new_tensor([[-FAR_SCORE], [FAR_SCORE]]).expand(-1, self.dim))
        light = self.variables(far).abs().amax(0) < MOST_DEVIATIONS
        degrees = torch.arange(SCORE_DEGREE + 1, device=nodes.device)
        powers = (score_of(nodes).T.unsqueeze(-1) / FAR_SCORE) ** degrees
        span, roots = torch.linalg.qr(weights.T.sqrt().unsqueeze(-1) * powers).Q, weights.sqrt()
        column = (roots * values).T.unsqueeze(-1)
        in_score = (column - span @ (span.mT @ column)).norm(dim=(1, 2)) < MOMENT_TOLERANCE
        discrete = light.new_tensor([axis in self._cells for axis in range(self.dim)])
        self._own = self._own & (discrete | (light & ~in_score))
        self._standardise(cube)

    def _standardise(self, cube: Box) -> AxisRules:
        """Give the variables the mean 0 and the variance 1. Returns the rules that did so."""
        self._centre, self._spread = cube.lower, cube.upper
        nodes, weights, values = self.rules(cube)
        # The far tails are left out, or a heavy one would inflate the spread that judges it.
        weights = weights * (~self.scored | (score_of(nodes).abs() < FAR_SCORE - 1))
        values, weights = values.where(weights > 0, 0.0), weights / weights.sum(0)
        self._centre = (weights * values).sum(0)
        spread = (weights * (values - self._centre).square()).sum(0).sqrt()
        self._spread = spread.where(spread > 0, 1.0)
        return AxisRules(nodes, weights, (values - self._centre) / self._spread)

    def _refine(self) -> float:
        """Halve each axis's worst panel in turn. Returns the error that is left."""
        continuous = self._edges.new_tensor([axis not in self._cells for axis in range(self.dim)])
        for _ in range(MOST_HALVINGS):
            middles = (self._edges[1:] + self._edges[:-1]) / 2
            halved = torch.cat([self._edges, middles]).sort(0).values
            coarse, fine = (self._moments(edges) for edges in (self._edges, halved))
            errors = (coarse - fine[::2] - fine[1::2]).abs() * continuous
            if (error := float(errors.sum(0).max())) < MOMENT_TOLERANCE:
                break
            worst = middles.gather(0, errors.argmax(0, keepdim=True))
            self._edges = torch.cat([self._edges, worst]).sort(0).values
        return error

    def _moments(self, edges: Tensor) -> Tensor:
        """For each panel and axis, the integral of the variable plus its square."""
        nodes, weights = self._on_panels(edges)
        values = self.variables(nodes.flatten(0, 1)).view_as(nodes)
        return (weights * values * (1 + values)).sum(1)


def _masses(edges: Tensor) -> Tensor:
    """The normal probabilities between neighbouring edges."""
    z = score_of(edges)
    return probability_between(z[:-1], z[1:])


def _middles(edges: Tensor) -> Tensor:
    """The places that halve the probabilities between neighbouring edges."""
    z = score_of(edges)
    below, above = ((p[1:] + p[:-1]) / 2 for p in (probability(z), probability(-z)))
    return unit_of(torch.special.ndtri(below).where(below < above, -torch.special.ndtri(above)))
