"""Calling a user's function in the way that it expects."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_hbq.domain import as_real_tensor
from torch_hbq.errors import IntegrandError

__all__ = ["Integrand"]


@dataclass(frozen=True)
class Integrand:
    """A user's function.

    Attributes:
        f: The function.
        numpy: Whether it takes NumPy arrays.
        vectorized: Whether it takes ``n x d`` points at once, rather than ``d`` coordinates.
    """

    f: Callable[[Any], Any]
    numpy: bool = False
    vectorized: bool = True

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise TypeError(f"f must be callable, got {self.f!r:.80}")

    def evaluate(self, X: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Points and their values, as soon as each call returns."""
        for points in [X] if self.vectorized else X.split(1):
            yield points, self(points)

    def __call__(self, X: Tensor) -> Tensor:
        # The function gets a copy, so that changing it in place does no harm.
        argument = (X if self.vectorized else X[0]).clone()
        try:
            returned = self.f(argument.cpu().numpy() if self.numpy else argument)
        except Exception as error:
            where = "at" if len(X) == 1 else f"on a batch of {len(X)} points that starts with"
            raise IntegrandError(
                f"the integrand raised {error!r} {where} {X[0].tolist()}", X[0]
            ) from error
        values = as_real_tensor("the integrand's result", returned, X.device)
        if not self.vectorized:
            return values.reshape(1, -1)
        count = len(X)
        if values.dim() == 0 or (count > 1 and values.shape == (count, count)):
            raise ValueError(
                f"for {count} points the integrand returned shape {tuple(values.shape)}, but it "
                f"must be ({count},), ({count}, 1), or ({count}, m) for m integrands; check its "
                "broadcasting, or pass vectorized=False if it takes one point at a time"
            )
        return values
