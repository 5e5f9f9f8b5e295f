"""A tree's leaves as one Gaussian process, which can be conditioned on further values.

A value is ``mean + gain * z``, where ``z`` is the error of its leaf's GP in prior standard
deviations. All algebra is done on ``z``, so it does not depend on the units. A warp is linearised
around its GP's mean, and different leaves are independent.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_hbq.coordinates.domain import Domain
from torch_hbq.support.autodiff import CopiedWithoutGraph
from torch_hbq.support.devices import cholesky_ex
from torch_hbq.support.status import Step
from torch_hbq.tree import Node, Tree

__all__ = ["Sites", "TreeProcess", "stable_cholesky"]

TINY = torch.finfo(torch.float64).tiny
# Shares of its own diagonal that are added to a matrix, in turn, until it can be factorised.
JITTERS = (1e-12, 1e-9, 1e-6, 1e-3, 1e-1, 1.0, 1e1, 1e3)


def stable_cholesky(matrix: Tensor) -> Tensor:
    """Factorise ``... x q x q`` covariances, each with no more relative jitter than it needs."""
    diagonal = matrix.detach().diagonal(dim1=-2, dim2=-1)
    factor, failed = cholesky_ex(matrix)
    shares = torch.zeros_like(diagonal)
    for jitter in JITTERS:
        if not failed.any():
            return factor
        shares = shares.where(failed.unsqueeze(-1) == 0, jitter)
        factor, failed = cholesky_ex(matrix + (shares * diagonal).diag_embed())
    raise ValueError("the posterior covariance is not positive definite; is the kernel valid?")


@dataclass(frozen=True, eq=False)
class Sites:
    """What a process knows of ``... x q`` points. Fields have that shape unless they say otherwise.

    Attributes:
        leaf: The number of each point's leaf.
        local: ``... x q x d`` coordinates in that leaf's unit cube.
        whitened: ``... x q x n`` whitened correlations with that leaf's data, padded with zeros.
        mean: The mean of the value, in the user's units.
        gain: The derivative of that value in ``z``.
        log_size: The logarithm of the same derivative for what is integrated, in the tree's units.
        variance: The variance of ``z``.
        nugget: The part of it that no two evaluations share.
        noise: The variance that noise would add to it.
        told: ``... x q x p`` whitened covariances with the values told since the fit.
    """

    leaf: Tensor
    local: Tensor
    whitened: Tensor
    mean: Tensor
    gain: Tensor
    log_size: Tensor
    variance: Tensor
    nugget: Tensor
    noise: Tensor
    told: Tensor | None = None

    def standardised(self, noise: Tensor) -> Tensor:
        """Noise variances in the user's units, as variances of ``z``."""
        return (noise / self.gain.square().clamp_min(TINY)).clamp_max(1 / TINY**0.5)


@dataclass(frozen=True, eq=False)
class _Told:
    """``p`` values that a process was conditioned on. Its means may have more batch dimensions."""

    X: Tensor
    Y: Tensor
    noise: Tensor  # in units of z
    sites: Sites
    factor: Tensor
    residuals: Tensor  # ... x p x 1, whitened


