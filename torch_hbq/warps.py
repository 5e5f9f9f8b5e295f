"""Warps: a leaf puts its GP on ``g = warp(f)``, and integrates the inverse of its posterior."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torch_hbq.observations import Values

__all__ = ["Identity", "Log", "SquareRoot", "Warp"]

# A surrogate may overshoot wildly far from its data. The square of exp(200) is still finite.
LARGEST_LOG = 200.0


class Warp(ABC):
    """A monotone map of the integrand's values, which arrive scaled so that the largest is 1.

    Attributes:
        linear: Whether the warp is the identity, whose integral has a closed form.
    """

    linear: ClassVar[bool] = False

    @abstractmethod
    def forward(self, values: Values) -> Tensor:
        """``n`` warped values; NaN or infinite wherever the warp does not apply."""

    @abstractmethod
    def inverse(self, warped: Tensor) -> Tensor:
        """Map warped values of any shape back."""

    @abstractmethod
    def slope(self, warped: Tensor) -> Tensor:
        """The derivative of `inverse`."""

    def log_slope(self, warped: Tensor) -> Tensor:
        """The logarithm of `slope` at observed values, for the Jacobian of the likelihood."""
        return self.slope(warped).log()


@dataclass(frozen=True)
class Identity(Warp):
    """Model the integrand itself."""

    linear: ClassVar[bool] = True

    def forward(self, values: Values) -> Tensor:
        return values.linear

    def inverse(self, warped: Tensor) -> Tensor:
        return warped

    def slope(self, warped: Tensor) -> Tensor:
        return torch.ones_like(warped)


@dataclass(frozen=True)
class Log(Warp):
    """Model ``log |f|``, in leaves where the integrand keeps one sign."""

    def forward(self, values: Values) -> Tensor:
        return values.log

    def inverse(self, warped: Tensor) -> Tensor:
        # The lower limit keeps exp, and the products that follow, off the slow denormal path.
        return warped.clamp(-LARGEST_LOG, LARGEST_LOG).exp()

    def slope(self, warped: Tensor) -> Tensor:
        return self.inverse(warped)

    def log_slope(self, warped: Tensor) -> Tensor:
        return warped


@dataclass(frozen=True)
class SquareRoot(Warp):
    """Model ``sqrt |f|`` where the integrand keeps one sign, as WSABI-L (Gunter et al., 2014)."""

    def forward(self, values: Values) -> Tensor:
        return (values.log / 2).exp()

    def inverse(self, warped: Tensor) -> Tensor:
        return warped.square()

    def slope(self, warped: Tensor) -> Tensor:
        return 2 * warped
