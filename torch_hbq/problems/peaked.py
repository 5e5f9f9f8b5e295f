"""Smooth families whose mass or variation sits in a small part of the box."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torch_hbq.problems import reference
from torch_hbq.problems.problem import Formula, Problem, as_tensor, on_unit_cube, random_stream


def two_scales(seed: int) -> Problem:
    """A tall, narrow Gaussian on top of a broad one."""
    centre = random_stream(seed).uniform(0.15, 0.85, (2, 2))
    rate, height = np.array([2.0, 16.0]), np.array([1.0, 8.0])
    whitening = rate[:, None, None] * np.eye(2)
    f = Formula(_gaussians, centre=centre, whitening=whitening, height=height)
    integral = height @ reference.gaussian_integral(rate[:, None], centre)
    return on_unit_cube("two_scales", 2, f, integral)


def gaussian_mixture(seed: int) -> Problem:
    """Three Gaussians in three dimensions, each with its own tilted axes."""
    rng = random_stream(seed)
    rotation = np.linalg.qr(rng.standard_normal((3, 3, 3))).Q
    whitening = rotation * rng.uniform(3, 9, (3, 1, 3))
    centre, height = rng.uniform(0.2, 0.8, (3, 3)), rng.uniform(0.5, 1.5, 3)
    f = Formula(_gaussians, centre=centre, whitening=whitening, height=height)
    return on_unit_cube("gaussian_mixture", 3, f, reference.gauss_integral(f, [0] * 3, [1] * 3, 40))


def _gaussians(x: Tensor, centre: Tensor, whitening: Tensor, height: Tensor) -> Tensor:
    whitened = torch.einsum("...ki,kij->...kj", x.unsqueeze(-2) - centre, whitening)
    return torch.exp(-whitened.square().sum(-1)) @ height


def lorentzians(dim: int, seed: int) -> Problem:
    """Three heavy-tailed peaks and one trough, each of about unit mass."""
    rng = random_stream(seed)
    centre = rng.uniform(0.1, 0.9, (4, dim))
    rate = 1 / rng.uniform(0.01 * dim**2, 0.06 * dim, (4, dim))
    mass = rng.uniform(0.8, 1.2, 4) * [1, 1, 1, -1]
    height = mass / list(map(reference.lorentzian_integral, rate, centre))
    f = Formula(_lorentzians, centre=centre, rate=rate, height=height)
    return on_unit_cube("lorentzians", dim, f, mass.sum())


def rational(seed: int) -> Problem:
    """One broad Lorentzian in ten dimensions, in which each axis matters less than the last."""
    rng = random_stream(seed)
    centre, rate = rng.uniform(0, 1, 10), rng.uniform(1.5, 2.5, 10) * 0.8 ** np.arange(10)
    f = Formula(_lorentzians, centre=centre[None], rate=rate[None], height=[1.0])
    return on_unit_cube("rational", 10, f, reference.lorentzian_integral(rate, centre))


def _lorentzians(x: Tensor, centre: Tensor, rate: Tensor, height: Tensor) -> Tensor:
    return (height / (1 + (rate * (x.unsqueeze(-2) - centre)).square().sum(-1))).sum(-1)


def ring(seed: int) -> Problem:
    """A thin circular ridge, higher on one side."""
    rng = random_stream(seed)
    centre, tilt = rng.uniform(0.4, 0.6, 2), rng.uniform(-0.8, 0.8, 2)
    radius, width = rng.uniform(0.22, 0.32), rng.uniform(0.04, 0.07)
    f = Formula(_ring, centre=centre, radius=radius, width=width, tilt=tilt)
    return on_unit_cube("ring", 2, f, reference.gauss_integral(f, [0, 0], [1, 1], 160))


def _ring(x: Tensor, centre: Tensor, radius: Tensor, width: Tensor, tilt: Tensor) -> Tensor:
    # Near the ring this is the distance to it, and it has no kink at the centre.
    distance = ((x - centre).square().sum(-1) - radius**2) / (2 * radius)
    return (1 + (x - centre) @ tilt) * torch.exp(-((distance / width) ** 2))


def banana(seed: int) -> Problem:
    """An unnormalised density along a parabola, on ``[-4, 4] x [-3, 7]``."""
    rng = random_stream(seed)
    vertex, bend, width = rng.uniform(-0.7, 0.7, 2), rng.uniform(0.4, 0.9), rng.uniform(0.4, 0.7)
    f = Formula(_banana, vertex=vertex, bend=bend, width=width)
    lower, upper = (-4.0, -3.0), (4.0, 7.0)
    integral = reference.gauss_integral(f, lower, upper, 200)
    return Problem("banana_2d", f, as_tensor(lower), as_tensor(upper), integral)


def _banana(x: Tensor, vertex: Tensor, bend: Tensor, width: Tensor) -> Tensor:
    along, across = (x - vertex).unbind(-1)
    return torch.exp(-(along**2 + ((across - bend * along**2) / width) ** 2) / 2)


def tanh_front(seed: int) -> Problem:
    """A steep, wavy front between -1 and 1."""
    rng = random_stream(seed)
    level, steepness = rng.uniform(0.22, 0.36), rng.uniform(20, 40)
    wave, phase = rng.uniform(5, 8), rng.uniform(0, 2 * np.pi)
    f = Formula(_tanh_front, level=level, steepness=steepness, wave=wave, phase=phase)
    return on_unit_cube("tanh_front", 2, f, reference.gauss_integral(f, [0, 0], [1, 1], 240))


def _tanh_front(x: Tensor, level: Tensor, steepness: Tensor, wave: Tensor, phase: Tensor) -> Tensor:
    front = level + 0.12 * torch.sin(wave * x[..., 0] + phase)
    return torch.tanh(steepness * (x[..., 1] - front))
