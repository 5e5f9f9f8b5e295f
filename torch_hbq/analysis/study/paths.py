"""Functions drawn from the posterior of a polynomial GP, which can be evaluated anywhere.

Each term of the kernel is a product of ``1 + k_j`` over the axes. If ``g_j`` are independent random
series with the covariances ``k_j``, the product of ``1 + g_j`` has that term as its covariance. A
draw from the prior, less the GP's own prediction of that draw, is then a draw of the GP's error.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_hbq.models.polynomial.gp import PolynomialGP
from torch_hbq.models.polynomial.kernel import excess
from torch_hbq.support.sampling import Sampler

__all__ = ["NUM_DRAWS", "Paths"]

# This many draws give a standard deviation to about 12%.
NUM_DRAWS = 32
# Products over this many entries at a time stay in the cache, but a chunk has at least these rows.
CHUNK_ENTRIES, LEAST_ROWS = 2**16, 16


class Paths:
    """The posterior mean of a GP's targets, then `NUM_DRAWS` draws of its error: ``1 + p`` columns.

    The kernels at the ``n`` data and the ``p`` prior draws are all products over the axes, so they
    are the ``n + p`` columns of one computation.
    """

    def __init__(self, gp: PolynomialGP, sampler: Sampler) -> None:
        spectrum, known, size = gp.spectrum, gp.targets.features, len(gp)

        def signs(*shape: int) -> Tensor:
            # Products of signs have lighter tails than those of normals, and the same covariance.
            return (sampler.uniform(math.prod(shape) * NUM_DRAWS).view(*shape, -1) - 0.5).sign()

        self._basis, ratios = gp.basis, spectrum.ratios.mT
        self._tables = torch.cat([ratios * known.mT, ratios.sqrt() * signs(*ratios.shape[:3])], -1)
        scales = known.new_tensor(spectrum.scales).view(-1, 1, 1)
        self._scales = torch.cat(
            [scales.expand(-1, 1, size), scales.sqrt().expand(-1, 1, NUM_DRAWS)], -1
        )
        noise = 0.0 if gp.targets.noise is None else gp.targets.noise[:, None] / gp.outputscale
        level = math.sqrt(spectrum.offset) * signs(1)
        drawn = torch.cat([self._products(chunk)[:, size:] for chunk in self._chunks(known)])
        drawn = drawn + level + (gp.nugget + noise) ** 0.5 * signs(size)
        errors = torch.cat(
            [-torch.cholesky_solve(drawn, gp.factor), torch.eye(NUM_DRAWS).to(drawn)]
        )
        mean = torch.cat([gp.coefficients, drawn.new_zeros(NUM_DRAWS)])
        self._readout = torch.cat([mean[:, None], math.sqrt(gp.outputscale) * errors], 1)
        self._constant = spectrum.offset * self._readout[:size].sum(0)
        self._constant[1:] += math.sqrt(gp.outputscale) * level[0]

    def at(self, variables: Tensor) -> Tensor:
        """``q x (1 + p)`` values at ``q x d`` variables."""
        chunks = self._chunks(self._basis(variables))
        return torch.cat([self._products(each) @ self._readout for each in chunks]) + self._constant

    def swapped(self, first: Tensor, second: Tensor) -> Tensor:
        """``(1 + d) x q x (1 + p)`` values at ``first``, then with each axis taken from ``second``.

        One factor of each product changes, so all axes together cost what a few points do.
        """
        start = self._basis(first)
        steps, parts = self._basis(second) - start, []
        for chunk, step in zip(self._chunks(start), self._chunks(steps), strict=True):
            series = chunk @ self._tables
            products = excess(series.unbind(1))
            values = (self._scales * products).sum(0) @ self._readout + self._constant
            whole = (self._scales * (1 + products)).unsqueeze(1)
            changes = (step @ self._tables).mul_(whole).div_(series.add_(1)).sum(0)
            changes = (changes @ self._readout).nan_to_num_(0.0, 0.0, 0.0)
            parts.append(torch.cat([values.unsqueeze(0), values + changes]))
        return torch.cat(parts, 1)

    def _products(self, features: Tensor) -> Tensor:
        return (self._scales * excess((features @ self._tables).unbind(1))).sum(0)

    def _chunks(self, features: Tensor) -> tuple[Tensor, ...]:
        return features.split(max(CHUNK_ENTRIES // self._tables[:, :, 0].numel(), LEAST_ROWS), 1)
