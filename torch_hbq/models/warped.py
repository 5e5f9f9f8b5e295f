"""The integral of a warped GP, which has no closed form.

The estimate integrates the inverse warp of the posterior mean numerically. The variance is that of
the integral linearised around this mean, plus the squared error of the numerical rule.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy.special import roots_legendre
from torch import Tensor

from torch_hbq.box import Box
from torch_hbq.models.functionals import BoxIntegral, Grid, GridSum, PointSum
from torch_hbq.models.gp import LeafGP, Projection
from torch_hbq.sampling import Sampler
from torch_hbq.warps import Warp

__all__ = ["Integral", "gauss_legendre", "integrate_gp"]

# The rule is refined until its error is this share of the posterior's standard deviation.
NEGLIGIBLE = 0.1
GRID_GROWTH = 1.4
MAX_GRID_NODES = 2**20
MAX_AXIS_NODES = 400
# The first grid has this many nodes per data point, so that it sees the gaps between them.
NODES_PER_POINT = 6
# Above this dimension a grid has too few nodes per axis, and importance sampling takes over.
MAX_GRID_DIM = 7
REPLICATES, NODES_PER_REPLICATE, SLICE_NODES = 8, 1024, 48
# Below this share of its peak, the surrogate adds nothing beside the round-off of the GP.
INVISIBLE = 1e-14
LEAST_VISIBLE = 4  # nodes per axis
MAX_ZOOMS = 12


@dataclass(frozen=True, eq=False)
class Integral:
    """The posterior of the integral of a warped GP.

    Attributes:
        mean: The estimate.
        projection: The posterior of the linearised integral.
        rule_variance: The squared error of integrating the surrogate.
        peak: The node (``d``) at which the surrogate is highest; None without a warp.
    """

    mean: Tensor
    projection: Projection
    rule_variance: Tensor
    peak: Tensor | None = None


@lru_cache(maxsize=256)
def gauss_legendre(order: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The nodes and weights of the Gauss-Legendre rule on ``[0, 1]``."""
    nodes, weights = roots_legendre(order)
    return torch.as_tensor((nodes + 1) / 2, device=device), torch.as_tensor(
        weights / 2, device=device
    )


class _GridRule:
    """The GP's mean on a tensor grid over ``box``, outside of which it is nil within ``whole``."""

    def __init__(self, gp: LeafGP, warp: Warp, box: Box, whole: Box, order: int) -> None:
        self.gp, self.warp, self.box = gp, warp, box
        nodes, weights = gauss_legendre(order, box.lower.device)
        # Where the surrogate vanishes at both ends of an axis, equal spacing beats Gauss nodes.
        vanishes = (box.lower > whole.lower) & (box.upper < whole.upper)
        even = torch.arange(0.5, order, dtype=nodes.dtype, device=nodes.device) / order
        nodes = even.unsqueeze(-1).where(vanishes, nodes.unsqueeze(-1))
        weights = weights.where(~vanishes.unsqueeze(-1), 1 / order)
        self.grid = Grid(gp.covar_module, box.from_unit(nodes))
        rows, columns = self.grid.halves((box.width.unsqueeze(-1) * weights).unsqueeze(1))
        self.weights = rows.mT * columns
        coefficients = gp.unwhiten(gp.solved[1])
        constant = gp.constant + gp.offset * coefficients.sum()
        self.latent = constant + self.grid.combine(gp.train_inputs[0], coefficients)
        self.values = warp.inverse(self.latent)
        self.mean = (self.weights * self.values).sum()

    def project(self) -> Projection:
        return self.gp.project(GridSum(self.grid, self.weights * self.warp.slope(self.latent)))

    def peak(self) -> Tensor:
        index = self.latent.new_tensor(
            np.unravel_index(int(self.latent.argmax()), self.grid.shape)
        ).long()
        return self.grid.coordinates.gather(0, index.unsqueeze(0)).squeeze(0)

    def support(self) -> Box:
        """The part of the box, out to the next node, in which surrogate or data are visible."""
        (X,), box = self.gp.train_inputs, self.box
        observed = self.warp.log_inverse(self.gp.train_targets).where(box.contains(X), -math.inf)
        predicted = self.warp.log_inverse(self.latent)
        least = math.log(INVISIBLE) + observed.max().maximum(predicted.max())
        # The highest node need not be the one next to a narrow, slanted peak, so keep several.
        least = least.minimum(predicted.flatten().topk(LEAST_VISIBLE * box.dim).values[-1])
        visible = (predicted >= least).view(self.grid.shape)
        lit = torch.stack(
            [visible.movedim(j, 0).reshape(len(visible), -1).any(1) for j in range(box.dim)], 1
        )
        points = torch.cat([self.grid.coordinates, X])
        lit = torch.cat([lit, (observed >= least).unsqueeze(-1).expand_as(X)])
        first, last = points.where(lit, math.inf).amin(0), points.where(lit, -math.inf).amax(0)
        nodes = self.grid.coordinates
        return Box(
            nodes.where(nodes < first, box.lower).amax(0),
            nodes.where(nodes > last, box.upper).amin(0),
        )


