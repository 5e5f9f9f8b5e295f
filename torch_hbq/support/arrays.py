"""The type of NumPy arrays in code that mixes numbers, indices and masks."""

from typing import Any

from numpy.typing import NDArray

__all__ = ["AnyArray"]

AnyArray = NDArray[Any]
