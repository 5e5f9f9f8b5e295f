"""GPyTorch's elementary kernels as terms. Each formula follows that kernel's ``forward``."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from scipy.special import ive
from torch import Tensor

from torch_hbq.kernels.embeddings.embedding import Axes, Factor, Linear, Term
from torch_hbq.kernels.embeddings.waves import Waves
from torch_hbq.kernels.matern import Matern
from torch_hbq.kernels.rbf import RBF

__all__ = ["MOST_WAVES", "STOCK", "NoClosedFormError", "snapshot", "unweighted"]

# A longer sum would cost more than numerical integration.
MOST_WAVES = 4096
# Weights below exp of minus this are lost in round-off.
NEGLIGIBLE_LOG = 40.0
# Gamma variables below exp of minus this count as one. Their Gaussians are all flat, or all spikes.
LEAST_LOG_SCALE = 70.0


class NoClosedFormError(Exception):
    """A part of a kernel has no closed-form integral."""


def snapshot(parameter: Tensor) -> Tensor:
    """A parameter's present value, in float64 on the CPU."""
    return parameter.detach().to("cpu", torch.float64, copy=True)


def unweighted(factors: dict[Axes, Factor]) -> list[Term]:
    """The sum whose only term is the product of these factors."""
    return [Term(torch.ones((), dtype=torch.float64, device="cpu"), factors)]


def _by_axis(parameter: Tensor, axes: Axes) -> Tensor:
    """``... x m x k`` values of a parameter that the axes may share."""
    return snapshot(parameter).expand(*parameter.shape[:-1], len(axes))


def _product_of_sums(axes: Axes, weights: Tensor, rates: Tensor, frequencies: Tensor) -> list[Term]:
    """A sum of ``m`` waves on each axis, from tensors that broadcast to ``... x m x k``."""
    columns = (each.split(1, -1) for each in torch.broadcast_tensors(weights, rates, frequencies))
    return unweighted(
        {
            (axis,): Waves(weight.squeeze(-1), rate, frequency)
            for axis, weight, rate, frequency in zip(axes, *columns, strict=True)
        }
    )


def _constant(kernel: Kernel, axes: Axes) -> list[Term]:
    return [Term(snapshot(kernel.constant).squeeze(-1), {})]


def _linear(kernel: Kernel, axes: Axes) -> list[Term]:
    variances = _by_axis(kernel.variance, axes).squeeze(-2)
    return [Term(variances[..., j], {(axis,): Linear()}) for j, axis in enumerate(axes)]


def _rbf(kernel: Kernel, axes: Axes) -> list[Term]:
    rates = 0.5 / _by_axis(kernel.lengthscale, axes).square()
    return _product_of_sums(axes, rates.new_ones(()), rates, rates.new_zeros(()))


def _spectral_mixture(kernel: Kernel, axes: Axes) -> list[Term]:
    """GPyTorch mixes on each axis and then multiplies, so the weights enter once per axis."""
    scales = _by_axis(kernel.mixture_scales.squeeze(-2), axes)
    means = _by_axis(kernel.mixture_means.squeeze(-2), axes)
    weights = snapshot(kernel.mixture_weights).unsqueeze(-1)
    return _product_of_sums(axes, weights, 2 * (math.pi * scales).square(), 2 * math.pi * means)


def _periodic(kernel: Kernel, axes: Axes) -> list[Term]:
    """``exp(c cos t) = I_0(c) + 2 sum_n I_n(c) cos(n t)``, where ``c = 1 / lengthscale``."""
    concentration = 1 / _by_axis(kernel.lengthscale, axes)
    # The weights fall like exp(-n^2 / 2c) for a large c, and like 1 / n! for a small one.
    count = math.sqrt(2 * NEGLIGIBLE_LOG * concentration.max()) + 10
    if not count <= MOST_WAVES:
        raise NoClosedFormError
    orders = torch.arange(int(count), dtype=torch.float64, device="cpu").unsqueeze(-1)
    weights = torch.from_numpy(ive(orders.numpy(), concentration.numpy())) * (1 + (orders > 0))
    frequencies = 2 * math.pi * orders / _by_axis(kernel.period_length, axes)
    return _product_of_sums(axes, weights, weights.new_zeros(()), frequencies)


def _matern(kernel: Kernel, axes: Axes) -> list[Term]:
    """``E exp(-r^2 / 2t)``, for a gamma variable ``t`` with mean 1 and shape ``nu``."""
    lengthscale = _by_axis(kernel.lengthscale, axes)
    if len(axes) == 1:
        ours = Matern(kernel.nu).with_lengthscale(lengthscale)
        return unweighted({axes: ours.requires_grad_(False)})
    weights, t = _gamma_rule(lengthscale.new_tensor([kernel.nu]))
    return _gaussians(axes, weights, 1 / t, lengthscale)


def _rational_quadratic(kernel: Kernel, axes: Axes) -> list[Term]:
    """``E exp(-t r^2 / 2)``, for a gamma variable ``t`` with mean 1 and shape ``alpha``."""
    weights, t = _gamma_rule(snapshot(kernel.alpha))
    return _gaussians(axes, weights, t, _by_axis(kernel.lengthscale, axes))


def _gaussians(axes: Axes, weights: Tensor, precisions: Tensor, lengthscale: Tensor) -> list[Term]:
    rates = precisions.unsqueeze(-1) / (2 * lengthscale.square())
    return unweighted({axes: Waves(weights, rates, torch.zeros_like(rates))})


def _gamma_rule(shape: Tensor) -> tuple[Tensor, Tensor]:
    """``... x m`` weights and nodes for gamma variables with mean 1 and ``... x 1`` shapes.

    It is the trapezoidal rule in ``log t``, whose error is about ``|Gamma(shape + 2 pi i / step)|``
    over ``Gamma(shape)``. The step keeps that below round-off for every shape.
    """
    if not (shape.isfinite() & (shape > 0)).all():
        raise NoClosedFormError
    reach = NEGLIGIBLE_LOG / shape + (2 * NEGLIGIBLE_LOG / shape).sqrt()
    first, last = -reach.clamp_max(LEAST_LOG_SCALE), reach.log1p()
    count = math.ceil(((last - first) * (shape + 10).sqrt() / 0.7).max())
    step = (last - first) / count
    log_t = first + step * torch.arange(count + 1, device="cpu")
    weights = (shape * (log_t - log_t.expm1())).exp()
    weights[..., :1] /= -(-shape * step).expm1()  # the geometric series of all nodes below it
    return weights / weights.sum(-1, keepdim=True), log_t.exp()


STOCK: dict[type, Callable[[Kernel, Axes], list[Term]]] = {
    kernels.ConstantKernel: _constant,
    kernels.LinearKernel: _linear,
    kernels.MaternKernel: _matern,
    kernels.PeriodicKernel: _periodic,
    kernels.RBFKernel: _rbf,
    kernels.RQKernel: _rational_quadratic,
    kernels.SpectralMixtureKernel: _spectral_mixture,
    RBF: _rbf,  # as waves, so that it can share axes with them in a product
}