def _on_grids(gp: LeafGP, warp: Warp, box: Box) -> Integral:
    most = min(MAX_AXIS_NODES, round(MAX_GRID_NODES ** (1 / box.dim)))
    order = math.ceil((NODES_PER_POINT * len(gp.train_targets)) ** (1 / box.dim))
    order = min(max(order, 4 + 16 // box.dim), most - 1, int(most / GRID_GROWTH) + 1)
    coarse = _GridRule(gp, warp, box, box, order)
    # A narrow peak would slip between the nodes, so close in on it first.
    for _ in range(MAX_ZOOMS):
        support = coarse.support()
        if (support.width / coarse.box.width).min() > 0.7:
            break
        coarse = _GridRule(gp, warp, support, box, order)
    while True:
        order = min(math.ceil(order * GRID_GROWTH), most)
        fine = _GridRule(gp, warp, coarse.box, box, order)
        projection, error = fine.project(), (fine.mean - coarse.mean).square()
        if order == most or error <= NEGLIGIBLE**2 * projection.variance:
            return Integral(fine.mean, projection, error, fine.peak())
        coarse = fine


def _by_importance(gp: LeafGP, warp: Warp, box: Box) -> Integral:
    """Quasi-Monte Carlo on the ratio to a separable likeness, whose integral is known."""
    dim, device = box.dim, box.lower.device
    kernel, (X,) = gp.covar_module, gp.train_inputs
    coefficients = gp.unwhiten(gp.solved[1])
    constant = gp.constant + gp.offset * coefficients.sum()

    # The likeness multiplies the surrogate's slices through the highest point, which are
    # tabulated: it is linear between equally spaced knots.
    anchor = X[gp.train_targets.argmax()].clamp(box.lower, box.upper)
    knots = torch.linspace(0, 1, SLICE_NODES + 1, dtype=X.dtype, device=device)
    lines = box.from_unit(knots.unsqueeze(-1)).where(
        torch.eye(dim, dtype=torch.bool, device=device).unsqueeze(1), anchor
    )
    slices = warp.inverse(constant + kernel.gram(lines, X) @ coefficients).detach()
    slices = slices / slices.amax(1, keepdim=True).clamp_min(1e-300)
    slices = slices + 0.01 * slices.mean(1, keepdim=True) + 1e-300  # tails that it underrates
    cells = (slices[:, 1:] + slices[:, :-1]) / 2
    slices, cells = slices / cells.sum(1, keepdim=True), cells / cells.sum(1, keepdim=True)

    # Sample each axis from its slice by the inverse distribution function.
    sampler = Sampler(dim, 0, device)
    uniform = torch.cat(
        [sampler.shifted(NODES_PER_REPLICATE) for _ in range(REPLICATES)]
    ).T.contiguous()
    starts = cells.cumsum(1) - cells
    cell = torch.searchsorted(starts, uniform, right=True) - 1
    rest, left, right = (
        uniform - starts.gather(1, cell),
        slices.gather(1, cell),
        slices.gather(1, cell + 1),
    )
    density = (left.square() + 2 * (right - left) * rest).clamp_min(0).sqrt()
    unit = (cell + (2 * rest / (left + density)).clamp(0, 1)) / SLICE_NODES
    nodes = box.from_unit(unit.T)
    weights = box.volume / (density * SLICE_NODES).prod(0) / NODES_PER_REPLICATE

    latent = constant + kernel.gram(nodes, X) @ coefficients
    estimates = (weights * warp.inverse(latent)).view(REPLICATES, -1).sum(1)
    first = slice(NODES_PER_REPLICATE)
    linearised = PointSum(kernel, nodes[first], (weights * warp.slope(latent))[first])
    return Integral(
        estimates.mean(),
        gp.project(linearised),
        estimates.var() / REPLICATES,
        nodes[latent.argmax()],
    )


def integrate_gp(gp: LeafGP, warp: Warp, box: Box) -> Integral:
    """The posterior of the integral of ``warp.inverse(gp)`` over ``box``."""
    if warp.linear:
        projection = gp.project(BoxIntegral(gp.covar_module, box))
        return Integral(projection.mean, projection, torch.zeros_like(projection.mean))
    return (_on_grids if box.dim <= MAX_GRID_DIM else _by_importance)(gp, warp, box)
