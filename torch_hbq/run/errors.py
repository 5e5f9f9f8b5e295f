"""The error of a failing integrand."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor

__all__ = ["IntegrandError"]


class IntegrandError(RuntimeError):
    """The integrand raised, or returned NaN or infinity.

    If it raised on several points at once, the error also has those as ``points``.

    Attributes:
        point: The ``d`` coordinates at which it did, if one point is to blame.
        result: The estimate from everything evaluated so far, with the points and values. From
            `torch_hbq.integrate_batch` it is a `torch_hbq.BatchResult`.
    """

    def __init__(self, message: str, point: Tensor | None = None, result: Any = None) -> None:
        super().__init__(message)
        self.point, self.result = point, result
