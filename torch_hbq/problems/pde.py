"""The paper's reaction-diffusion problem: smooth on the left, spiky on the right."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from torch_hbq.problems.problem import Problem, random_stream, tabulated

GRID_SIZE = 8000
REACTION_RATE = 5.0
NUM_BUMPS, BUMP_WIDTH = 7, 0.02
NUM_POINT_SOURCES = 4


def reaction_diffusion(seed: int = 0) -> Problem:
    """The solution of ``-(D u')' + 5 u = s`` with ``u(0) = u(1) = 0``, for random sources ``s``.

    The integrand interpolates a finite-difference solution linearly, so the trapezoidal rule on
    its grid is the exact integral.
    """
    grid = np.linspace(0, 1, GRID_SIZE)
    return tabulated("pde", steady_state(grid, _draw_source(grid, random_stream(seed))))


def steady_state(grid: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Solve the equation on an even ``grid`` by second-order finite differences."""
    diffusivity = np.exp(-3 - 5 / (1 + np.exp(-25 * (grid - 0.45))))
    coupling = np.convolve(diffusivity, [0.5, 0.5], "valid") / (grid[1] - grid[0]) ** 2
    diagonal = REACTION_RATE + coupling[:-1] + coupling[1:]
    solution = np.zeros_like(grid)
    solution[1:-1] = linalg.solveh_banded([diagonal, -coupling[1:]], source[1:-1], lower=True)
    return solution


def _draw_source(grid: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    source, cells = np.zeros_like(grid), len(grid) - 1
    for base in np.linspace(0, 1, NUM_BUMPS + 2)[1:-1]:
        centre, height = base + rng.uniform(-0.03, 0.03), rng.uniform(5, 11)
        source += height * np.exp(-np.square((grid - centre) / BUMP_WIDTH))
    for _ in range(NUM_POINT_SOURCES):
        position, mass = rng.uniform(0.55, 0.95), rng.uniform(0.2, 0.7)
        source[round(position * cells)] += mass * cells
    return source
