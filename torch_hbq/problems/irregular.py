"""Families with jumps, kinks or singularities."""

from __future__ import annotations

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torch_hbq.problems import reference
from torch_hbq.problems.problem import Formula, Problem, on_unit_cube, random_stream


def staircase(seed: int) -> Problem:
    """Four sinusoids at different levels, with a jump between each and the next."""
    rng = random_stream(seed)
    breaks = np.array([0.25, 0.5, 0.75]) + rng.uniform(-0.08, 0.08, 3)
    level = rng.permutation([-1.0, 1.0, 2.0, 3.0]) + rng.uniform(-0.2, 0.2, 4)
    wave, phase = rng.uniform(5, 20, 4), rng.uniform(0, 2 * np.pi, 4)
    ends = np.array([[0, *breaks], [*breaks, 1]])
    integral = np.diff(level * ends + 0.4 * np.sin(wave * ends + phase) / wave, axis=0).sum()
    f = Formula(_staircase, breaks=breaks, level=level, wave=wave, phase=phase)
    return on_unit_cube("staircase", 1, f, integral)


def _staircase(x: Tensor, breaks: Tensor, level: Tensor, wave: Tensor, phase: Tensor) -> Tensor:
    piece = (x > breaks).sum(-1)
    return level[piece] + 0.4 * torch.cos(wave[piece] * x[..., 0] + phase[piece])


def disc(seed: int) -> Problem:
    """A plane wave that changes sign, cut off outside a disc."""
    rng = random_stream(seed)
    radius = rng.uniform(0.25, 0.4)
    centre = rng.uniform(radius, 1 - radius, 2)
    angle, swing, phase = rng.uniform(0, 2 * np.pi), rng.uniform(2, 4), rng.uniform(-1.5, 1.5)
    wave = swing / radius * np.array([np.cos(angle), np.sin(angle)])
    integral = np.pi * radius**2 * (0.7 + np.cos(phase) * 2 * special.j1(swing) / swing)
    f = Formula(_disc, centre=centre, radius=radius, wave=wave, phase=phase)
    return on_unit_cube("disc", 2, f, integral)


def _disc(x: Tensor, centre: Tensor, radius: Tensor, wave: Tensor, phase: Tensor) -> Tensor:
    inside = (x - centre).norm(dim=-1) < radius
    return torch.where(inside, 0.7 + torch.cos((x - centre) @ wave + phase), 0.0)


def ball(seed: int) -> Problem:
    """The indicator of a ball in three dimensions."""
    rng = random_stream(seed)
    radius = rng.uniform(0.3, 0.45)
    f = Formula(_ball, centre=rng.uniform(radius, 1 - radius, 3), radius=radius)
    return on_unit_cube("ball", 3, f, 4 / 3 * np.pi * radius**3)


def _ball(x: Tensor, centre: Tensor, radius: Tensor) -> Tensor:
    return ((x - centre).norm(dim=-1) < radius).double()


def oblique_jump(seed: int) -> Problem:
    """A plane wave, raised by a ramp below a line that follows no axis."""
    rng = random_stream(seed)
    left, right = rng.permutation([rng.uniform(0.1, 0.4), rng.uniform(0.6, 0.9)])
    height, wave, phase = rng.uniform(1.5, 2.5), rng.uniform(3, 6, 2), rng.uniform(0, 2 * np.pi)
    integral = reference.wave_integral(wave, phase) + height * (4 * left + 5 * right) / 6
    f = Formula(_oblique_jump, line=[left, right], height=height, wave=wave, phase=phase)
    return on_unit_cube("oblique_jump", 2, f, integral)


def _oblique_jump(x: Tensor, line: Tensor, height: Tensor, wave: Tensor, phase: Tensor) -> Tensor:
    below = x[..., 1] < torch.lerp(line[0], line[1], x[..., 0])
    return torch.cos(x @ wave + phase) + below * height * (1 + x[..., 0])


def oblique_kink(seed: int) -> Problem:
    """A valley that follows no axis and dips below zero."""
    rng = random_stream(seed)
    slope, depth = rng.uniform(0.5, 1.5, 2), 0.05
    offset = slope @ rng.uniform(0.25, 0.75, 2)
    integral = reference.ridge_integral(lambda t: np.abs(t - offset) ** 3 / 6, slope) - depth
    f = Formula(_oblique_kink, slope=slope, offset=offset, depth=depth)
    return on_unit_cube("oblique_kink", 2, f, integral)


def _oblique_kink(x: Tensor, slope: Tensor, offset: Tensor, depth: Tensor) -> Tensor:
    return (x @ slope - offset).abs() - depth


