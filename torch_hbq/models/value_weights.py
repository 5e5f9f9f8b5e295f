"""The derivatives of a warped GP's integral in the integrand's values.

They start from the derivatives of the GP's own integral, and are changed as little as its kernel
allows so that they are exact when the integrand is scaled or shifted, as in Bayes-Sard cubature.
A GP alone gets that only approximately: it has a prior mean, and perhaps a warp.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.gp_batch import GPBatch
from torch_hbq.warps import Warp

__all__ = ["exact_weights"]

# A logarithm magnifies any change of a tiny value, so its weight would be too large to cancel
# against the others. Values fade out of the rule below a share of their leaf's largest: this many
# times the square root of their precision, which is about 1e-9 in float64.
FAINT = 0.1
# Far beyond where values have faded, yet its square is finite.
MAX_STRETCH = 1e50
# Scaling a constant is the same as shifting it. Directions this close count as one.
COLLINEAR = 1e-11


def exact_weights(
    single: GPBatch,
    warp: Warp,
    data: Observations,
    slopes: Tensor,
    scaled: Tensor,
    volume: Tensor | None,
) -> Tensor:
    """The ``n x 2`` derivatives of an integral's mean and variance in the values, or their logs.

    Args:
        single: The GP, as a batch of one.
        warp: Its warp.
        data: Its observations.
        slopes: The ``n x 2`` derivatives in its targets.
        scaled: The two derivatives that must result when the integrand is scaled.
        volume: The derivative of the mean when a constant is added to the values, if it is known.
    """
    values, stretch = _scaled_values(warp, data)
    exact = [(stretch if data.logarithmic else stretch * values, scaled)]
    if not data.logarithmic:
        if volume is not None:
            exact.append((stretch, torch.stack([volume, torch.zeros_like(volume)])))
        if not warp.linear:
            single, slopes = _faded(single, slopes, FAINT * math.sqrt(data.precision) * stretch)
    return stretch.unsqueeze(-1) * _made_exact(single, slopes, exact)


@torch.enable_grad()
def _scaled_values(warp: Warp, data: Observations) -> tuple[Tensor, Tensor]:
    """The ``n`` values (or logarithms) in their own units, and the slopes of the warp in them."""
    scaled = data.values.log if data.logarithmic else data.values.sign * data.values.linear
    probe = scaled.detach().requires_grad_()
    warped = warp.forward(replace(data, Y=probe).scaled(data.values.sign, 0.0))
    (stretch,) = torch.autograd.grad(warped.sum(), probe)
    stretch = stretch.nan_to_num(0.0 if data.logarithmic else MAX_STRETCH)
    return scaled, stretch.clamp(-MAX_STRETCH, MAX_STRETCH)


def _faded(single: GPBatch, slopes: Tensor, faintness: Tensor) -> tuple[GPBatch, Tensor]:
    """A GP to which faint values are noisy, and the ``n x 2`` weights that it gives instead."""
    (process,), (factor,) = single.processes, single.factor
    noise = process.nugget * faintness.square()
    noise = noise if process.noise_ratio is None else noise + process.noise_ratio
    faded = GPBatch.conditioned([replace(process, noise_ratio=noise)])
    return faded, torch.cholesky_solve(factor @ (factor.mT @ slopes), faded.factor[0])


def _made_exact(single: GPBatch, weights: Tensor, exact: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """The ``n x 2`` weights closest to these, in the GP's norm, that give each known answer.

    Args:
        single: The GP, as a batch of one.
        weights: Weights of its targets.
        exact: Pairs of ``n`` changes of the targets and the 2 answers to them. If two cannot be
            told apart, the earlier one holds.
    """
    basis: list[Tensor] = []
    for change, answer in exact:
        whitened = single.whiten(change[None])[0]
        free = whitened
        for earlier in basis * 2:  # once leaves round-off of the size of what was removed
            free = free - (earlier @ free) * earlier
        length = free.norm()
        if length > COLLINEAR * whitened.norm():
            basis.append(free / length)
            missing = (answer - change @ weights) / length
            weights = weights + single.unwhiten(basis[-1][None])[0].outer(missing)
    return weights