class TreeProcess(CopiedWithoutGraph):
    """The posterior of one integrand, and of its integral, as a joint Gaussian.

    Attributes:
        reported: What the run gave for the whole domain, as in `Estimate`.
        told: The values that it was conditioned on since, if any.
    """

    def __init__(
        self, tree: Tree, domain: Domain, reported: Step | None = None, told: _Told | None = None
    ) -> None:
        self.tree, self.domain, self.reported, self.told = tree, domain, reported, told
        self.nodes = tree.leaves()

    @property
    def batch_shape(self) -> torch.Size:
        """The batch shape of the values that it was conditioned on."""
        return torch.Size() if self.told is None else self.told.residuals.shape[:-2]

    def at(self, X: Tensor) -> Sites:
        """The marginals at ``... x q x d`` points, in the user's units."""
        sites = self._as_fitted(X)
        if self.told is None:
            return sites
        cross = self._covariance(sites, self.told.sites)
        told = torch.linalg.solve_triangular(self.told.factor.mT, cross, upper=True, left=False)
        return replace(
            sites,
            mean=sites.mean + sites.gain * (told @ self.told.residuals).squeeze(-1),
            variance=(sites.variance - told.square().sum(-1)).maximum(sites.nugget),
            told=told,
        )

    def factor(self, sites: Sites, noise: Tensor | float = 0.0) -> Tensor:
        """``... x q x q`` Cholesky factors of the covariance of ``z``, with noise in its units."""
        covariance = self._covariance(sites, sites)
        if sites.told is not None:
            covariance = covariance - sites.told @ sites.told.mT
        eye = torch.eye(covariance.shape[-1], dtype=torch.bool, device=covariance.device)
        return stable_cholesky((sites.variance + noise).diag_embed().where(eye, covariance))

    def conditioned(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> TreeProcess:
        """The process given ``... x q`` more values, with noise variances or the leaves' own."""
        sites = self._as_fitted(X)
        noise = sites.noise if noise is None else sites.standardised(noise)
        if (told := self.told) is not None:
            X, Y, noise = _join(told.X, X, 2), _join(told.Y, Y, 1), _join(told.noise, noise, 1)
            sites = self._as_fitted(X)
        factor = self.factor(sites, noise)
        errors = (Y - sites.mean) / sites.gain.where(sites.gain != 0, math.inf)
        residuals = torch.linalg.solve_triangular(factor, errors.unsqueeze(-1), upper=False)
        told = _Told(X, Y, noise, sites, factor, residuals)
        return TreeProcess(self.tree, self.domain, self.reported, told)

    def update(self, covariances: Callable[[Sites], Tensor]) -> tuple[Tensor, Tensor]:
        """What the told values add to the mean of a quantity, and take from its variance.

        Args:
            covariances: Gives its covariances with ``z`` at some sites, as fitted.
        """
        assert self.told is not None
        known = _whiten(self.told.factor, covariances(self.told.sites))
        return (known * self.told.residuals.squeeze(-1)).sum(-1), known.square().sum(-1)

    def explained(self, sites: Sites) -> Tensor:
        """``...`` shares of the integral's variance that evaluating ``... x q`` sites would remove.

        Doubt is left out of that variance, as the GPs cannot say which points would remove it.
        """
        covariance, variance = self._with_integral(sites), self._integral_variance
        if self.told is not None and sites.told is not None:
            known = _whiten(self.told.factor, self._with_integral(self.told.sites))
            covariance = covariance - (sites.told @ known.unsqueeze(-1)).squeeze(-1)
            least = torch.finfo(torch.float64).eps * variance
            variance = (variance - known.square().sum(-1)).maximum(least)
        return _whiten(self.factor(sites, sites.noise), covariance).square().sum(-1) / variance

    def _as_fitted(self, X: Tensor) -> Sites:
        points = X.reshape(-1, X.shape[-1]).double()
        unit, logarithmic = self.domain.to_unit(points), self.tree.data.logarithmic
        routes = list(self.tree.root.route(unit)) or [(self.nodes[0], unit.new_zeros(0).long())]
        width = max(len(node.leaf) for node in self.nodes)
        pieces = [self._in_leaf(node, unit[index], width) for node, index in routes]
        order = torch.cat([index for _, index in routes]).argsort()
        columns = (torch.cat(column)[order] for column in zip(*pieces, strict=True))
        sites = Sites(*(c.reshape(*X.shape[:-1], *c.shape[1:]) for c in columns))
        weight = self.domain.weight(points, logarithmic).reshape(X.shape[:-1])
        if logarithmic:
            return replace(sites, mean=sites.mean - weight)
        return replace(sites, mean=sites.mean / weight, gain=sites.gain / weight)

    def _in_leaf(self, node: Node, unit: Tensor, width: int) -> tuple[Tensor, ...]:
        """The fields of `Sites` for ``n x d`` points of one leaf, before the domain's weight."""
        own = node.leaf.marginals(unit, node.widening)
        return (
            torch.full((len(unit),), self.nodes.index(node), device=unit.device),
            *own._replace(
                whitened=torch.nn.functional.pad(own.whitened, (0, width - own.whitened.shape[-1])),
                log_size=own.log_size + (node.leaf.log_scale - self.tree.log_scale),
            ),
        )

    def _covariance(self, a: Sites, b: Sites) -> Tensor:
        """``... x qa x qb`` covariances of ``z`` as fitted, without the nugget."""
        rows = a.leaf.unsqueeze(-1)
        covariance = -(a.whitened @ b.whitened.mT)
        for number in set(a.leaf.unique().tolist()) & set(b.leaf.unique().tolist()):
            prior = self.nodes[number].leaf.prior_covariance(a.local, b.local)
            covariance = covariance + prior * (rows == number)
        return covariance * (rows == b.leaf.unsqueeze(-2))

    def _with_integral(self, sites: Sites) -> Tensor:
        """``... x q`` covariances of ``z`` with the integral, as fitted and in the tree's units."""
        covariance = sites.local.new_zeros(sites.leaf.shape)
        for number in sites.leaf.unique().tolist():
            node, mine = self.nodes[number], sites.leaf == number
            own = node.leaf.covariance_with_integral(sites.local[mine], sites.whitened[mine])
            scale = self.tree.factor(node.leaf) * math.sqrt(node.widening)
            covariance = covariance.masked_scatter(mine, scale * own)
        return covariance

    @cached_property
    def _integral_variance(self) -> Tensor:
        with torch.no_grad():
            variances = [
                self.tree.factor(node.leaf) ** 2 * node.widening * node.leaf.linear_variance
                for node in self.nodes
            ]
        return torch.stack(variances).sum().clamp_min(TINY)


def _whiten(factor: Tensor, vectors: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, vectors.unsqueeze(-1), upper=False).squeeze(-1)


def _join(old: Tensor, new: Tensor, event_dims: int) -> Tensor:
    """Concatenate along the first of the last ``event_dims`` dimensions, broadcasting the batch."""
    batch = torch.broadcast_shapes(old.shape[:-event_dims], new.shape[:-event_dims])
    return torch.cat([t.expand(*batch, *t.shape[-event_dims:]) for t in (old, new)], -event_dims)
