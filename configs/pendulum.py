"""The integrand of pendulum.toml."""

import numpy as np
from scipy.special import ellipk

GRAVITY = 9.81
DENSITY = 1 / 3  # Uniform on lengths of 0.5 to 1.5 m and angles of 0 to 3 rad.


def weighted_period(x: np.ndarray) -> np.ndarray:
    """The period in seconds times the density, for ``n x 2`` lengths and release angles."""
    length, angle = x.T
    return DENSITY * 4 * np.sqrt(length / GRAVITY) * ellipk(np.sin(angle / 2) ** 2)
