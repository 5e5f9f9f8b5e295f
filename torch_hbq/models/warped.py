"""The integral of a GP where it has no closed form: under a warp, or with some kernels and means.

The estimate integrates the inverse warp of the posterior mean numerically. The variance is that of
the integral linearised around this mean, plus the squared error of the numerical rule.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.models.functionals import (
    BoxIntegral,
    Functional,
    GridSum,
    PointSum,
    grid_nodes,
    halves,
)
from torch_hbq.models.gp_batch import GPBatch, Projection
from torch_hbq.models.grouping import batch_entries, padded, trimmed
from torch_hbq.models.kernel_means import MAX_DENSE_GRID_DIM, gauss_legendre, rule_size, sobol_rule
from torch_hbq.support.devices import cumsum
from torch_hbq.support.sampling import Sampler
from torch_hbq.warps import Warp

__all__ = ["Integral", "first_order", "gauss_legendre", "integrals"]

# The rule is refined until its error is this share of the posterior's standard deviation.
NEGLIGIBLE = 0.1
GRID_GROWTH = 1.4
MAX_GRID_NODES = 2**20
MAX_AXIS_NODES = 400
# The limits for a kernel that is no product, which is evaluated at each node in turn.
MAX_DENSE_NODES, MAX_DENSE_AXIS_NODES = 2**16, 2048
# Sobol nodes take the place of a grid in a variance if they lower it to this share.
CLEARLY_LESS = 0.95
# The first grid has about this many nodes per data point, so that it sees the gaps between them.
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
    """The posterior of the integral of one warped GP.

    Attributes:
        functional: The linearised integral, as a batch of one.
        whitened: Its ``n`` prior correlations with the data, times ``L^-1``.
        weights: Its ``n`` derivatives in the targets.
        mean: The estimate.
        variance: The variance of the linearised integral.
        floor: The part of that which is round-off.
        rule_variance: The squared error of integrating the surrogate.
        peak: The node (``d``) at which the surrogate is highest; None for a closed form.
        height: The surrogate there.
    """

    functional: Functional
    whitened: Tensor
    weights: Tensor
    mean: Tensor
    variance: Tensor
    floor: Tensor
    rule_variance: Tensor | float = 0.0
    peak: Tensor | None = None
    height: Tensor | float = 0.0

    @property
    def moments(self) -> Tensor:
        """The mean, the whole variance and its floor."""
        return torch.stack([self.mean, self.variance + self.rule_variance, self.floor])

    def given(self, single: GPBatch) -> Integral:
        """The same estimate, with the variance that a GP with more points leaves of it."""
        (other,) = _linear(single, self.functional)
        fields = ("whitened", "weights", "variance", "floor")
        return replace(self, **{name: getattr(other, name) for name in fields})


def _linear(gps: GPBatch, functional: Functional) -> list[Integral]:
    return _singles(gps, functional, gps.project(functional))


def _singles(
    gps: GPBatch, functional: Functional, projection: Projection, *rule: Tensor
) -> list[Integral]:
    """Each GP's share of a batch. ``rule`` holds the fields of `Integral` that a warp adds."""
    columns = (
        functional.singles(),
        *(trimmed(tensor, gps.sizes, copy=True) for tensor in projection[:2]),
        *(map(torch.clone, tensor.unbind()) for tensor in (*projection[2:], *rule)),
    )
    return [Integral(*fields) for fields in zip(*columns, strict=True)]


def _most_order(dim: int) -> int:
    return min(MAX_AXIS_NODES, round(MAX_GRID_NODES ** (1 / dim)))


def first_order(size: int, dim: int) -> int:
    """The nodes per axis of the first grid for ``size`` points. Like sizes share one order."""
    order, most = 4 + 16 // dim, _most_order(dim)
    while order * math.sqrt(GRID_GROWTH) < (NODES_PER_POINT * size) ** (1 / dim):
        order = math.ceil(order * GRID_GROWTH)
    return min(order, most - 1, int(most / GRID_GROWTH) + 1)


