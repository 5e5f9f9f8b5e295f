"""The derivatives of an integral's mean and variance in the integrand's values.

Those of the mean are a quadrature rule, which backpropagation applies to the derivative of the
integrand. Each leaf starts from the derivatives of its GP's integral, and changes them as little as
its kernel allows so that they are exact when the integrand is scaled or shifted, as in Bayes-Sard
cubature. A GP alone gets that only approximately: it has a prior mean, and perhaps a warp.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_hbq.models.cohort import Cohort
from torch_hbq.models.leaf import Leaf
from torch_hbq.surrogate.linearisation import value_and_jacobian
from torch_hbq.surrogate.parts import Part

__all__ = ["value_weights"]

# A logarithm magnifies any change of a tiny value, so its weight would be too large to cancel
# against the others. Values fade out of the rule below a share of their leaf's largest: this many
# times the square root of their precision, which is about 1e-9 in float64.
FAINT = 0.1
# Far beyond where values have faded, yet its square is finite.
MAX_STRETCH = 1e50
# Scaling a constant is the same as shifting it. Directions this close count as one.
COLLINEAR = 1e-11


def value_weights(parts: Sequence[Part], total: Tensor, shift_is_uniform: bool) -> Tensor:
    """Differentiate an integral in the tree's values, or in their logarithms if it holds those.

    Args:
        parts: The pieces of the box of integration.
        total: The mean and variance of the integral, in the tree's units.
        shift_is_uniform: Whether adding a constant to the integrand adds one to the tree's values.

    Returns:
        ``n x 2`` derivatives of the mean and of the variance, all in the tree's units.
    """
    data = parts[0].tree.data
    moments, slopes = zip(*map(_differentiate, parts), strict=True)
    means, variances = torch.stack(moments).unbind(-1)
    factors = means.new_tensor([part.factor for part in parts])

    # Recombination and doubt make the total differ from the sum. The leaves answer for that in
    # proportion to their variances, except those of zeros, which scaling leaves as they are.
    variances = variances * torch.stack([p.node.leaf.data.values.linear.any() for p in parts])
    summed = (factors.square() * variances).sum()
    summed = summed.where(summed > 0, math.inf)
    means = means + (total[0] - factors @ means) * (factors * variances / summed)
    widening = total[1] / summed
    # Noise of a known size does not grow with the integrand, and it sets the size of the error.
    degree = 2 * (data.noise is None or data.fit_noise or data.logarithmic)

    weights = data.X.new_zeros(len(data), 2)
    for part, slope, mean, variance in zip(parts, slopes, means, variances, strict=True):
        leaf, factor = part.node.leaf, part.factor
        values, stretch = _scaled_values(leaf)
        scaling = torch.ones_like(values) if data.logarithmic else values
        exact = [(stretch * scaling, torch.stack([mean, degree * variance]))]
        single = leaf.single
        if not data.logarithmic:
            if shift_is_uniform:
                exact.append((stretch, torch.stack([part.box.volume, torch.zeros_like(mean)])))
            if not leaf.warp.linear:
                single, slope = _faded(single, slope, FAINT * math.sqrt(data.precision) * stretch)
        own = stretch.unsqueeze(-1) * _made_exact(single, slope, exact)
        own[:, 1] *= widening * factor
        rows = leaf.box.contains(data.X).nonzero().squeeze(-1)
        weights.index_add_(0, rows, own * factor if data.logarithmic else own)
    return weights


def _differentiate(part: Part) -> tuple[Tensor, Tensor]:
    """A part's two moments, and their ``n x 2`` derivatives in its GP's targets."""
    leaf = part.node.leaf

    def moments(targets: Tensor) -> Tensor:
        single = Cohort.conditioned([replace(leaf.process, targets=targets)])
        mean, variance = part.moments_of(
            single, torch.stack([part.box.lower, part.box.upper]).detach()
        )
        most_likely = single.residuals.square().mean()
        if math.isclose(most_likely.item(), leaf.outputscale, rel_tol=1e-2):
            # The output scale is no free hyperparameter here: it follows the values.
            variance = variance * (most_likely / most_likely.detach())
        return torch.stack([mean, variance])

    return value_and_jacobian(moments, leaf.process.targets)


@torch.enable_grad()
def _scaled_values(leaf: Leaf) -> tuple[Tensor, Tensor]:
    """A leaf's ``n`` values (or logarithms) in its units, and the slopes of its warp in them."""
    data = leaf.data
    scaled = data.values.log if data.logarithmic else leaf.sign * data.values.linear
    probe = scaled.detach().requires_grad_()
    warped = leaf.warp.forward(replace(data, Y=probe).scaled(leaf.sign, 0.0))
    (stretch,) = torch.autograd.grad(warped.sum(), probe)
    stretch = stretch.nan_to_num(0.0 if data.logarithmic else MAX_STRETCH)
    return scaled, stretch.clamp(-MAX_STRETCH, MAX_STRETCH)


def _faded(single: Cohort, slopes: Tensor, faintness: Tensor) -> tuple[Cohort, Tensor]:
    """A GP to which faint values are noisy, and the ``n x 2`` weights that it gives instead."""
    (process,), (factor,) = single.processes, single.factor
    noise = process.nugget * faintness.square()
    noise = noise if process.noise_ratio is None else noise + process.noise_ratio
    faded = Cohort.conditioned([replace(process, noise_ratio=noise)])
    return faded, torch.cholesky_solve(factor @ (factor.mT @ slopes), faded.factor[0])


def _made_exact(single: Cohort, weights: Tensor, exact: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """The ``n x 2`` weights closest to these, in the GP's norm, that give each known answer.

    Args:
        single: The GP, as a cohort of one.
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
