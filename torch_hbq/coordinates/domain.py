"""The user's limits, and the map between them and the unit cube."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts import Law, chart_of_limits, check_dim

__all__ = ["Domain", "Limits", "as_real_tensor"]

Limits = float | Sequence[float] | Sequence[Tensor] | Tensor | NDArray[Any]


def as_real_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """``value`` as a floating-point tensor. Python numbers and integers become float64."""
    if isinstance(value, (list, tuple)) and any(isinstance(item, Tensor) for item in value):
        like = next(item for item in value if isinstance(item, Tensor))
        dtype = like.dtype if like.is_floating_point() else torch.float64
        value = torch.stack([as_real_tensor(name, v, like.device).to(dtype) for v in value])
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value))
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must hold real numbers, got {value!r:.80}") from error
    if value.is_complex():
        raise TypeError(f"{name} must be real; treat real and imaginary parts as two integrands")
    tensor: Tensor = value if value.is_floating_point() else value.double()
    return tensor if device is None else tensor.to(device)


class Domain:
    """A box of integration, which may be infinite, and may be weighted by a distribution.

    Attributes:
        lower: The ``d`` lower limits as given, with their graph.
        upper: The same for the upper limits, which may be the smaller ones.
        box: The limits in order, as float64 constants.
        dtype: The dtype of the points that the integrand gets.
        law: The distribution, if there is one.
        names: The name of each axis, or none.
        chart: The map from the unit cube.
        measure: What an integral over the unit cube is multiplied by: a finite box's signed volume.
    """

    def __init__(
        self, lower: Limits, upper: Limits, dtype: torch.dtype | None = None, law: Law | None = None
    ) -> None:
        typed = [v for v in (lower, upper) if isinstance(v, (Tensor, np.ndarray))]
        devices = {v.device for v in typed if isinstance(v, Tensor)}
        if len(devices) > 1:
            raise ValueError(
                f"lower and upper are on different devices: {sorted(map(str, devices))}"
            )
        device = next(iter(devices), None)
        low, high = as_real_tensor("lower", lower, device), as_real_tensor("upper", upper, device)
        if dtype is None:
            # A plain number beside a tensor takes that tensor's dtype, as it does in torch.
            dtypes = [as_real_tensor("limits", v).dtype for v in typed or (low, high)]
            dtype = torch.promote_types(dtypes[0], dtypes[-1])
        if dtype not in (torch.float32, torch.float64):
            raise TypeError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}")
        if max(low.dim(), high.dim()) > 1 or (low.dim() and high.dim() and low.shape != high.shape):
            raise ValueError(
                "lower and upper must be numbers or vectors of one length, got shapes "
                f"{tuple(low.shape)} and {tuple(high.shape)}; pass 2 x d bounds as *bounds"
            )
        low, high = torch.broadcast_tensors(low.reshape(-1), high.reshape(-1).to(low.device))
        check_dim("the limits", len(low))
        self.lower, self.upper, self.dtype, self.device = (
            low.double(),
            high.double(),
            dtype,
            low.device,
        )
        low, high = self.lower.detach(), self.upper.detach()
        if low.isnan().any() or high.isnan().any():
            raise ValueError(f"the limits must not be NaN, got {low.tolist()} and {high.tolist()}")
        self.box, self.law = Box(low.minimum(high), low.maximum(high)), law
        self.names = () if law is None else law.names
        self.chart = chart_of_limits(self.box) if law is None else law.chart
        self.empty = bool((low == high).any())
        self.measure = 0.0 if self.empty else (-1) ** int((low > high).sum()) * self.chart.volume
        if not (self.empty or 0 < abs(self.measure) < math.inf):
            raise ValueError("the volume between the limits is beyond the range of float64")
        first, last = self.box.lower.to(dtype), self.box.upper.to(dtype)
        self._interior = first.nextafter(last), last.nextafter(first)
        if not self.empty and (self._interior[0] >= last).any():
            raise ValueError(f"no {dtype} number lies between the limits; shift the variable")

    @classmethod
    def of_law(cls, law: Law, dtype: torch.dtype | None = None) -> Domain:
        """The support of a distribution, weighted by its density."""
        lower, upper = law.limits
        return cls(lower, upper, dtype, law)

    @property
    def dim(self) -> int:
        """The number of axes."""
        return self.box.dim

    def joined(self, name: str, columns: Mapping[str, Any]) -> Tensor:
        """``... x d`` points, from the argument called ``name``: a dict like the distribution."""
        places = {} if self.law is None else self.law.columns
        if not places or set(columns) != set(places):
            raise ValueError(
                f"{name} must have the prior's names, {list(places)}, got {list(columns)}"
            )
        axes: list[Tensor] = []
        for key, place in places.items():
            values = as_real_tensor(name, columns[key], self.device).double()
            axes += [values] if isinstance(place, int) else torch.atleast_1d(values).unbind(-1)
        if len({axis.shape for axis in axes if axis.dim()}) > 1:
            raise ValueError(f"the entries of {name} must be numbers, or of one length")
        return torch.stack(torch.broadcast_tensors(*axes), -1)

    def from_unit(self, unit: Tensor) -> Tensor:
        """``n x d`` points of the unit cube, as the integrand gets them: never on the boundary."""
        return self.chart.from_unit(unit).to(self.dtype).clamp(*self._interior)

    def to_unit(self, X: Tensor) -> Tensor:
        """The integrand's ``n x d`` points in the unit cube."""
        return self.chart.to_unit(X.double()).clamp(0, 1)

    def contains(self, X: Tensor, infinite: bool = False) -> Tensor:
        """Which of ``n x d`` points lie within the limits, to the precision of their dtype.

        An infinite limit counts as within them only if ``infinite``.
        """
        within = Box(self.box.lower.to(X.dtype), self.box.upper.to(X.dtype)).contains(X)
        return within if infinite else within & X.isfinite().all(-1)

    def weight(self, X: Tensor, logarithmic: bool = False) -> Tensor:
        """The factor on values at ``n x d`` points, beside `measure`, or its logarithm."""
        log_weight = self.chart.log_weight(self.to_unit(X))
        return log_weight if logarithmic else log_weight.exp()

    def log_density(self, X: Tensor) -> Tensor:
        """The distribution's ``n`` log densities at ``n x d`` points; zeros if there is none."""
        if self.law is None:
            return X.new_zeros(len(X))
        return self.chart.log_density(X).nan_to_num(-math.inf, math.inf, -math.inf)

    def tilt(self, X: Tensor) -> Tensor:
        """``n`` zeros, with the gradient of the log density in a distribution's parameters.

        Added to the log weights, it differentiates the integral while the points stay fixed.
        """
        log_density = X.new_zeros(len(X)) if self.law is None else self.law.log_tracked_density(X)
        return log_density - log_density.detach()
