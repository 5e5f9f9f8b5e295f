"""The six test families of Genz (1984), in any dimension."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torch_hbq.problems import reference
from torch_hbq.problems.problem import Formula, Problem, on_unit_cube, random_stream


def genz(family: str, dim: int, seed: int = 0, *, difficulty: float = 9.0) -> Problem:
    """Draw an instance of a Genz family on the unit cube.

    Args:
        family: One of `GENZ_FAMILIES`.
        dim: The number of variables.
        seed: Picks the location, which is uniform, and each axis's share of the difficulty.
        difficulty: The sum of the rates along the axes. The paper uses 9.

    Returns:
        A problem named as in ``corner_peak_2d``.
    """
    if family not in _BUILDERS:
        raise ValueError(f"unknown Genz family {family!r}; choose from {', '.join(_BUILDERS)}")
    if dim < 1:
        raise ValueError(f"dim must be at least 1, not {dim}")
    if not 0 < difficulty < math.inf:
        raise ValueError(f"difficulty must be positive and finite, not {difficulty}")
    location, share = random_stream(seed).uniform(size=(2, dim))
    f, integral = _BUILDERS[family](difficulty * share / share.sum(), location)
    return on_unit_cube(family, dim, f, integral)


def _oscillatory(rate: np.ndarray, location: np.ndarray) -> tuple[Formula, float]:
    phase = 2 * math.pi * location[0]
    return Formula(_oscillatory_at, rate=rate, phase=phase), reference.wave_integral(rate, phase)


def _oscillatory_at(x: Tensor, rate: Tensor, phase: Tensor) -> Tensor:
    return torch.cos(x @ rate + phase)


def _product_peak(rate: np.ndarray, centre: np.ndarray) -> tuple[Formula, float]:
    angle = np.arctan(rate * np.stack([centre, 1 - centre])).sum(0)
    return Formula(_product_peak_at, rate=rate, centre=centre), (rate * angle).prod()


def _product_peak_at(x: Tensor, rate: Tensor, centre: Tensor) -> Tensor:
    return (rate**2 / (1 + (rate * (x - centre)) ** 2)).prod(-1)


def _corner_peak(rate: np.ndarray, _: np.ndarray) -> tuple[Formula, float]:
    # Writing the power as a gamma integral separates the axes. Every term is then positive,
    # where the usual sum over 2^d corners cancels.
    order = np.arange(1, len(rate) + 1)
    integral = reference.laplace_integral(
        lambda t: (-np.expm1(-t * rate) / (rate * order)).prod(-1)
    )
    return Formula(_corner_peak_at, rate=rate), integral


def _corner_peak_at(x: Tensor, rate: Tensor) -> Tensor:
    return (1 + x @ rate) ** (-1 - len(rate))


def _gaussian(rate: np.ndarray, centre: np.ndarray) -> tuple[Formula, float]:
    integral = float(reference.gaussian_integral(rate, centre))
    return Formula(_gaussian_at, rate=rate, centre=centre), integral


def _gaussian_at(x: Tensor, rate: Tensor, centre: Tensor) -> Tensor:
    return torch.exp(-(rate * (x - centre)).square().sum(-1))


def _continuous(rate: np.ndarray, centre: np.ndarray) -> tuple[Formula, float]:
    mass = -np.expm1(-rate * np.stack([centre, 1 - centre])).sum(0)
    return Formula(_continuous_at, rate=rate, centre=centre), (mass / rate).prod()


def _continuous_at(x: Tensor, rate: Tensor, centre: Tensor) -> Tensor:
    return torch.exp(-(rate * (x - centre)).abs().sum(-1))


def _discontinuous(rate: np.ndarray, location: np.ndarray) -> tuple[Formula, float]:
    # Half the rate, and jumps away from the faces, keep the mass from hiding in a sliver.
    rate = rate / 2
    edge = np.ones_like(location)
    edge[:2] = 0.15 + 0.7 * location[:2]
    return Formula(_discontinuous_at, rate=rate, edge=edge), (np.expm1(rate * edge) / rate).prod()


def _discontinuous_at(x: Tensor, rate: Tensor, edge: Tensor) -> Tensor:
    return torch.where((x > edge).any(-1), 0.0, torch.exp(x @ rate))


_BUILDERS = {
    "oscillatory": _oscillatory,
    "product_peak": _product_peak,
    "corner_peak": _corner_peak,
    "gaussian": _gaussian,
    "continuous": _continuous,
    "discontinuous": _discontinuous,
}
GENZ_FAMILIES = tuple(_BUILDERS)
