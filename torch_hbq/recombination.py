"""Rules that combine the integrals over a box's parts into the integral over the box."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor, nn

__all__ = ["IndependentSum", "Recombination", "TreeConditioning"]

# How far round-off may have moved an entry of the prior covariance, in units in the last place of
# the largest one. Smaller eigenvalues are noise, and must not overrule the children.
PRIOR_ROUND_OFF_ULPS = 16


class Recombination(nn.Module, ABC):
    """Combines Gaussian estimates of ``m`` children's integrals into one of their sum.

    Attributes:
        uses_prior: Whether `forward` reads the prior. If not, callers need not compute it.
    """

    uses_prior: ClassVar[bool] = True

    @abstractmethod
    def forward(
        self,
        means: Tensor,
        variances: Tensor,
        prior_covariance: Tensor | None,
        prior_mean: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Estimate the parent's integral.

        Args:
            means: ``... x m`` estimates of the children's integrals.
            variances: ``... x m`` variances of those estimates.
            prior_covariance: ``... x m x m`` covariance of the children's integrals under the
                parent's prior. It may be None if `uses_prior` is false.
            prior_mean: ``... x m`` means under that prior. Zero by default.

        Returns:
            The mean and the variance of the sum, each of shape ``...``.
        """


class IndependentSum(Recombination):
    """Treats the children's errors as independent: means add, and so do variances."""

    uses_prior = False

    def forward(
        self,
        means: Tensor,
        variances: Tensor,
        prior_covariance: Tensor | None = None,
        prior_mean: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Sum ``... x m`` means and variances to shape ``...``. The prior is ignored."""
        means, variances = torch.broadcast_tensors(means, variances)
        return means.sum(-1), variances.sum(-1)


class TreeConditioning(Recombination):
    """Conditions the parent's prior on the children's estimates, as noisy observations.

    Let ``C`` be the prior covariance and ``S`` the diagonal matrix of the children's variances.
    Each child's estimate is drawn towards its prior mean by the share ``v = (C + S)^-1 S 1``, and
    keeps the weight ``w = 1 - v``. The variance ``1'S 1 - 1'S v`` is computed as ``v'C v + w'S w``,
    whose terms are non-negative, so nothing cancels whichever of ``C`` and ``S`` is larger.

    A child with no variance is taken at its word, even by a prior with none.
    """

    def forward(
        self,
        means: Tensor,
        variances: Tensor,
        prior_covariance: Tensor | None,
        prior_mean: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Estimate the parent's integral. See `Recombination.forward` for the shapes.

        Raises:
            ValueError: If ``prior_covariance`` is None.
        """
        if prior_covariance is None:
            raise ValueError("TreeConditioning needs the parent's prior_covariance, got None.")
        prior = _with_nugget(prior_covariance)
        shrinkage, weights = _shrinkage_and_weights(prior, variances)
        surprise = means if prior_mean is None else means - prior_mean
        mean = (means - shrinkage * surprise).sum(-1)
        from_prior = (shrinkage.unsqueeze(-1) * prior * shrinkage.unsqueeze(-2)).sum((-2, -1))
        variance = from_prior.clamp_min(0) + (weights.square() * variances).sum(-1)
        return mean, variance.expand_as(mean)


def _with_nugget(covariance: Tensor) -> Tensor:
    """Lift the eigenvalues of ``... x m x m`` matrices above their round-off."""
    diagonal = covariance.detach().diagonal(dim1=-2, dim2=-1)
    share = PRIOR_ROUND_OFF_ULPS * diagonal.shape[-1] * torch.finfo(covariance.dtype).eps
    nugget = share * diagonal.amax(-1, keepdim=True)
    return covariance + nugget.expand_as(diagonal).diag_embed()


def _shrinkage_and_weights(prior: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """``v`` and ``1 - v``, each ``... x m`` and accurate even where it is tiny."""
    prior_variances = prior.diagonal(dim1=-2, dim2=-1)
    # Where prior and child are both certain the row is empty. A 1 there gives v = 0.
    diagonal = (prior_variances + variances).detach()
    padding = diagonal == 0
    # Scale to a unit diagonal, since the children's variances may differ by any factor.
    scale = (diagonal + padding).rsqrt().unsqueeze(-1)
    system = scale * (prior + (variances + padding).diag_embed()) * scale.mT
    targets = torch.stack(torch.broadcast_tensors(variances, prior.sum(-1)), dim=-1)
    # Unlike Cholesky, LU needs no check (and no wait for the device) if round-off left the
    # matrix slightly indefinite.
    solution, _ = torch.linalg.solve_ex(system, scale * targets)
    shrinkage, weights = (scale * solution).unbind(-1)
    return shrinkage, weights.where(variances > prior_variances, 1 - shrinkage)
