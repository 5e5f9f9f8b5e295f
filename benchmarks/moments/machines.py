"""Test models of computer experiments: machines, flows and a screening function."""

from __future__ import annotations

import math

import numpy as np
from scipy import stats

from benchmarks.moments.model import Array, Model, between

__all__ = ["MACHINES"]


def otl_circuit(b1: Array, b2: Array, f: Array, c1: Array, c2: Array, gain: Array) -> Array:
    """The midpoint voltage of a push-pull circuit (Ben-Ari and Steinberg, 2007)."""
    base, load = 12 * b2 / (b1 + b2), gain * (c2 + 9)
    return ((base + 0.74) * load + 11.35 * f + 0.74 * f * load / c1) / (load + f)


def piston(*inputs: Array) -> Array:
    """The cycle time of a piston (Kenett and Zacks, 1998)."""
    mass, area, first_volume, spring, pressure, ambient, filling = inputs
    force = pressure * area + 19.62 * mass - spring * first_volume / area
    energy = pressure * first_volume * ambient / filling
    volume = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * energy) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * energy / volume**2))


def borehole(*inputs: Array) -> Array:
    """The flow of water between two aquifers (Harper and Gupta, 1983)."""
    radius, influence, upper, upper_head, lower, lower_head, length, conductivity = inputs
    through_hole = 2 * length * upper / (radius**2 * conductivity)
    resistance = np.log(influence / radius) * (1 + upper / lower) + through_hole
    return 2 * np.pi * upper * (upper_head - lower_head) / resistance


def flood(*inputs: Array) -> Array:
    """The height of a river above its dyke (Iooss and Lemaître, 2015)."""
    flow, strickler, downstream, upstream, dyke, bank, length, width = inputs
    depth = (flow / (width * strickler * np.sqrt((upstream - downstream) / length))) ** 0.6
    return downstream + depth - dyke - bank


def robot_arm(*inputs: Array) -> Array:
    """The reach of an arm of four segments (An and Owen, 2001)."""
    lengths, angles = np.array(inputs[:4]), np.cumsum(inputs[4:], 0)
    return np.hypot((lengths * np.cos(angles)).sum(0), (lengths * np.sin(angles)).sum(0))


def wing_weight(*inputs: Array) -> Array:
    """The weight of a light aircraft's wing (Forrester, Sóbester and Keane, 2008)."""
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = inputs
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    duty = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * duty + area * paint


def welch(*inputs: Array) -> Array:
    """A function for screening, in which a few of 20 inputs matter (Welch et al., 1992)."""
    x = dict(enumerate(inputs, start=1))
    slopes = {2: 0.05, 3: 0.08, 5: 1, 6: -0.03, 7: 0.03, 9: -0.09, 10: -0.01, 11: -0.07}
    slopes |= {14: -0.04, 15: 0.06, 17: -0.01, 18: -0.03, 19: -5}
    curved = 5 * x[12] / (1 + x[1]) + 5 * (x[4] - x[20]) ** 2 + 40 * x[19] ** 3 + x[13] ** 2 / 4
    return curved + sum(slope * x[k] for k, slope in slopes.items())


def _ranges(**ends: tuple[float, float]) -> dict[str, object]:
    return {name: between(*each) for name, each in ends.items()}


def _triangle(low: float, high: float) -> object:
    return stats.triang(0.5, low, high - low)


class _TruncatedGumbel(stats.rv_continuous):
    """The standard Gumbel distribution between the limits ``a`` and ``b``."""

    def _ends(self) -> tuple[float, float]:
        low, high = stats.gumbel_r.cdf([self.a, self.b])
        return low, high - low

    def _pdf(self, x: Array) -> Array:
        return stats.gumbel_r.pdf(x) / self._ends()[1]

    def _cdf(self, x: Array) -> Array:
        low, mass = self._ends()
        return (stats.gumbel_r.cdf(x) - low) / mass

    def _ppf(self, q: Array) -> Array:
        low, mass = self._ends()
        return stats.gumbel_r.ppf(low + mass * q)


_FLOW = _TruncatedGumbel(a=(500 - 1013) / 558, b=(3000 - 1013) / 558, name="gumbel")(1013, 558)

MACHINES = {
    "otl_circuit": Model(
        otl_circuit,
        _ranges(
            b1=(50, 150), b2=(25, 70), f=(0.5, 3), c1=(1.2, 2.5), c2=(0.25, 1.2), gain=(50, 300)
        ),
    ),
    "piston": Model(
        piston,
        _ranges(mass=(30, 60), area=(0.005, 0.02), volume=(0.002, 0.01), spring=(1000, 5000))
        | _ranges(pressure=(9e4, 11e4), ambient=(290, 296), filling=(340, 360)),
    ),
    "borehole": Model(
        borehole,
        {
            "radius": stats.norm(0.1, 0.0161812),
            "influence": stats.lognorm(1.0056, 0, math.exp(7.71)),
        }
        | _ranges(upper=(63_070, 115_600), upper_head=(990, 1110), lower=(63.1, 116))
        | _ranges(lower_head=(700, 820), length=(1120, 1680), conductivity=(9855, 12_045)),
    ),
    "flood": Model(
        flood,
        {
            "flow": _FLOW,
            "strickler": stats.truncnorm(-15 / 8, np.inf, 30, 8),
            "downstream": _triangle(49, 51),
            "upstream": _triangle(54, 56),
            "dyke": between(7, 9),
            "bank": _triangle(55, 56),
            "length": _triangle(4990, 5010),
            "width": _triangle(295, 305),
        },
    ),
    "robot_arm": Model(
        robot_arm,
        {f"length{k}": between(0, 1) for k in range(4)}
        | {f"angle{k}": between(0, 2 * math.pi) for k in range(4)},
    ),
    "wing_weight": Model(
        wing_weight,
        _ranges(
            area=(150, 200), fuel=(220, 300), aspect=(6, 10), sweep=(-10, 10), pressure=(16, 45)
        )
        | _ranges(taper=(0.5, 1), thickness=(0.08, 0.18), load=(2.5, 6), gross=(1700, 2500))
        | _ranges(paint=(0.025, 0.08)),
    ),
    "welch": Model(welch, {f"x{k}": between(-0.5, 0.5) for k in range(1, 21)}),
}
