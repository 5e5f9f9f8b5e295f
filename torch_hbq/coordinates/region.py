"""A domain whose limits are functions of the earlier axes: reading and checking those."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hbq.coordinates.charts import check_dim
from torch_hbq.coordinates.charts.nested import Limit, Nested
from torch_hbq.coordinates.domain import Domain, Limits, as_real_tensor
from torch_hbq.support.autodiff import untracked

__all__ = ["Region", "VariableLimits", "domain_of", "for_numpy", "varies"]

VariableLimits = Limits | Sequence[float | Tensor | Callable[[Any], Any]]


def varies(limits: Any) -> bool:
    """Whether ``limits`` is a function, or a list that holds one at any depth."""
    return callable(limits) or (isinstance(limits, (list, tuple)) and any(map(varies, limits)))


def domain_of(lower: Any, upper: Any, dtype: torch.dtype | None = None) -> Domain:
    """A `Region` if any limit is a function, and else a box."""
    return (Region if varies([lower, upper]) else Domain)(lower, upper, dtype)


def for_numpy(limits: Any) -> Any:
    """The limits, with functions that take NumPy arrays made to take tensors."""
    if callable(limits):
        return lambda X: limits(X.detach().cpu().numpy())
    return list(map(for_numpy, limits)) if varies(limits) else limits


class Region(Domain):
    """The domain of an iterated integral. `lower`, `upper` and `box` only surround it."""

    chart: Nested

    def __init__(self, lower: Any, upper: Any, dtype: torch.dtype | None = None) -> None:
        given = _per_axis(lower, upper)
        # The constant limits decide on the dtype and the device, by the rules of a box.
        constants = Domain(_constants(lower, -np.inf), _constants(upper, np.inf), dtype)
        lows, highs = (
            [
                partial(_checked, f"{name}[{axis}]", each) if callable(each) else numbers[axis]
                for axis, each in enumerate(side)
            ]
            for name, side, numbers in zip(
                ("lower", "upper"), given, (constants.lower, constants.upper), strict=True
            )
        )
        chart = Nested(lows, highs, constants.dtype, constants.device)
        super().__init__(chart.box.lower, chart.box.upper, constants.dtype, chart=chart)
        self.home = constants.home
        self._limits: tuple[list[Limit], list[Limit]] = lows, highs

    @property
    def constant_limits(self) -> tuple[list[float], list[float]]:
        """The lower and the upper limits, with infinities in place of the functions."""
        lower, upper = (
            [each.item() if isinstance(each, Tensor) else end for each in side]
            for side, end in zip(self._limits, (-np.inf, np.inf), strict=True)
        )
        return lower, upper

    @untracked()
    def from_unit(self, unit: Tensor) -> Tensor:
        return self.chart.from_unit(unit).to(self.dtype)

    @untracked()
    def contains(self, X: Tensor, infinite: bool = False) -> Tensor:
        return self.chart.contains(X)

    def weight(self, X: Tensor, logarithmic: bool = False) -> Tensor:
        return self.chart.jacobian(self.to_unit(X))

    @untracked()
    def signs(self, unit: Tensor) -> Tensor:
        return self.chart.jacobian(unit).sign()


def _constants(limits: Any, stand_in: float) -> Any:
    return [stand_in if callable(each) else each for each in limits] if varies(limits) else limits


def _per_axis(lower: Any, upper: Any) -> list[list[Any]]:
    """The lower and the upper limits as two lists of one length."""
    sides = [
        list(side) if isinstance(side, (list, tuple)) or np.ndim(side) else None
        for side in (lower, upper)
    ]
    lengths = {len(side) for side in sides if side is not None}
    if len(lengths) > 1:
        raise ValueError(f"lower and upper must have one length, got {sorted(lengths)}")
    dim = max(lengths, default=1)
    check_dim("the limits", dim)
    lists = [side or [one] * dim for side, one in zip(sides, (lower, upper), strict=True)]
    if any(callable(side[0]) for side in lists):
        raise ValueError(
            "the limits of the first axis must be numbers, since a limit is a function of the "
            "earlier axes; write, for example, upper=[1, lambda X: X[:, 0]]"
        )
    return lists


def _checked(name: str, function: Callable[[Any], Any], earlier: Tensor) -> Tensor:
    """The ``n`` values of the limit called ``name`` at ``n x k`` earlier coordinates."""
    count, shape = len(earlier), tuple(earlier.shape)
    try:
        returned = function(earlier.clone())
    except Exception as error:
        raise ValueError(
            f"the limit {name} raised {type(error).__name__}: {error}; it gets the coordinates of "
            f"the earlier axes as one array, here of shape {shape}"
        ) from error
    values = as_real_tensor(f"the result of the limit {name}", returned, earlier.device).double()
    if type(returned) in (int, float):
        return values.expand(count)
    if values.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"for earlier coordinates of shape {shape} the limit {name} returned shape "
            f"{tuple(values.shape)}, but it must be ({count},) or ({count}, 1)"
        )
    return values.reshape(count)
