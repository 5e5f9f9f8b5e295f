"""Antiderivatives of ``exp(-rate r^2) cos(frequency r)``, to round-off for all parameters.

With both a rate and a frequency they are complex error functions, which torch lacks and whose
formulas cancel at small rates. So a Gauss rule takes a few oscillations, and a series takes many.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from scipy.special import roots_legendre
from torch import Tensor

__all__ = ["wave_integral"]

# A smaller rate changes no digit, and the formulas divide by it.
LEAST_RATE = 1e-200
# exp(-s^2) is below round-off from this s on.
GAUSSIAN_REACH = 6.2
# The Gauss rule is exact up to this phase, and the asymptotic series from there on.
LARGEST_PHASE, SERIES_TERMS = 90.0, 22
NODES, WEIGHTS = (each.tolist() for each in roots_legendre(56))


def wave_integral(r: Tensor, rate: Tensor, frequency: Tensor, times: int) -> Tensor:
    """Integrate the wave from 0 to ``r``, once or twice. The three tensors broadcast.

    The result is differentiable in ``r``, as often as needed, and is on its device.
    """
    formula = _gaussian if not frequency.any() else _cosine if not rate.any() else _damped_cosine
    return _Integral.apply(r, rate.to(r), frequency.to(r), times, formula)


class _Integral(torch.autograd.Function):
    """An antiderivative whose gradient is its integrand, whichever formula gave its value."""

    @staticmethod
    def forward(
        context: Any, r: Tensor, rate: Tensor, frequency: Tensor, times: int, formula: Any
    ) -> Tensor:
        context.save_for_backward(r, rate, frequency)
        context.times, context.formula = times, formula
        return formula(*torch.broadcast_tensors(r, rate.clamp_min(LEAST_RATE), frequency), times)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        r, rate, frequency = context.saved_tensors
        if context.times == 2:
            slope = _Integral.apply(r, rate, frequency, 1, context.formula)
        else:
            slope = (-rate * r.square()).exp() * (frequency * r).cos()
        return (gradient * slope).sum_to_size(r.shape), None, None, None, None


def _gaussian(r: Tensor, rate: Tensor, frequency: Tensor, times: int) -> Tensor:
    root = rate.sqrt()
    once = math.sqrt(math.pi) / 2 * (root * r).erf() / root
    return once if times == 1 else r * once + (-rate * r.square()).expm1() / (2 * rate)


def _cosine(r: Tensor, rate: Tensor, frequency: Tensor, times: int) -> Tensor:
    return (r * (frequency * r / (times * math.pi)).sinc()) ** times / times


def _damped_cosine(r: Tensor, rate: Tensor, frequency: Tensor, times: int) -> Tensor:
    reach = GAUSSIAN_REACH / rate.sqrt()
    end = r.clamp(-reach, reach)
    decay, phase = rate * end.square(), (frequency * end).abs()
    # The integrals of h(u) = exp(-decay u^2) cos(phase u) and of u h(u) from 0 to 1.
    mass, moment = torch.zeros_like(end), torch.zeros_like(end)
    for node, weight in zip(NODES, WEIGHTS, strict=True):
        u = (1 + node) / 2
        value = (-u * u * decay).exp_().mul_((u * phase).cos_())
        mass.add_(value, alpha=weight / 2)
        moment.add_(value, alpha=u * weight / 2)

    many, at_end = phase > LARGEST_PHASE, torch.complex(-decay, phase).exp()
    whole_mass, whole_moment = _to_infinity(decay, phase + 0j)
    tail_mass, tail_moment = _to_infinity(decay, torch.complex(phase, 2 * decay))
    mass = (whole_mass - at_end * tail_mass).real.where(many, mass)
    moment = (whole_moment - at_end * (tail_mass + tail_moment)).real.where(many, moment)
    return end * mass if times == 1 else end * (r * mass - end * moment)


def _to_infinity(decay: Tensor, phase: Tensor) -> tuple[Tensor, Tensor]:
    """Integrals over ``u > 0`` of ``exp(-decay u^2 + i phase u)``, and of ``u`` times that."""
    ratio, series = 2 * decay / phase.square(), torch.ones_like(phase)
    for k in range(SERIES_TERMS, 0, -1):
        series = 1 + (2 * k + 1) * ratio * series
    return 1j * (1 + ratio * series) / phase, -series / phase.square()
