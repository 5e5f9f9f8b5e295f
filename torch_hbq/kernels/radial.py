"""Matérn kernels of the Euclidean distance, which favour no direction.

They are no products, but they are mixtures of Gaussians, which are. For the order ``nu``,
``k(r) = E exp(-r^2 / (4 t))`` with ``t ~ Gamma(nu)``. That gives their integrals over boxes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.kernels.bank import KernelBank, Points

__all__ = ["ORDERS", "RadialBank"]

ORDERS = (0.5, 1.5)
# The trapezoidal rule in log t, which is good to about 1e-8 on two or more axes.
LOG_T_RANGE, LOG_T_STEP = (-14.0, 3.25), 0.5


class RadialBank(KernelBank):
    """``b`` kernels ``exp(-r)`` or ``(1 + r) exp(-r)``, for a batch without a warp.

    Args:
        orders: ``b`` of the `ORDERS`.
        lengthscales: ``b x d`` units in which ``r`` is measured.
        like: A float64 tensor on the device of the points.
    """

    def __init__(
        self, orders: Sequence[float], lengthscales: Sequence[Sequence[float]], like: Tensor
    ) -> None:
        self._nu = like.new_tensor(orders).view(-1, 1, 1)
        self._lengthscales = like.new_tensor(lengthscales).unsqueeze(1)

    def points(self, X: Tensor) -> Points:
        return [X / self._lengthscales]

    def pick(self, points: Points, index: Tensor) -> Points:
        return [points[0].take_along_dim(index.view(-1, 1, 1), 1)]

    def gram(self, first: Points, second: Points) -> Tensor:
        # The quicker route through a matrix product loses the distances of close points.
        r = torch.cdist(first[0], second[0], compute_mode="donot_use_mm_for_euclid_dist")
        return r.neg().exp_() * (r * (self._nu - 0.5)).add_(1)

    def variance(self, points: Points) -> Tensor:
        return torch.ones_like(points[0][..., 0])

    def mean_embedding(self, points: Points, box: Box) -> Tensor:
        weights, widths = self._mixture()
        lower, upper = (self.points(face.unsqueeze(1))[0] for face in (box.lower, box.upper))
        above, below = ((face - points[0]).unsqueeze(-1) / widths for face in (upper, lower))
        factors = (above.erf() - below.erf()) * (widths * math.sqrt(math.pi) / 2)
        return (weights * factors.prod(2)).sum(-1) * self._lengthscales.prod(-1)

    def box_variance(self, box: Box) -> Tensor:
        weights, widths = self._mixture()
        z = self.points(box.width.unsqueeze(1))[0].mT / widths
        factors = widths.square() * (math.sqrt(math.pi) * z * z.erf() + z.square().neg().expm1())
        units = self._lengthscales.prod(-1).square()
        return ((weights * factors.prod(1, keepdim=True)).sum(-1) * units).squeeze(-1)

    def _mixture(self) -> tuple[Tensor, Tensor]:
        """``b x 1 x m`` weights, and the ``m`` widths ``s`` of Gaussians ``exp(-(r / s)^2)``."""
        nu = self._nu
        log_t = torch.arange(*LOG_T_RANGE, LOG_T_STEP, dtype=nu.dtype, device=nu.device)
        return LOG_T_STEP * (nu * log_t - log_t.exp() - nu.lgamma()).exp(), 2 * (log_t / 2).exp()
