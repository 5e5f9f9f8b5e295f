"""Test models of structural reliability, whose inputs are normal, log-normal or Gumbel."""

from __future__ import annotations

import numpy as np
from scipy import stats

from benchmarks.moments.model import Array, Model, gumbel, lognormal

__all__ = ["STRUCTURES"]

SEGMENTS = 10


def oscillator(*inputs: Array) -> Array:
    """The margin against yielding of a mass on two springs (Bucher and Bourgund, 1990)."""
    mass, first, second, limit, force, duration = inputs
    stiffness = first + second
    swing = 2 * force / stiffness * np.sin(np.sqrt(stiffness / mass) * duration / 2)
    return 3 * limit - np.abs(swing)


def steel_column(*inputs: Array) -> Array:
    """The margin in stress of a bent column of 7.5 m (after Kuschel and Rackwitz, 1997).

    Its modulus is log-normal and that of steel, which keeps the buckling load out of reach.
    """
    strength, dead, first, second, breadth, thickness, height, bend, modulus = inputs
    load, area = dead + first + second, breadth * thickness
    buckling = np.pi**2 * modulus * area * height**2 / (2 * 7500**2)
    return strength - load * (1 / (2 * area) + bend / (area * height) / (1 - load / buckling))


def truss(*inputs: Array) -> Array:
    """The sag of a Warren truss of 23 bars, 24 m by 2 m (Lee and Kwak, 2006), by virtual work."""
    chord_modulus, web_modulus, chord_area, web_area, *loads = inputs
    # The bending moments at the 13 joints, under a unit load at each upper joint and at the middle.
    x, at = np.arange(0.0, 25, 2), np.array([2, 6, 10, 14, 18, 22, 12])[:, None]
    moments = np.minimum(x * (24 - at), at * (24 - x)) / 24
    shears = np.diff(moments) / 2
    chords = 4 * (moments[:-1] / 2) @ (moments[-1] / 2) @ np.array(loads)
    webs = 2 * np.sqrt(2) * 2 * shears[:-1] @ shears[-1] @ np.array(loads)
    return chords / (chord_modulus * chord_area) + webs / (web_modulus * web_area)


def stepped_beam(*inputs: Array) -> Array:
    """The sag under 50 kN at the tip of a cantilever of 5 m, in segments of unlike sections."""
    moduli, widths, heights = np.reshape(inputs, (3, SEGMENTS, -1))
    weights = -np.diff(np.linspace(5, 0, SEGMENTS + 1) ** 3) / 3
    return 5e4 * weights @ (12 / (moduli * widths * heights**3))


_SECTION = {
    "modulus": lognormal(2e11, 2e10),
    "width": stats.norm(0.1, 0.005),
    "height": stats.norm(0.4, 0.02),
}
STRUCTURES = {
    "oscillator": Model(
        oscillator,
        {
            "mass": stats.norm(1, 0.05),
            "first": stats.norm(1, 0.1),
            "second": stats.norm(0.1, 0.01),
            "limit": stats.norm(0.5, 0.05),
            "force": stats.norm(1, 0.2),
            "duration": stats.norm(1, 0.2),
        },
    ),
    "steel_column": Model(
        steel_column,
        {
            "strength": lognormal(400, 35),
            "dead": stats.norm(5e5, 5e4),
            "first": gumbel(6e5, 9e4),
            "second": gumbel(6e5, 9e4),
            "breadth": lognormal(300, 3),
            "thickness": lognormal(20, 2),
            "height": lognormal(300, 5),
            "bend": stats.norm(30, 10),
            "modulus": lognormal(2.1e5, 4200),
        },
    ),
    "truss": Model(
        truss,
        {name: lognormal(2.1e11, 2.1e10) for name in ("chord_modulus", "web_modulus")}
        | {"chord_area": lognormal(2e-3, 2e-4), "web_area": lognormal(1e-3, 1e-4)}
        | {f"load{k}": gumbel(5e4, 7.5e3) for k in range(6)},
    ),
    "stepped_beam": Model(
        stepped_beam, {f"{name}{k}": law for name, law in _SECTION.items() for k in range(SEGMENTS)}
    ),
}
