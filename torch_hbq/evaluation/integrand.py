"""Calling a user's function in the way that it expects, and checking what it returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_hbq.coordinates.charts import Columns
from torch_hbq.coordinates.domain import Domain, as_number_tensor
from torch_hbq.evaluation.simulator import Simulator
from torch_hbq.run.errors import IntegrandError
from torch_hbq.support.autodiff import untracked
from torch_hbq.support.validation import check_instance

__all__ = ["BatchError", "Integrand", "NotRealError", "ShapeError"]


class BatchError(IntegrandError):
    """A vectorised integrand raised on several points at once, so none can be singled out.

    Attributes:
        points: The ``n x d`` points of that call.
    """

    points: Tensor


class ShapeError(IntegrandError, ValueError):
    """The integrand returned values in the wrong shape."""


class NotRealError(IntegrandError, TypeError):
    """The integrand returned something other than the numbers that the run takes."""


@dataclass(frozen=True)
class Integrand:
    """A user's function.

    Attributes:
        f: The function.
        numpy: Whether it takes NumPy arrays.
        vectorized: Whether it takes ``n x d`` points at once, rather than ``d`` coordinates.
        domain: Its inputs, whose names it may take as a dict of columns.
    """

    f: Callable[[Any], Any]
    numpy: bool = False
    vectorized: bool = True
    domain: Domain | None = None

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise TypeError(f"f must be callable, got {self.f!r:.80}")
        check_instance("numpy", self.numpy, bool)
        check_instance("vectorized", self.vectorized, bool)
        if isinstance(self.f, Simulator):
            object.__setattr__(self, "numpy", True)
            object.__setattr__(self, "vectorized", False)

    @property
    def _columns(self) -> Columns:
        """What each name stands for, if the function takes a dict."""
        law = None if self.domain is None or isinstance(self.f, Simulator) else self.domain.law
        return {} if law is None else law.columns

    def argument(self, X: Tensor) -> Any:
        """What the function gets for ``n x d`` points: a copy, which it may change in place."""
        points = (X if self.vectorized else X[0]).clone()
        points = points if self.domain is None else points.to(self.domain.home)
        array: Any = points
        if self.numpy:
            with untracked():
                array = points.detach().cpu().numpy()
        return _named(array, self._columns) if self._columns else array

    def values(self, X: Tensor, returned: Any, width: int | None) -> Tensor:
        """What the function returned for ``n x d`` points, as ``n x m`` values with their graph.

        Args:
            X: The points.
            returned: The function's result.
            width: ``m``, if an earlier call has shown it.
        """
        count = len(X)
        point = X[0] if count == 1 else None
        try:
            values = as_number_tensor("the integrand's result", returned, X.device)
        except (TypeError, RuntimeError) as error:
            raise NotRealError(f"{error} ({self.place(X)})", point) from error
        shape = tuple(values.shape)
        if count == 1 and (not shape or (len(shape) == 1 and (width or not self.vectorized))):
            values = values.reshape(1, -1)
        elif len(shape) == 1:
            values = values.unsqueeze(-1)
        columns = width or (values.shape[-1] if shape else 1)
        if not columns or values.shape != (count, columns):
            raise ShapeError(self._wrong_shape(X, shape, width), point)
        # The function may hand back the same buffer next time.
        return values.clone()

    def failure(self, X: Tensor, cause: BaseException, hint: str) -> IntegrandError:
        """The error to raise because the call for ``n x d`` points raised ``cause``.

        ``hint`` ends its message.
        """
        message = f"the integrand raised {type(cause).__name__} {self.place(X)}: {cause}"
        if self._columns and (isinstance(cause, KeyError) or "unhashable" in str(cause)):
            message += f"; it gets a dict of the inputs {', '.join(map(repr, self._columns))}"
        error: IntegrandError
        if len(X) == 1:
            error = IntegrandError(message + hint, X[0])
        else:
            # Searching for the point would spend evaluations that the budget does not cover.
            error = BatchError(
                f"{message} (to find the point and keep the others, use batch_size=1; if the "
                f"integrand takes one point at a time, use vectorized=False){hint}"
            )
            error.points = X
        return error

    def _wrong_shape(self, X: Tensor, shape: tuple[int, ...], width: int | None) -> str:
        if not self.vectorized:
            accepted = {None: "() or (m,) for m integrands", 1: "() or (1,), as before"}
            return (
                f"the integrand returned shape {shape} {self.place(X)}, but it must be "
                f"{accepted.get(width, f'({width},), as before')}"
            )
        n = len(X)
        earlier = f" (m was {width} in earlier calls)" if width else ""
        return (
            f"for points of shape {tuple(X.shape)} the integrand returned shape {shape}, but it "
            f"must be ({n},), ({n}, 1), or ({n}, m) for m integrands{earlier}; check its "
            "broadcasting, or pass vectorized=False if it takes one point at a time"
        )

    def place(self, X: Tensor) -> str:
        """Where ``n x d`` points lie, for a message."""
        show = Tensor.tolist if self.domain is None else self.domain.describe
        if len(X) == 1:
            return f"at {show(X[0])}"
        return f"on a batch of {len(X)} points between {show(X.amin(0))} and {show(X.amax(0))}"


def _named(array: Any, columns: Columns) -> dict[str, Any]:
    return {
        name: _named(array, place) if isinstance(place, Mapping) else array[..., place]
        for name, place in columns.items()
    }
