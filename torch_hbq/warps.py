"""Warps: a leaf puts its GP on ``g = warp(f)``, and integrates the inverse of its posterior."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torch_hbq.coordinates.observations import Values
from torch_hbq.support.validation import check_number

__all__ = ["Identity", "Log", "Logarithmic", "SoftLog", "SquareRoot", "Values", "Warp"]

# A surrogate may overshoot wildly far from its data. The square of exp(200) is still finite.
LARGEST_LOG = 200.0
# The same for the slope of `SoftLog`. It covers logarithms down to -1e22.
LARGEST_ANGLE = 50.0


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

    def log_inverse(self, warped: Tensor) -> Tensor:
        """The logarithm of `inverse`, with the least normal number in place of smaller ones."""
        return self.inverse(warped).clamp_min(torch.finfo(warped.dtype).tiny).log()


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


class Logarithmic(Warp):
    """A function of ``log |f|``. It applies in leaves where the integrand keeps one sign."""

    @abstractmethod
    def to_log(self, warped: Tensor) -> tuple[Tensor, Tensor]:
        """The logarithm of `inverse`, which cannot underflow, and its derivative."""

    def inverse(self, warped: Tensor) -> Tensor:
        return _exp(self.to_log(warped)[0])

    def slope(self, warped: Tensor) -> Tensor:
        log, rate = self.to_log(warped)
        return _exp(log) * rate

    def log_slope(self, warped: Tensor) -> Tensor:
        log, rate = self.to_log(warped)
        return log + rate.log()

    def log_inverse(self, warped: Tensor) -> Tensor:
        # Unlike `inverse` it never levels off, so it leads to a narrow peak from afar.
        return self.to_log(warped)[0]


def _exp(log: Tensor) -> Tensor:
    # The lower limit keeps exp, and the products that follow, off the slow denormal path.
    return log.clamp(-LARGEST_LOG, LARGEST_LOG).exp()


@dataclass(frozen=True)
class Log(Logarithmic):
    """Model ``log |f|``."""

    def forward(self, values: Values) -> Tensor:
        return values.log

    def to_log(self, warped: Tensor) -> tuple[Tensor, Tensor]:
        return warped, warped.new_ones(()).expand_as(warped)

    def log_slope(self, warped: Tensor) -> Tensor:
        return warped


@dataclass(frozen=True)
class SoftLog(Logarithmic):
    """Model ``depth * asinh(log |f| / depth)``: the logarithm, with its deep tails compressed.

    A likelihood can plunge where it no longer matters, and spoil the fit where it does.

    Attributes:
        depth: How far below the largest logarithm the compression sets in.
    """

    depth: float = 25.0

    def __post_init__(self) -> None:
        check_number("depth", self.depth, above=0)

    def forward(self, values: Values) -> Tensor:
        return self.depth * (values.log / self.depth).asinh()

    def to_log(self, warped: Tensor) -> tuple[Tensor, Tensor]:
        angle = (warped / self.depth).clamp(-LARGEST_ANGLE, LARGEST_ANGLE)
        return self.depth * angle.sinh(), angle.cosh()


@dataclass(frozen=True)
class SquareRoot(Warp):
    """Model ``sqrt |f|`` where the integrand keeps one sign, as WSABI-L (Gunter et al., 2014)."""

    def forward(self, values: Values) -> Tensor:
        return (values.log / 2).exp()

    def inverse(self, warped: Tensor) -> Tensor:
        return warped.square()

    def slope(self, warped: Tensor) -> Tensor:
        return 2 * warped
