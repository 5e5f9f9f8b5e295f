"""The BoTorch posterior of one or several trees."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, RootLinearOperator
from torch import Tensor

from torch_hbq.analysis.process import TreeProcess
from torch_hbq.models.botorch_support import ExactMultitaskNormal, ExactNormal

__all__ = ["TreePosterior"]


class TreePosterior(GPyTorchPosterior):
    """A Gaussian posterior that builds its joint covariance only when that is asked for.

    Args:
        processes: One for each of ``m`` independent outputs.
        X: ``... x q x d`` points.
        noise: Whether to add the leaves' noise, or ``... x q x m`` variances to add.
        like: A tensor with the dtype and device that the results get. By default, float64 on the
            device of ``X``.
    """

    def __init__(
        self,
        processes: Sequence[TreeProcess],
        X: Tensor,
        noise: bool | Tensor,
        like: Tensor | None = None,
    ) -> None:
        like = X.double() if like is None else like
        # The base class's constructor would need the distribution now. This is all else it sets.
        self._device, self._dtype = like.device, like.dtype
        self._is_mt = len(processes) > 1
        self._processes = processes
        self._sites = [process.at(X) for process in processes]
        self._noises = [
            sites.standardised(noise[..., k]) if isinstance(noise, Tensor) else noise * sites.noise
            for k, sites in enumerate(self._sites)
        ]

    @property
    def mean(self) -> Tensor:
        """``... x q x m`` means."""
        pairs = zip(self._sites, self._noises, strict=True)
        means = [torch.broadcast_tensors(sites.mean, noise)[0] for sites, noise in pairs]
        return torch.stack(means, -1).to(self.device, self.dtype)

    @property
    def variance(self) -> Tensor:
        """``... x q x m`` variances, without GPyTorch's absolute lower limit."""
        pairs = zip(self._sites, self._noises, strict=True)
        variances = [sites.gain.square() * (sites.variance + noise) for sites, noise in pairs]
        return torch.stack(variances, -1).to(self.device, self.dtype).expand_as(self.mean)

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        """The joint normal. It brings its own root, so sampling adds no absolute jitter."""
        mean = self.mean
        roots = [
            sites.gain.abs().unsqueeze(-1) * process.factor(sites, noise)
            for process, sites, noise in zip(
                self._processes, self._sites, self._noises, strict=True
            )
        ]
        root = torch.stack(roots, -3).to(mean).expand(*mean.shape[:-2], -1, -1, -1)
        if not self._is_mt:
            return ExactNormal(mean.squeeze(-1), RootLinearOperator(root.squeeze(-3)))
        covariance = BlockDiagLinearOperator(RootLinearOperator(root))
        return ExactMultitaskNormal(mean, covariance, interleaved=False)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
