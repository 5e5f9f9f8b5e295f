"""Draws from the paper's piecewise Matérn process: rough edges around a smooth centre."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torch_hbq.problems.problem import Problem, random_stream, tabulated

CELLS = 80_000  # Far finer than any budget; the break points fall on the grid.
PERIOD = 2  # Of the circle that the process is drawn on: the ends of a segment do not interact.


@dataclass(frozen=True, eq=False)
class PiecewiseProblem(Problem):
    """A problem whose true structure is known.

    Attributes:
        breaks: Where one segment ends and the next begins.
        orders: The Matérn order of each segment, from left to right.
    """

    breaks: tuple[float, ...]
    orders: tuple[float, ...]


@dataclass(frozen=True)
class _Segment:
    width: float
    nu: float
    std: float
    lengthscale: float
    integral: float | None = None


_EDGE = _Segment(width=0.1, nu=0.5, std=5.0, lengthscale=0.02)
_CENTRE = _Segment(width=0.8, nu=2.5, std=1.0, lengthscale=0.1, integral=2.0)
_SEGMENTS = (_EDGE, _CENTRE, _EDGE)


def piecewise_gp(seed: int = 0) -> PiecewiseProblem:
    """Draw a continuous path on a fine grid, and interpolate it linearly."""
    rng = random_stream(seed)
    path = _draw(_SEGMENTS[0], None, rng)
    for segment in _SEGMENTS[1:]:
        path = np.concatenate([path, _draw(segment, path[-1], rng)[1:]])
    return PiecewiseProblem(
        **vars(tabulated("piecewise_gp", path)),
        breaks=tuple(np.cumsum([segment.width for segment in _SEGMENTS[:-1]]).tolist()),
        orders=tuple(segment.nu for segment in _SEGMENTS),
    )


def _draw(segment: _Segment, start: float | None, rng: np.random.Generator) -> np.ndarray:
    """Grid values of one segment, conditioned on its first value and its integral where given."""
    size, last = PERIOD * CELLS, round(segment.width * CELLS)
    frequency = 2 * np.pi * np.fft.rfftfreq(size, 1 / CELLS)
    spectrum = (2 * segment.nu / segment.lengthscale**2 + frequency**2) ** -(segment.nu + 0.5)
    spectrum *= segment.std**2 / np.fft.irfft(spectrum)[0]
    path = np.fft.irfft(np.sqrt(spectrum) * np.fft.rfft(rng.standard_normal(size)))

    first_value, trapezoid = np.zeros((2, size))
    first_value[0] = 1
    trapezoid[:last] += 0.5 / CELLS
    trapezoid[1 : last + 1] += 0.5 / CELLS
    conditions = [(first_value, start), (trapezoid, segment.integral)]
    known = [(weights, value) for weights, value in conditions if value is not None]
    if known:
        functionals, values = map(np.array, zip(*known, strict=True))
        covariance = np.fft.irfft(spectrum * np.fft.rfft(functionals))
        residual = values - functionals @ path
        path += np.linalg.solve(functionals @ covariance.T, residual) @ covariance
    return path[: last + 1]
