"""Smooth families that oscillate and change sign."""

from __future__ import annotations

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torch_hbq.problems import reference
from torch_hbq.problems.problem import Formula, Problem, on_unit_cube, random_stream


def chirp(seed: int) -> Problem:
    """A sine whose frequency grows linearly from zero."""
    rate = random_stream(seed).uniform(7, 11)
    fresnel_sine, _ = special.fresnel(rate)
    return on_unit_cube("chirp", 1, Formula(_chirp, rate=rate), fresnel_sine / rate)


def _chirp(x: Tensor, rate: Tensor) -> Tensor:
    return torch.sin(torch.pi * (rate * x[..., 0]).square() / 2)


def damped_oscillation(seed: int) -> Problem:
    """Six to eleven periods of a decaying sine."""
    decay, wave = random_stream(seed).uniform([3, 40], [6, 70])
    exponent = complex(-decay, wave)
    f = Formula(_damped_oscillation, decay=decay, wave=wave)
    return on_unit_cube("damped_oscillation", 1, f, (np.expm1(exponent) / exponent).imag)


def _damped_oscillation(x: Tensor, decay: Tensor, wave: Tensor) -> Tensor:
    return torch.exp(-decay * x[..., 0]) * torch.sin(wave * x[..., 0])


def wave_packet(seed: int) -> Problem:
    """A short burst of waves on a plane that crosses zero."""
    rng = random_stream(seed)
    centre, wave, rate = rng.uniform(0.2, 0.8, 2), rng.uniform(8, 20, 2), np.full(2, 8.0)
    # Completing the square turns the packet into a Gaussian with a complex centre.
    damping = np.exp(-np.sum((wave / (2 * rate)) ** 2))
    packet = damping * reference.gaussian_integral(rate, centre + 0.5j * wave / rate**2).real
    f = Formula(_wave_packet, centre=centre, wave=wave, rate=rate)
    return on_unit_cube("wave_packet", 2, f, 0.2 + 5 * float(packet))


def _wave_packet(x: Tensor, centre: Tensor, wave: Tensor, rate: Tensor) -> Tensor:
    offset = x - centre
    packet = torch.cos(offset @ wave) * torch.exp(-(rate * offset).square().sum(-1))
    return x[..., 0] - 0.3 + 5 * packet


def fast_wave(seed: int) -> Problem:
    """A plane wave with three to six periods along each axis, whose amplitude grows with one."""
    rng = random_stream(seed)
    wave, phase = 2 * np.pi * rng.uniform(3, 6, 2), rng.uniform(0, 2 * np.pi)
    f = Formula(_fast_wave, wave=wave, phase=phase)
    return on_unit_cube("fast_wave", 2, f, reference.gauss_integral(f, [0, 0], [1, 1], 60))


def _fast_wave(x: Tensor, wave: Tensor, phase: Tensor) -> Tensor:
    return 0.3 + (1 + x[..., 0]) * torch.cos(x @ wave + phase)


def ishigami(seed: int) -> Problem:
    """The Ishigami function with random frequencies, and a fourth variable that shifts a phase."""
    rng = random_stream(seed)
    wave, phase = rng.uniform([4, 3, 1], [7, 5, 2]), rng.uniform(0, 2 * np.pi)
    height, growth = rng.uniform(5, 7), rng.uniform(3, 6)
    first = reference.wave_integral(wave[:1], phase) * (1 + growth / 5)
    second = height * (1 - reference.wave_integral(2 * wave[1:], 0)) / 2
    f = Formula(_ishigami, wave=wave, phase=phase, height=height, growth=growth)
    return on_unit_cube("ishigami", 4, f, first + second)


def _ishigami(x: Tensor, wave: Tensor, phase: Tensor, height: Tensor, growth: Tensor) -> Tensor:
    first = torch.cos(wave[0] * x[..., 0] + phase) * (1 + growth * x[..., 1] ** 4)
    return first + height * torch.sin(x[..., 2:] @ wave[1:]) ** 2


def friedman(seed: int) -> Problem:
    """Friedman's regression function with random coefficients, lowered to change sign."""
    rng = random_stream(seed)
    wave, centre, slope = rng.uniform(2.5, 4.5), rng.uniform(0.3, 0.7), rng.uniform(5, 10, 2)
    _, cosine_integral = special.sici(wave)
    sine = (np.euler_gamma + np.log(wave) - cosine_integral) / wave
    integral = 10 * sine + 20 * (1 / 3 - centre + centre**2) + slope.sum() / 2 - 8
    f = Formula(_friedman, wave=wave, centre=centre, slope=slope)
    return on_unit_cube("friedman", 5, f, integral)


def _friedman(x: Tensor, wave: Tensor, centre: Tensor, slope: Tensor) -> Tensor:
    sine = torch.sin(wave * x[..., 0] * x[..., 1])
    return 10 * sine + 20 * (x[..., 2] - centre) ** 2 + x[..., 3:] @ slope - 8
