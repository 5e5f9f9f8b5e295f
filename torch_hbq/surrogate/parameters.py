"""The posterior of a model's parameters, read off the surrogate of its evidence."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_hbq.domain import Domain
from torch_hbq.models.leaf import Leaf
from torch_hbq.sampling import Sampler
from torch_hbq.surrogate.mixture import Mixture, adapt
from torch_hbq.tree import Tree
from torch_hbq.validation import check_count

__all__ = ["ParameterPosterior"]

# The nodes for the moments. A leaf gets them in proportion to the square root of its mass.
NODES, LEAST_NODES = 2**16, 2**11
# A leaf with less than this share of the evidence is left out.
NEGLIGIBLE = 1e-9
# Rejection sampling spends at most this many proposals on a draw, on average.
MAX_PROPOSALS = 256
CHUNK = 4096  # points per prediction, which bounds the memory


def _log_surrogate(leaf: Leaf, local: Tensor) -> Tensor:
    """``n`` logarithms of the surrogate, at ``n x d`` points of the leaf's own unit cube."""
    latent = torch.cat([leaf.single.mean_at(chunk[None])[0] for chunk in local.split(CHUNK)])
    return leaf.warp.log_inverse(latent)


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

    leaf: Leaf
    proposal: Mixture
    nodes: Tensor
    weights: Tensor
    log_bound: float
    acceptance: float

    @classmethod
    def of(cls, leaf: Leaf, count: int, sampler: Sampler) -> _Piece:
        proposal = adapt(lambda local: _log_surrogate(leaf, local), sampler)
        y, log_proposal = proposal.nodes(count, sampler)
        local = torch.special.ndtr(y)
        heights = _log_surrogate(leaf, local)
        ratios = heights - log_proposal
        log_mass = float(ratios.logsumexp(0)) - math.log(len(y))
        excess = float((heights - proposal.log_density(y)).max()) - log_mass
        excess = min(excess, math.log(MAX_PROPOSALS))
        nodes = leaf.box.from_unit(local)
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
            local = torch.special.ndtr(y)
            ratios = _log_surrogate(self.leaf, local) - self.proposal.log_density(y)
            accepted = like.new_tensor(generator.random(size)) < (ratios - self.log_bound).exp()
            kept.append(self.leaf.box.from_unit(local[accepted][:missing]))
            missing -= len(kept[-1])
        return torch.cat(kept)


class ParameterPosterior:
    """The surrogate of likelihood times prior, normalised. It takes no further evaluation.

    It is as good as the surrogate, and has neither an error bar nor a gradient.

    Attributes:
        mean: The ``d`` posterior means, in float64.
        covariance: The ``d x d`` posterior covariance.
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
        self.mean = weights @ X
        scaled = weights.sqrt().unsqueeze(-1) * (X - self.mean)
        self.covariance = scaled.mT @ scaled

    @torch.no_grad()
    def sample(self, n: int, seed: int = 0) -> Tensor:
        """``n x d`` independent draws, in the dtype of the run's points."""
        n = check_count("n", n, least=0)
        generator = np.random.default_rng(check_count("seed", seed, least=0))
        counts = generator.multinomial(n, self._shares.cpu().numpy()).tolist()
        pairs = zip(self._pieces, counts, strict=True)
        unit = torch.cat([piece.sample(count, generator) for piece, count in pairs])
        return self._domain.from_unit(unit[generator.permutation(n)])

    def __repr__(self) -> str:
        pairs = zip(self.mean.tolist(), self.covariance.diagonal().sqrt().tolist(), strict=True)
        return f"ParameterPosterior({', '.join(f'{m:.6g} +/- {s:.3g}' for m, s in pairs)})"
