"""Closed forms and converged rules behind the reference values.

Unless limits are given, integrals are over the unit cube. The last axis of an array is the
dimension.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special
from torch import Tensor

from torch_hbq.problems.problem import as_tensor


def gauss_grid(lower: Sequence[float], upper: Sequence[float], order: int) -> tuple[Tensor, Tensor]:
    """The ``order^d x d`` nodes and ``order^d`` weights of the Gauss-Legendre product rule."""
    nodes, weights = special.roots_sh_legendre(order)
    width = np.subtract(upper, lower)
    index = np.indices([order] * len(width)).reshape(len(width), -1).T
    return as_tensor(lower + width * nodes[index]), as_tensor((width * weights[index]).prod(-1))


def gauss_integral(
    f: Callable[[Tensor], Tensor], lower: Sequence[float], upper: Sequence[float], order: int
) -> float:
    """Integrate an analytic ``f`` with ``order`` Gauss-Legendre nodes per axis."""
    nodes, weights = gauss_grid(lower, upper, order)
    return float(f(nodes) @ weights)


def laplace_integral(g: Callable[[np.ndarray], np.ndarray]) -> float:
    """Integrate ``exp(-t) g(t)`` over ``t > 0``. ``g`` maps an ``n x 1`` array to ``n`` values."""
    # In log t the trapezoidal rule converges geometrically, whatever the scale of g.
    step = 1 / 16
    t = np.exp(np.arange(-60, 6, step))
    return float(step * np.sum(t * np.exp(-t) * g(t[:, None])))


def wave_integral(wave: np.ndarray, phase: float) -> float:
    """Integrate ``cos(wave . x + phase)``."""
    return float(np.cos(phase + wave.sum() / 2) * np.sinc(wave / (2 * np.pi)).prod())


def gaussian_integral(rate: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Integrate ``exp(-|rate * (x - centre)|^2)``. A complex centre is allowed."""
    mass = special.erf(rate * centre) + special.erf(rate * (1 - centre))
    return (np.sqrt(np.pi) / 2 * mass / rate).prod(-1)


def lorentzian_integral(rate: np.ndarray, centre: np.ndarray) -> float:
    """Integrate ``1 / (1 + |rate * (x - centre)|^2)``, which is a scale mixture of Gaussians."""
    return laplace_integral(lambda t: gaussian_integral(np.sqrt(t) * rate, centre))


def ridge_integral(antiderivative: Callable[[np.ndarray], np.ndarray], slope: np.ndarray) -> float:
    """Integrate ``g(slope . x)``, given the ``d``-th antiderivative of ``g``, for small ``d``."""
    corners = np.array(list(itertools.product((0, 1), repeat=len(slope))))
    signs = (2 * corners - 1).prod(-1)
    return float(signs @ antiderivative(corners @ slope) / slope.prod())
