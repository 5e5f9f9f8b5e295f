"""The posterior of a model's parameters, read off the surrogate of its evidence."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hbq.analysis.process import TreeProcess
from torch_hbq.coordinates.domain import Domain, as_real_tensor
from torch_hbq.models.leaf_model import LeafModel
from torch_hbq.models.mixture import Mixture, adapt
from torch_hbq.support.devices import cumsum
from torch_hbq.support.digits import aligned, significant_digits
from torch_hbq.support.names import default_axes
from torch_hbq.support.sampling import Sampler
from torch_hbq.support.validation import check_count
from torch_hbq.tree import Tree

__all__ = ["ParameterPosterior"]

# The nodes for the moments. A leaf gets them in proportion to the square root of its mass.
NODES, LEAST_NODES = 2**16, 2**11
# A leaf with less than this share of the evidence is left out.
NEGLIGIBLE = 1e-9
# Rejection sampling spends at most this many proposals on a draw, on average.
MAX_PROPOSALS = 256
CHUNK = 1024  # points per prediction, which bounds the memory
LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)


@dataclass(frozen=True, eq=False)
class _Piece:
    """The posterior within one leaf.

    Attributes:
        leaf: The leaf.
        proposal: A mixture that resembles its surrogate.
        nodes: ``n x d`` points in the unit cube of the whole domain.
        weights: Their ``n`` weights, which sum to one.
        log_bound: The logarithm of the largest ratio of surrogate to proposal.
        acceptance: The share of proposals that rejection sampling keeps.
    """

    leaf: LeafModel
    proposal: Mixture
    nodes: Tensor
    weights: Tensor
    log_bound: float
    acceptance: float

    @classmethod
    def of(cls, leaf: LeafModel, count: int, sampler: Sampler) -> _Piece:
        proposal = adapt(lambda y: leaf.normal_form(y)[1], sampler)
        y, log_proposal = proposal.nodes(count, sampler.sobol)
        nodes, heights = leaf.normal_form(y)
        ratios = heights - log_proposal
        log_mass = float(ratios.logsumexp(0)) - math.log(len(y))
        excess = float((heights - proposal.log_density(y)).max()) - log_mass
        excess = min(excess, math.log(MAX_PROPOSALS))
        return cls(leaf, proposal, nodes, ratios.softmax(0), log_mass + excess, math.exp(-excess))

    def sample(self, count: int, generator: np.random.Generator) -> Tensor:
        """``count x d`` draws in the unit cube of the whole domain, by rejection."""
        like, shares = self.nodes, self.proposal.shares.cpu().numpy()
        kept, missing = [like[:0]], count
        while missing > 0:
            size = min(math.ceil(2 * missing / self.acceptance), NODES)
            normal = like.new_tensor(generator.standard_normal((size, like.shape[1])))
            y = self.proposal.place(generator.multinomial(size, shares).tolist(), normal)
            y = y[generator.permutation(size)]
            points, heights = self.leaf.normal_form(y)
            ratios = heights - self.proposal.log_density(y)
            accepted = like.new_tensor(generator.random(size)) < (ratios - self.log_bound).exp()
            kept.append(points[accepted][:missing])
            missing -= len(kept[-1])
        return torch.cat(kept)


class ParameterPosterior:
    """The surrogate of likelihood times prior, normalised. It takes no further evaluation.

    It is as good as the surrogate, and has neither an error bar nor a gradient.

    Attributes:
        mean: The ``d`` posterior means, in float64.
        covariance: The ``d x d`` posterior covariance.
        names: The ``d`` names of the parameters.
    """

    @torch.no_grad()
    def __init__(self, tree: Tree, domain: Domain) -> None:
        masses = tree.leaf_estimates()[0].clamp_min(0)
        if not masses.sum() > 0:
            raise ValueError("there is no posterior: the run found no positive likelihood")
        held = masses > NEGLIGIBLE * masses.sum()
        leaves = [node.leaf for node, ok in zip(tree.leaves(), held.tolist(), strict=True) if ok]
        self._domain, self._shares = domain, masses[held] / masses[held].sum()
        sampler = Sampler(domain.dim, 0, domain.device)
        self._pieces = [
            _Piece.of(leaf, max(int(NODES * share**0.5), LEAST_NODES), sampler)
            for leaf, share in zip(leaves, self._shares.tolist(), strict=True)
        ]
        X = domain.chart.from_unit(torch.cat([piece.nodes for piece in self._pieces]))
        weights = torch.cat(
            [share * piece.weights for share, piece in zip(self._shares, self._pieces, strict=True)]
        )
        self.mean = (weights @ X).where(domain.box.width > 0, domain.box.lower)
        scaled = weights.sqrt().unsqueeze(-1) * (X - self.mean)
        self.covariance = scaled.mT @ scaled
        self.names = domain.names or tuple(default_axes(domain.num_columns))
        ranked, order = X.sort(0)
        below = cumsum(weights[order], 0).unsqueeze(0) < weights.new_tensor(LEVELS).view(-1, 1, 1)
        self._quantiles = ranked.gather(0, below.sum(1))
        self._process = TreeProcess(tree, domain)
        self._log_evidence = tree.log_scale + math.log(float(masses.sum()) * abs(domain.measure))

    @torch.no_grad()
    def sample(self, n: int, seed: int = 0) -> Tensor:
        """``n x d`` independent draws, in the dtype of the run's points."""
        n = check_count("n", n, least=0)
        generator = np.random.default_rng(check_count("seed", seed, least=0))
        counts = generator.multinomial(n, self._shares.cpu().numpy()).tolist()
        pairs = zip(self._pieces, counts, strict=True)
        unit = torch.cat([piece.sample(count, generator) for piece, count in pairs])
        return self._domain.from_unit(unit[generator.permutation(n)])

    @torch.no_grad()
    def log_prob(self, X: Any) -> Tensor:
        """The ``...`` log densities at ``... x d`` points; ``-inf`` outside the prior's support.

        Far below the top of the posterior they say only that the density is low. For a prior that
        was given as a dict, ``X`` may be one too.
        """
        domain = self._domain
        X = domain.joined("X", X) if isinstance(X, Mapping) else X
        points = as_real_tensor("X", X, domain.device).double()
        points = points.unsqueeze(-1) if domain.num_columns == 1 and points.dim() < 2 else points
        if points.shape[-1:] != (domain.num_columns,):
            raise ValueError(
                f"X must have shape (..., {domain.num_columns}), got {tuple(points.shape)}"
            )
        if points.isnan().any():
            raise ValueError("X must not hold NaN")
        flat = points.reshape(-1, domain.num_columns)
        logs = flat.new_full((len(flat),), -math.inf)
        for rows in domain.supports(flat).nonzero()[:, 0].split(CHUNK):
            if len(rows):
                logs[rows] = self._process.at(flat[rows]).mean + domain.log_density(flat[rows])
        return (
            (logs - self._log_evidence)
            .nan_to_num(-math.inf, math.inf, -math.inf)
            .view(points.shape[:-1])
        )

    def summary(self) -> str:
        """A table of each parameter's mean, standard deviation and quantiles."""
        rows = [("parameter", "mean", "std", *(f"{100 * level:g}%" for level in LEVELS))]
        means, stds = self.mean.tolist(), self.covariance.diagonal().sqrt().tolist()
        for name, mean, std, quantiles in zip(
            self.names, means, stds, self._quantiles.T.tolist(), strict=True
        ):
            # A heavy tail can make the standard deviation far larger than the posterior is wide.
            width = min(std, quantiles[-1] - quantiles[0]) / 10
            shown = [f"{x:.{significant_digits(x, width)}g}" for x in (mean, *quantiles)]
            rows.append((name, shown[0], f"{std:.3g}", *shown[1:]))
        return aligned(rows, "<" + ">" * (len(rows[0]) - 1))

    def __repr__(self) -> str:
        return self.summary()
