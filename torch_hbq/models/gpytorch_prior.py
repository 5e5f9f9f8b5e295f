"""GPyTorch's priors, such as ``GammaPrior``, as priors on a leaf's lengthscales."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass

import torch
from gpytorch.priors import Prior

from torch_hbq.models.priors import Array, LengthscalePrior
from torch_hbq.models.sample import LOG_LENGTHSCALE_RANGE
from torch_hbq.support.validation import check_instance

__all__ = ["as_lengthscale_prior"]


@dataclass(frozen=True)
class GPyTorchPrior(LengthscalePrior):
    """A GPyTorch prior on each lengthscale, as the density of its logarithm.

    Attributes:
        prior: A density of one positive number, in float64 on the CPU.
    """

    prior: Prior

    def log_density(self, log_lengthscale: Array, anchor: Array) -> tuple[Array, Array]:
        with torch.inference_mode(False), torch.enable_grad():
            log = torch.tensor(log_lengthscale, dtype=torch.float64, device="cpu").requires_grad_()
            # Some priors sum over the last dimension, so each value gets one of its own.
            density = self.prior.log_prob(log.exp().unsqueeze(-1)).reshape(log.shape) + log
            (slope,) = torch.autograd.grad(density.sum(), log)
        return density.detach().numpy(), slope.numpy()


def as_lengthscale_prior(name: str, prior: LengthscalePrior | Prior) -> LengthscalePrior:
    """The prior that the argument ``name`` stands for. One of GPyTorch's is copied."""
    if not isinstance(prior, Prior):
        check_instance(name, prior, LengthscalePrior)
        return prior
    if (prior.batch_shape + prior.event_shape).numel() != 1:
        raise ValueError(f"{name} applies to each axis in turn, so its parameters must be scalars")
    with torch.inference_mode(False):  # autograd takes the slope, and needs ordinary tensors
        own = deepcopy(prior).to("cpu", torch.float64)
    lengthscales = torch.tensor(LOG_LENGTHSCALE_RANGE, dtype=torch.float64, device="cpu").exp()
    if not own.support.check(lengthscales.unsqueeze(-1)).all():
        shortest, longest = lengthscales.tolist()
        raise ValueError(
            f"{name} must allow every lengthscale from {shortest:g} to {longest:g} box widths, but "
            f"{type(prior).__name__} does not; SmoothedBoxPrior gives soft limits"
        )
    return GPyTorchPrior(own)