class _GridRule:
    """``b`` means on tensor grids over ``box``, outside of which they are nil within ``whole``."""

    def __init__(self, gps: GPBatch, warp: Warp, box: Box, whole: Box, order: int) -> None:
        self.gps, self.warp, self.box = gps, warp, box
        nodes, weights = gauss_legendre(order, box.lower.device)
        # Where the surrogate vanishes at both ends of an axis, equal spacing beats Gauss nodes.
        vanishes = ((box.lower > whole.lower) & (box.upper < whole.upper)).unsqueeze(-1)
        even = torch.arange(0.5, order, dtype=nodes.dtype, device=nodes.device) / order
        self.coordinates = box.from_unit(even.where(vanishes, nodes).mT)
        weights = box.width.unsqueeze(-1) * weights.where(~vanishes, 1 / order)
        rows, columns = halves(weights.unsqueeze(2))
        self.weights = rows.mT * columns
        self.latent = self._posterior_mean()
        self.mean = (self.weights * warp.inverse(self.latent)).sum((1, 2))

    def _posterior_mean(self) -> Tensor:
        gps, shape = self.gps, self.weights.shape
        if not gps.separable:
            return gps.mean_at(grid_nodes(self.coordinates)).view(shape)
        (constant, coefficients), kernels = gps.expansion, gps.kernels
        rows, columns = halves(kernels.factors(gps.points, kernels.points(self.coordinates)))
        latent = torch.baddbmm(constant[..., None], rows.mT, coefficients[..., None] * columns)
        if gps.exact:  # a mean module is no part of the expansion
            latent = latent + (gps.prior_mean(grid_nodes(self.coordinates)) - gps.mean).view(shape)
        return latent

    def peak(self) -> tuple[Tensor, Tensor]:
        """``b x d`` highest nodes, and the surrogates there."""
        (_, order, dim), (top, place) = self.coordinates.shape, self.latent.flatten(1).max(1)
        strides = place.new_tensor([order**power for power in reversed(range(dim))])
        index = place.view(-1, 1, 1) // strides % order
        return self.coordinates.gather(1, index).squeeze(1), self.warp.inverse(top)

    def support(self) -> Box:
        """The parts of the boxes, out to the next node, in which surrogate or data are visible."""
        gps, box, nodes = self.gps, self.box, self.coordinates
        (count, order, dim), inside = nodes.shape, box.contains(gps.X)
        inside = inside if gps.real is None else inside & gps.real
        targets = padded([process.targets for process in gps.processes])
        observed = self.warp.log_inverse(targets).where(inside, -math.inf)
        predicted = self.warp.log_inverse(self.latent).flatten(1)
        # The highest node need not be the one next to a narrow, slanted peak, so keep several.
        highest = predicted.topk(LEAST_VISIBLE * dim).values
        least = math.log(INVISIBLE) + observed.amax(1, keepdim=True).maximum(highest[:, :1])
        least = least.minimum(highest[:, -1:])
        tops = [predicted.view(count, order**j, order, -1).amax((1, 3)) for j in range(dim)]
        lit = torch.cat([torch.stack(tops, -1), observed.unsqueeze(-1).expand_as(gps.X)], 1)
        points, lit = torch.cat([nodes, gps.X], 1), lit >= least.unsqueeze(-1)
        first = points.where(lit, math.inf).amin(1, keepdim=True)
        last = points.where(lit, -math.inf).amax(1, keepdim=True)
        return Box(
            nodes.where(nodes < first, box.lower.unsqueeze(1)).amax(1),
            nodes.where(nodes > last, box.upper.unsqueeze(1)).amin(1),
        )


def _zoomed(gps: GPBatch, warp: Warp, whole: Box, order: int) -> _GridRule:
    rule = _GridRule(gps, warp, whole, whole, order)
    # A narrow peak would slip between the nodes, so close in on it first.
    for _ in range(0 if warp.linear else MAX_ZOOMS):
        old, new = rule.box, rule.support()
        narrow = (new.width / old.width).amin(1, keepdim=True) <= 0.7
        if not narrow.any():
            break
        box = Box(new.lower.where(narrow, old.lower), new.upper.where(narrow, old.upper))
        rule = _GridRule(gps, warp, box, whole, order)
    return rule


def _on_grids(gps: GPBatch, warp: Warp, whole: Box) -> list[Integral]:
    rule = _zoomed(gps, warp, whole, first_order(max(gps.sizes), whole.dim))
    return _refined(rule, whole, list(range(len(gps.sizes))))


def _on_dense_grids(single: GPBatch, warp: Warp, box: Box) -> Integral:
    """For a kernel that is no product. Only the mean is refined, since a variance costs more."""
    whole, dim = Box(box.lower.view(1, -1), box.upper.view(1, -1)), box.dim
    order = math.ceil((size := rule_size(single.sizes[0])) ** (1 / dim))
    most = min(MAX_DENSE_AXIS_NODES, round(MAX_DENSE_NODES ** (1 / dim)))
    rule = _zoomed(single, warp, whole, order)
    weights = (rule.weights * warp.slope(rule.latent)).flatten(1)
    linearised = PointSum(grid_nodes(rule.coordinates), weights)
    projection = single.project(linearised)
    # A sum's own error adds to its variance. Under a rough kernel, that of a grid is the larger.
    if warp.linear and dim > 1:
        other = single.project(scattered := PointSum(*sobol_rule(whole, size)))
        if other.variance < CLEARLY_LESS * projection.variance:
            linearised, projection = scattered, other
    while True:
        order = max(min(math.ceil(order * GRID_GROWTH), most), order + 1)
        before, rule = rule.mean, _GridRule(single, warp, rule.box, whole, order)
        error = (rule.mean - before).square()
        if order >= most or error <= NEGLIGIBLE**2 * projection.variance:
            projection = projection._replace(mean=rule.mean)
            return _singles(single, linearised, projection, error, *rule.peak())[0]


