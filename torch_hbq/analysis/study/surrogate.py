"""A tree of polynomial leaves as a cheap stand-in for the simulator, with draws of its error."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hbq.analysis.study.paths import NUM_DRAWS, Paths
from torch_hbq.models.polynomial.leaf import POINTS_PER_AXIS, PolynomialLeaf
from torch_hbq.support.sampling import Sampler
from torch_hbq.tree import Tree

__all__ = ["NUM_PATHS", "REPLICATES", "Surrogate"]

# The posterior mean, that mean plus each draw of its error, and minus each.
NUM_PATHS = 1 + 2 * NUM_DRAWS
# Sums over a surrogate have this many replicates, whose spread gives their sampling error.
# So few of them call for Student's t, whose 95% interval is wider than the normal by this factor.
REPLICATES, STUDENT = 8, 1.2
# The sizes of one replicate. The largest also keeps points times axes times data below `MOST_WORK`.
FIRST_SIZE, LAST_SIZE, MOST_WORK = 2**8, 2**13, 2**24
# A sampling error is small enough at this share of the surrogate's own.
NEGLIGIBLE = 0.4
# The exponential of a polynomial's error has no moments, so an error in a logarithm stops here.
LARGEST_LOG_ERROR = 2.0


class _Piece(NamedTuple):
    """A leaf, its paths, and the factor that takes its values to the surrogate's unit."""

    leaf: PolynomialLeaf
    paths: Paths
    factor: float

    def outside(self, X: Tensor) -> Tensor:
        """``q x d`` marks on the coordinates that are not in the leaf's box."""
        return (self.leaf.box.lower >= X) | (self.leaf.box.upper < X)

    @property
    def roughness(self) -> float:
        """The standard deviation of what the kernel leaves unexplained in the targets."""
        gp = self.leaf.process
        return 0.0 if self.leaf.data.fit_noise else math.sqrt(gp.outputscale * gp.nugget)

    def values(self, columns: Tensor) -> Tensor:
        """``... x NUM_PATHS`` values, from the ``... x (1 + p)`` columns of `Paths`."""
        scaling, mean, errors = self.leaf.process.scaling, columns[..., :1], columns[..., 1:]
        if scaling.logarithmic:
            most = LARGEST_LOG_ERROR / scaling.spread
            errors = errors.clamp(-most, most)
        targets = torch.cat([mean, mean + errors, mean - errors], -1)
        return scaling.values(targets)[0].mul_(self.factor)

    def mean_square(self, errors: Tensor | float) -> float:
        """What errors of this size in the targets add to the variance of the whole output."""
        gp = self.leaf.process
        slopes = self.factor * gp.scaling.values(gp.targets.values)[1]
        # Points lie farther out than draws from the law, so a median stands for them.
        typical = float(slopes.square().median() * torch.as_tensor(errors).square().mean())
        return self.leaf.laws.mass(self.leaf.box) * typical


