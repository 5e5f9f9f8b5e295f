"""Families that played no part in the design of the method, and so show how well it carries over.

Once a change of the method has been judged on one of them, it belongs in the further suite.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_hbq.problems import Problem
from torch_hbq.problems.problem import Formula, as_tensor, on_unit_cube, random_stream
from torch_hbq.problems.reference import gauss_integral, ridge_integral, wave_integral

__all__ = ["DRAWS"]


def _smooth(name: str, dim: int, f: Formula, order: int) -> Problem:
    return on_unit_cube(name, dim, f, gauss_integral(f, [0] * dim, [1] * dim, order))


def clover(seed: int) -> Problem:
    """A ramp inside a curve with three lobes, and zero outside."""
    rng = random_stream(seed)
    centre, radius, turn = rng.uniform(0.45, 0.55, 2), rng.uniform(0.27, 0.34), rng.uniform(0, 2)
    f = Formula(_clover, centre=centre, radius=radius, turn=turn)
    area = math.pi * radius**2 * (1 + 0.2**2 / 2)
    return on_unit_cube("clover", 2, f, area * (1 + centre[0]))


def _clover(x: Tensor, centre: Tensor, radius: Tensor, turn: Tensor) -> Tensor:
    offset = x - centre
    reach = radius * (1 + 0.2 * torch.cos(3 * (offset[..., 1].atan2(offset[..., 0]) - turn)))
    return (1 + x[..., 0]) * (offset.norm(dim=-1) < reach)


def triangle(seed: int) -> Problem:
    """A plane wave, raised inside a triangle."""
    rng = random_stream(seed)
    angles = rng.uniform(0, 2) + 2 * np.pi / 3 * (np.arange(3) + rng.uniform(-0.15, 0.15, 3))
    corners, wave = 0.5 + 0.45 * np.stack([np.cos(angles), np.sin(angles)], 1), rng.uniform(1, 3, 2)
    area = abs(np.linalg.det(corners[1:] - corners[0])) / 2
    f = Formula(_triangle, corners=corners, wave=wave)
    return on_unit_cube("triangle", 2, f, 1 + wave_integral(wave, 0) + 2 * area)


def _triangle(x: Tensor, corners: Tensor, wave: Tensor) -> Tensor:
    shares = (x - corners[0]) @ (corners[1:] - corners[0]).inverse()
    return 1 + torch.cos(x @ wave) + 2 * ((shares > 0).all(-1) & (shares.sum(-1) < 1))


def fold(seed: int) -> Problem:
    """A kink along a cubic curve."""
    rng = random_stream(seed)
    level, bend, rate = rng.uniform(0.4, 0.6), rng.uniform(1, 2.5), rng.uniform(0.5, 1.5)

    def across(t: Tensor) -> Tensor:
        curve = level + bend * (t[:, 0] - 0.5) ** 3
        return (rate * t[:, 0]).exp() * (curve**2 + (1 - curve) ** 2) / 2

    f = Formula(_fold, level=level, bend=bend, rate=rate)
    return on_unit_cube("fold", 2, f, gauss_integral(across, [0], [1], 20))


def _fold(x: Tensor, level: Tensor, bend: Tensor, rate: Tensor) -> Tensor:
    return (rate * x[..., 0]).exp() * (x[..., 1] - level - bend * (x[..., 0] - 0.5) ** 3).abs()


def hinge(seed: int) -> Problem:
    """A plane wave plus a hinge across an oblique plane, in four dimensions."""
    rng = random_stream(seed)
    slope, wave = rng.uniform(0.5, 1.5, (2, 4))
    offset = slope.sum() * rng.uniform(0.4, 0.6)
    ramp = ridge_integral(lambda t: np.maximum(t - offset, 0) ** 5 / 120, slope)
    f = Formula(_hinge, slope=slope, offset=offset, wave=wave)
    return on_unit_cube("hinge", 4, f, 1 + wave_integral(wave, 0) + 3 * ramp)


def _hinge(x: Tensor, slope: Tensor, offset: Tensor, wave: Tensor) -> Tensor:
    return 1 + torch.cos(x @ wave) + 3 * torch.relu(x @ slope - offset)


def saddle(seed: int) -> Problem:
    """A wave along hyperbolas."""
    rng = random_stream(seed)
    f = Formula(_saddle, centre=rng.uniform(0.2, 0.8, 2), rate=rng.uniform(25, 45))
    return _smooth("saddle", 2, f, 80)


def _saddle(x: Tensor, centre: Tensor, rate: Tensor) -> Tensor:
    return 0.5 + torch.cos(rate * (x - centre).prod(-1))


def river(seed: int) -> Problem:
    """A narrow ridge that winds across a slope."""
    rng = random_stream(seed)
    wave, phase, rate = rng.uniform(3, 6), rng.uniform(0, 2 * np.pi), rng.uniform(12, 20)
    return _smooth("river", 2, Formula(_river, wave=wave, phase=phase, rate=rate), 200)


def _river(x: Tensor, wave: Tensor, phase: Tensor, rate: Tensor) -> Tensor:
    across = x[..., 0] - 0.5 - 0.2 * torch.sin(wave * x[..., 1] + phase)
    return x[..., 1] - 0.3 + 3 / torch.cosh(rate * across)


def ripples(seed: int) -> Problem:
    """Circular waves from two sources."""
    rng = random_stream(seed)
    f = Formula(_ripples, centres=rng.uniform(0.1, 0.9, (2, 2)), rates=rng.uniform(5, 9, 2))
    return _smooth("ripples", 2, f, 80)


def _ripples(x: Tensor, centres: Tensor, rates: Tensor) -> Tensor:
    return torch.sinc(rates * (x.unsqueeze(-2) - centres).norm(dim=-1)).sum(-1) + 0.1


def network(seed: int) -> Problem:
    """A neural network with six hidden units, in three dimensions."""
    rng = random_stream(seed)
    weights, centres = 4 * rng.standard_normal((6, 3)), rng.uniform(0.2, 0.8, (6, 3))
    f = Formula(_network, weights=weights, centres=centres, heights=rng.uniform(0.2, 1, 6))
    return _smooth("network", 3, f, 64)


def _network(x: Tensor, weights: Tensor, centres: Tensor, heights: Tensor) -> Tensor:
    return 2 + ((x.unsqueeze(-2) - centres) * weights).sum(-1).tanh() @ heights


def source(seed: int) -> Problem:
    """The logarithmic potential of a point inside the square."""
    centre = random_stream(seed).uniform(0.2, 0.8, 2)
    a, b = (as_tensor([c, 1 - c]) for c in centre)
    a, b = a[:, None], b[None]
    logs = a * b * ((a**2 + b**2).log() - 3) + a**2 * (b / a).atan() + b**2 * (a / b).atan()
    return on_unit_cube("source", 2, Formula(_source, centre=centre), -float(logs.sum()) / 2)


def _source(x: Tensor, centre: Tensor) -> Tensor:
    return -(x - centre).norm(dim=-1).log()


DRAWS: dict[str, Callable[[int], Problem]] = {
    "clover_2d": clover,
    "triangle_2d": triangle,
    "fold_2d": fold,
    "hinge_4d": hinge,
    "saddle_2d": saddle,
    "river_2d": river,
    "ripples_2d": ripples,
    "network_3d": network,
    "source_2d": source,
}