def cone(seed: int) -> Problem:
    """A cone that stands on a floor below zero."""
    rng = random_stream(seed)
    radius, height, depth = rng.uniform(0.25, 0.4), rng.uniform(4, 6), 0.1
    centre = rng.uniform(radius, 1 - radius, 2)
    f = Formula(_cone, centre=centre, radius=radius, height=height, depth=depth)
    return on_unit_cube("cone", 2, f, np.pi * radius**2 * height / 3 - depth)


def _cone(x: Tensor, centre: Tensor, radius: Tensor, height: Tensor, depth: Tensor) -> Tensor:
    return height * torch.relu(1 - (x - centre).norm(dim=-1) / radius) - depth


def payoff(seed: int) -> Problem:
    """A call option on a geometric basket: zero on one side of an oblique plane."""
    rng = random_stream(seed)
    slope = rng.uniform(0.4, 1.2, 3)
    log_strike = rng.uniform(0.4, 0.6) * slope.sum()

    def third_antiderivative(t: np.ndarray) -> np.ndarray:
        # The exponential series from its fourth power on.
        excess = np.maximum(t - log_strike, 0)
        return np.exp(log_strike + excess) * special.gammainc(4, excess)

    f = Formula(_payoff, slope=slope, strike=np.exp(log_strike))
    return on_unit_cube("payoff", 3, f, reference.ridge_integral(third_antiderivative, slope))


def _payoff(x: Tensor, slope: Tensor, strike: Tensor) -> Tensor:
    return torch.relu(torch.exp(x @ slope) - strike)


def cusp(seed: int) -> Problem:
    """A fractional power of the distance to an inner point."""
    centre, power = random_stream(seed).uniform([0.1, 0.2], [0.9, 0.8])
    integral = sum(side ** (1 + power) for side in (centre, 1 - centre)) / (1 + power)
    return on_unit_cube("cusp", 1, Formula(_cusp, centre=centre, power=power), integral)


def _cusp(x: Tensor, centre: Tensor, power: Tensor) -> Tensor:
    return (x[..., 0] - centre).abs() ** power


def endpoint_singularity(seed: int) -> Problem:
    """A wave that changes sign, times a power that is unbounded at 0."""
    power, wave = random_stream(seed).uniform([0.2, 3], [0.6, 6])
    nodes, weights = special.roots_sh_jacobi(20, 1 - power, 1 - power)
    integral = weights @ (0.5 + np.cos(wave * nodes))
    f = Formula(_endpoint_singularity, power=power, wave=wave)
    return on_unit_cube("endpoint_singularity", 1, f, integral)


def _endpoint_singularity(x: Tensor, power: Tensor, wave: Tensor) -> Tensor:
    return (0.5 + torch.cos(wave * x[..., 0])) / x[..., 0] ** power


def edge_singularity(seed: int) -> Problem:
    """A plane wave that changes sign, times a fractional power of the distance to one edge."""
    rng = random_stream(seed)
    power, wave = rng.uniform(0.2, 0.8), rng.uniform(2, 4, 2)
    nodes, weights = special.roots_sh_jacobi(20, 1 + power, 1 + power)
    along = np.cos(wave[0] * nodes - wave[1] / 2) * np.sinc(wave[1] / (2 * np.pi))
    f = Formula(_edge_singularity, power=power, wave=wave * [1, -1])
    return on_unit_cube("edge_singularity", 2, f, weights @ (0.5 + along))


def _edge_singularity(x: Tensor, power: Tensor, wave: Tensor) -> Tensor:
    return (0.5 + torch.cos(x @ wave)) * x[..., 0] ** power


def corner_singularity(seed: int) -> Problem:
    """A negative power of a stretched distance to the origin."""
    rng = random_stream(seed)
    power = rng.uniform(0.5, 1.2)
    f = Formula(_corner_singularity, stretch=rng.uniform(0.6, 1.6, 2), power=power)

    # f is homogeneous, so the divergence theorem moves the integral to the two far edges.
    def far_edges(t: Tensor) -> Tensor:
        top = torch.cat([t, torch.ones_like(t)], -1)
        return f(top) + f(top.flip(-1))

    integral = reference.gauss_integral(far_edges, [0], [1], 40) / (2 - power)
    return on_unit_cube("corner_singularity", 2, f, integral)


def _corner_singularity(x: Tensor, stretch: Tensor, power: Tensor) -> Tensor:
    return (stretch * x).norm(dim=-1) ** -power