class Surrogate:
    """`NUM_PATHS` versions of the output, as functions on the unit cube.

    Attributes:
        laws: The laws of the cube's axes.
        unit: The largest magnitude of the output. All values are in this unit.
        observed: The ``n`` values of the data.
        unexplained: The variance of the output that no path has, since the nugget took it.
        widening: The factor on the paths' spread that the error checks call for.
        misplaced: The error in the mean that thresholds beside the tree's cuts may cause.
    """

    def __init__(self, tree: Tree[PolynomialLeaf]) -> None:
        nodes, data = tree.leaves(), tree.data
        self.laws = nodes[0].leaf.laws
        values = data.Y.detach() / self.laws.log_weight(data.X).exp()
        self.unit = float(values.abs().max()) or 1.0
        self.observed = values / self.unit
        sampler = Sampler(1, 0, data.X.device)
        self._pieces = [
            _Piece(leaf, Paths(leaf.process, sampler), leaf.sign * self._in_unit(leaf.log_scale))
            for leaf in (node.leaf for node in nodes)
        ]
        self.unexplained = sum(piece.mean_square(piece.roughness) for piece in self._pieces)

        claimed, checked = 0.0, 0.0
        for node, piece in zip(nodes, self._pieces, strict=True):
            errors, variances = node.leaf.process.leave_one_out
            flattery = 1 + POINTS_PER_AXIS * self.laws.dim / len(node.leaf)
            surprise = max(float((errors.square() / variances).mean()), 1.0)
            claimed += (own := piece.mean_square(errors))
            checked += own * node.widening * flattery * surprise
        self.widening = math.sqrt(checked / claimed) if claimed else 1.0
        doubts = (node.doubt - tree.factor(node.leaf) ** 2 * node.leaf.doubt for node in nodes)
        self.misplaced = math.sqrt(max(sum(doubts), 0.0)) * self._in_unit(tree.log_scale)

    def _in_unit(self, log_scale: float) -> float:
        return math.exp(log_scale - math.log(self.unit))

    @property
    def sizes(self) -> list[int]:
        """Growing numbers of points for one replicate, up to the most that are affordable."""
        columns = max(len(piece.leaf) for piece in self._pieces) + NUM_DRAWS + NUM_PATHS
        affordable = min(max(MOST_WORK // (self.laws.dim * columns), FIRST_SIZE), LAST_SIZE)
        last = 2 ** int(math.log2(affordable))
        return [FIRST_SIZE, *(size for size in (last // 4, last) if size >= FIRST_SIZE)]

    def at(self, X: Tensor, sampler: Sampler) -> Tensor:
        """``q x NUM_PATHS`` values at ``q x d`` points, with noise for what is unexplained."""
        values, variables = X.new_empty(len(X), NUM_PATHS), self.laws.variables(X)
        for piece in self._pieces:
            if (rows := ~piece.outside(X).any(1)).any():
                columns = piece.paths.at(variables[rows])
                noise = torch.special.ndtri(sampler.uniform(len(columns))).unsqueeze(1)
                columns[:, 1:] += piece.roughness * noise
                values[rows] = piece.values(columns)
        return values

    def swapped(self, first: Tensor, second: Tensor) -> Tensor:
        """``(2 + d) x q x NUM_PATHS`` values at two sets of ``q x d`` points, then at mixed ones.

        Each of these has one axis from the second set, and all others from the first.
        """
        values = first.new_zeros(2 + self.laws.dim, len(first), NUM_PATHS)
        own, other = self.laws.variables(first), self.laws.variables(second)
        for piece in self._pieces:
            out, other_out = piece.outside(first), piece.outside(second)
            if (rows := ~other_out.any(1)).any():
                values[0, rows] = piece.values(piece.paths.at(other[rows]))
            misses = out.sum(1, keepdim=True)
            inside = torch.cat([misses, misses - out.long() + other_out.long()], 1).T == 0
            if (rows := inside.any(0)).any():
                # A point outside the box counts only once its stray coordinate is swapped.
                columns = piece.paths.swapped(other.where(out, own)[rows], other[rows])
                values[1:, rows] += piece.values(columns).where(inside[:, rows, None], 0.0)
        return values

    def summary(self, pooled: Tensor, replicates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Some quantities' estimates, their errors from the surrogate, and those from sampling.

        Args:
            pooled: ``... x NUM_PATHS`` quantities, from all points.
            replicates: ``REPLICATES x ...`` of them on one path, from each replicate's points.
        """
        smooth, drawn = pooled[..., 0], pooled[..., 1:]
        estimate = drawn.mean(-1)
        # The mean alone is too smooth. What the draws add to it rests on the prior, and may be off.
        error = (self.widening * drawn.std(-1)).hypot(estimate - smooth)
        return estimate, error, STUDENT * replicates.std(0) / math.sqrt(REPLICATES)
