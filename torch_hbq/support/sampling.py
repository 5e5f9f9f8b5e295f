"""Quasi-random points that leave the global random state alone."""

from __future__ import annotations

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

__all__ = ["Sampler"]

SOBOL_BITS = 30


class Sampler:
    """The source of all randomness in one run."""

    def __init__(self, dim: int, seed: int, device: torch.device) -> None:
        self.dim = dim
        self.device = device
        self._generator = np.random.default_rng(seed)
        self._engine = qmc.Sobol(dim, bits=SOBOL_BITS, seed=self._generator.integers(2**63))
        self._points = torch.empty(0, dim, dtype=torch.float64, device=device)

    def of_dim(self, dim: int) -> Sampler:
        """A new sampler for another number of axes, which this one seeds."""
        return Sampler(dim, int(self._generator.integers(2**63)), self.device)

    def sobol(self, count: int) -> Tensor:
        """The first ``count x d`` points of this run's scrambled Sobol sequence, in ``(0, 1)``."""
        while len(self._points) < count:
            # Half a step of the generator's lattice keeps every point off the boundary.
            more = self._engine.random(max(len(self._points), 256)) + 2.0 ** -(SOBOL_BITS + 1)
            self._points = torch.cat([self._points, torch.as_tensor(more, device=self.device)])
        return self._points[:count]

    def shifted(self, count: int) -> Tensor:
        """``count x d`` Sobol points under a new random shift, modulo 1."""
        shift = torch.as_tensor(self._generator.random(self.dim), device=self.device)
        return (self.sobol(count) + shift).frac()

    def scrambled(self, count: int) -> Tensor:
        """``count x d`` Sobol points under a new digital shift, which keeps them balanced."""
        digits = (self.sobol(count) * 2**SOBOL_BITS).long()
        shift = self._generator.integers(2**SOBOL_BITS, size=self.dim)
        return (
            (digits ^ torch.as_tensor(shift, device=self.device)).double() + 0.5
        ) / 2**SOBOL_BITS

    def uniform(self, count: int) -> Tensor:
        """``count`` independent draws from ``[0, 1)``."""
        return torch.as_tensor(self._generator.random(count), device=self.device)