def _refined(coarse: _GridRule, whole: Box, members: list[int]) -> list[Integral]:
    """The integrals of some of a rule's GPs, on finer grids until each has settled."""
    (count, order, dim), warp = coarse.coordinates.shape, coarse.warp
    order = min(math.ceil(order * GRID_GROWTH), most := _most_order(dim))
    if len(members) > (room := max(batch_entries(whole.lower.device) // order**dim, 1)):
        return _refined(coarse, whole, members[:room]) + _refined(coarse, whole, members[room:])
    gps, box, before = coarse.gps.select(members), coarse.box, coarse.mean
    if len(members) < count:
        box, whole = (Box(each.lower[members], each.upper[members]) for each in (box, whole))
        before = before[members]
    fine = _GridRule(gps, warp, box, whole, order)
    linearised = GridSum(fine.coordinates, fine.weights * warp.slope(fine.latent))
    projection, error = gps.project(linearised), (fine.mean - before).square()
    found = _singles(gps, linearised, projection._replace(mean=fine.mean), error, *fine.peak())
    settled = (error <= NEGLIGIBLE**2 * projection.variance).tolist()
    if order < most and (rest := [k for k, done in enumerate(settled) if not done]):
        for k, integral in zip(rest, _refined(fine, whole, rest), strict=True):
            found[k] = integral
    return found


def _by_importance(single: GPBatch, warp: Warp, box: Box) -> Integral:
    """Quasi-Monte Carlo on the ratio to a separable likeness, whose integral is known."""
    dim, device = box.dim, box.lower.device
    X, targets = single.processes[0].X, single.processes[0].targets

    # The likeness multiplies the surrogate's slices through the highest point, which are
    # tabulated: it is linear between equally spaced knots.
    anchor = X[targets.argmax()].clamp(box.lower, box.upper)
    knots = torch.linspace(0, 1, SLICE_NODES + 1, dtype=X.dtype, device=device)
    lines = box.from_unit(knots.unsqueeze(-1)).where(
        torch.eye(dim, dtype=torch.bool, device=device).unsqueeze(1), anchor
    )
    slices = warp.inverse(single.mean_at(lines.view(1, -1, dim))).view(dim, -1).detach()
    slices = torch.ones_like(slices) if warp.linear else slices  # those may change their sign
    slices = slices / slices.amax(1, keepdim=True).clamp_min(1e-300)
    slices = slices + 0.01 * slices.mean(1, keepdim=True) + 1e-300  # tails that it underrates
    cells = (slices[:, 1:] + slices[:, :-1]) / 2
    slices, cells = slices / cells.sum(1, keepdim=True), cells / cells.sum(1, keepdim=True)

    # Sample each axis from its slice by the inverse distribution function.
    sampler = Sampler(dim, 0, device)
    uniform = torch.cat(
        [sampler.shifted(NODES_PER_REPLICATE) for _ in range(REPLICATES)]
    ).T.contiguous()
    starts = cumsum(cells, 1) - cells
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

    latent = single.mean_at(nodes.unsqueeze(0))[0]
    estimates = (weights * warp.inverse(latent)).view(REPLICATES, -1).sum(1)
    first = slice(NODES_PER_REPLICATE)
    linearised = PointSum(nodes[None, first], (weights * warp.slope(latent))[None, first])
    (integral,) = _linear(single, linearised)
    return replace(
        integral,
        mean=estimates.mean(),
        rule_variance=estimates.var() / REPLICATES,
        peak=nodes[latent.argmax()],
        height=warp.inverse(latent.max()),
    )


def integrals(gps: GPBatch, warp: Warp, box: Box) -> list[Integral]:
    """For each GP of a batch, the posterior of the integral of its inverse warp over ``box``."""
    lower, upper = (corner.expand(len(gps.sizes), -1) for corner in (box.lower, box.upper))
    if warp.linear and gps.integrable:
        return _linear(gps, BoxIntegral(lower, upper))
    if gps.exact and len(gps.sizes) > 1:  # each may need another rule
        return [integrals(single, warp, box)[0] for single in gps.singles()]
    if gps.separable and box.dim <= MAX_GRID_DIM:
        return _on_grids(gps, warp, Box(lower, upper))
    rule = _on_dense_grids if box.dim <= MAX_DENSE_GRID_DIM else _by_importance
    return [rule(single, warp, box) for single in gps.singles()]
