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
from torch_hbq.coordinates.charts import Chart, Columns, Law, chart_of_limits, check_dim
from torch_hbq.support.autodiff import check_unbatched
from torch_hbq.support.devices import algebra_device

__all__ = ["Domain", "Limits", "as_number_tensor", "as_real_tensor"]

Limits = float | Sequence[float] | Sequence[Tensor] | Tensor | NDArray[Any]

# The shares of a Dirichlet distribution may miss a sum of one by this much, as in float32.
SUM_TOLERANCE = 1e-6


def as_number_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """``value`` as a floating-point or complex tensor. Python numbers and integers get 64 bits."""
    if isinstance(value, (list, tuple)) and any(isinstance(item, Tensor) for item in value):
        like = as_number_tensor(name, next(item for item in value if isinstance(item, Tensor)))
        items = [as_number_tensor(name, item, like.device) for item in value]
        dtype = like.dtype.to_complex() if any(map(torch.is_complex, items)) else like.dtype
        value = torch.stack([item.to(dtype) for item in items])
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value))
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must hold real numbers, got {value!r:.80}") from error
    check_unbatched(name, value)
    tensor: Tensor = value.to(algebra_device(device or value.device))
    return tensor if tensor.is_floating_point() or tensor.is_complex() else tensor.double()


def as_real_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """`as_number_tensor`, for a value that must not be complex."""
    tensor = as_number_tensor(name, value, device)
    if tensor.is_complex():
        raise TypeError(f"{name} must be real; treat real and imaginary parts as two integrands")
    return tensor


class Domain:
    """A box of integration, which may be infinite, and may be weighted by a distribution.

    The user's points have `num_columns` coordinates, ``d``. The unit cube and the models have `dim`
    axes, ``k``, which are fewer if an input is fixed or follows from others.

    Attributes:
        lower: The ``d`` lower limits as given, with their graph.
        upper: The same for the upper limits, which may be the smaller ones.
        box: The limits in order, as float64 constants.
        dtype: The dtype of the points that the integrand gets.
        device: That of the algebra and the results.
        home: That of the integrand's points, which differs only if it has no float64.
        law: The distribution, if there is one.
        names: The name of each column, or none.
        discrete: ``d`` marks on the columns that take separate values, or just one.
        chart: The map from the unit cube.
        measure: What an integral over the unit cube is multiplied by: a finite box's signed volume.
    """

    def __init__(
        self,
        lower: Limits,
        upper: Limits,
        dtype: torch.dtype | None = None,
        law: Law | None = None,
        chart: Chart | None = None,
    ) -> None:
        typed = [v for v in (lower, upper) if isinstance(v, (Tensor, np.ndarray))]
        devices = {v.device for v in typed if isinstance(v, Tensor)}
        if len(devices) > 1:
            raise ValueError(
                f"lower and upper are on different devices: {sorted(map(str, devices))}"
            )
        device = next(iter(devices), None)
        low, high = as_real_tensor("lower", lower, device), as_real_tensor("upper", upper, device)
        home = (device if law is None else law.home) or low.device
        if home != low.device:
            if dtype == torch.float64:
                raise TypeError(f"dtype cannot be torch.float64, which the device {home} lacks")
            dtype = dtype or torch.float32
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
        check_dim("the limits", len(low) if law is None else law.chart.dim)
        self.lower, self.upper, self.dtype, self.device = (
            low.double(),
            high.double(),
            dtype,
            low.device,
        )
        self.home = home
        low, high = self.lower.detach(), self.upper.detach()
        if low.isnan().any() or high.isnan().any():
            raise ValueError(f"the limits must not be NaN, got {low.tolist()} and {high.tolist()}")
        self.box, self.law = Box(low.minimum(high), low.maximum(high)), law
        self.names = () if law is None else law.names
        self.chart = chart or (chart_of_limits(self.box) if law is None else law.chart)
        self.discrete = low.new_tensor(self.chart.discrete, dtype=torch.bool)
        self.empty = bool(((low == high) & ~self.discrete).any())
        self.measure = 0.0 if self.empty else (-1) ** int((low > high).sum()) * self.chart.volume
        if not (self.empty or 0 < abs(self.measure) < math.inf):
            raise ValueError("the volume between the limits is beyond the range of float64")
        first, last = self.box.lower.to(dtype), self.box.upper.to(dtype)
        self._interior = (
            first.nextafter(last).masked_fill(self.discrete, -math.inf),
            last.nextafter(first).masked_fill(self.discrete, math.inf),
        )
        if not self.empty and (self._interior[0] >= last).any():
            raise ValueError(f"no {dtype} number lies between the limits; shift the variable")

    @classmethod
    def of_law(cls, law: Law, dtype: torch.dtype | None = None) -> Domain:
        """The support of a distribution, weighted by its density."""
        lower, upper = law.limits
        return cls(lower, upper, dtype, law)

    @property
    def dim(self) -> int:
        """The number of the cube's axes."""
        return self.chart.dim

    @property
    def num_columns(self) -> int:
        """The number of coordinates in a point of the user's."""
        return self.chart.num_columns

    @property
    def axes(self) -> list[int | None]:
        """For each column, its axis of the cube. A fixed input has none, nor has a last share."""
        return self.chart.axes

    @property
    def independent(self) -> bool:
        """Whether the inputs are independent, so that each depends on its own axis alone."""
        return self.chart.separable

    @property
    def constant_limits(self) -> tuple[list[float], list[float]]:
        """The lower and the upper limits as given."""
        return self.lower.tolist(), self.upper.tolist()

    def describe(self, point: Tensor) -> str:
        """``d`` coordinates for a message, with their names if they have any."""
        if not self.names:
            return str(point.tolist())
        pairs = zip(self.names, point.tolist(), strict=True)
        return f"({', '.join(f'{name}={x}' for name, x in pairs)})"

    def joined(self, name: str, given: Mapping[str, Any]) -> Tensor:
        """``... x d`` points, from the argument called ``name``: a dict like the distribution."""
        columns = self._columns(name, given, {} if self.law is None else self.law.columns)
        if len({column.shape for column in columns if column.dim()}) > 1:
            raise ValueError(f"the entries of {name} must be numbers, or of one length")
        return torch.stack(torch.broadcast_tensors(*columns), -1)

    def _columns(self, name: str, given: Any, places: Columns) -> list[Tensor]:
        """The columns in a dict with the names of ``places``, which may leave out fixed inputs."""
        lower, upper = self.box.lower, self.box.upper
        fixed = {
            k: lower[j] for k, j in places.items() if isinstance(j, int) and lower[j] == upper[j]
        }
        keys = list(given) if isinstance(given, Mapping) else []
        if not places or {*keys, *fixed} != set(places):
            raise ValueError(f"{name} must have the prior's names, {list(places)}, got {keys}")
        columns: list[Tensor] = []
        for key, place in places.items():
            entry = given.get(key, fixed.get(key))
            if isinstance(place, Mapping):
                columns += self._columns(f"{name}[{key!r}]", entry, place)
                continue
            values = as_real_tensor(name, entry, self.device).double()
            columns += [values] if isinstance(place, int) else torch.atleast_1d(values).unbind(-1)
        return columns

    def from_unit(self, unit: Tensor) -> Tensor:
        """The integrand's points for ``n x k`` of the cube. Only discrete ones lie on a limit."""
        return self.chart.from_unit(unit).to(self.dtype).clamp(*self._interior)

    def to_unit(self, X: Tensor) -> Tensor:
        """The integrand's ``n x d`` points in the unit cube."""
        return self.chart.to_unit(X.double()).clamp(0, 1)

    def contains(self, X: Tensor, infinite: bool = False) -> Tensor:
        """Which of ``n x d`` points lie within the limits, to the precision of their dtype.

        An infinite limit counts as within them only if ``infinite``.
        """
        within = (self.box.lower.to(X.dtype) <= X) & (self.box.upper.to(X.dtype) >= X)
        if self.discrete.any():
            within |= self._on_values(X)
        return within.all(-1) if infinite else (within & X.isfinite()).all(-1)

    def supports(self, X: Tensor) -> Tensor:
        """Which of ``n x d`` points lie within the limits, and are values that the inputs take."""
        near = (self.chart.nearest(X.double()) - X).abs() <= SUM_TOLERANCE
        return self.contains(X) & self._on_values(X).where(self.discrete, near).all(-1)

    def _on_values(self, X: Tensor) -> Tensor:
        """Marks on the discrete coordinates that are values of their input, but for round-off."""
        dtype = self.dtype if X.dtype == torch.float64 else X.dtype
        return self.discrete & (self.chart.nearest(X.double()).to(dtype) == X.to(dtype))

    def snapped(self, X: Tensor) -> Tensor:
        """``n x d`` points in float64, with discrete coordinates as `from_unit` gives them."""
        return self.chart.nearest(X.double()).to(self.dtype).double().where(self.discrete, X)

    def weight(self, X: Tensor, logarithmic: bool = False) -> Tensor:
        """The factor on values at ``n x d`` points, beside `measure`, or its logarithm."""
        log_weight = self.chart.log_weight(self.to_unit(X))
        return log_weight if logarithmic else log_weight.exp()

    def signs(self, unit: Tensor) -> Tensor:
        """The ``n`` signs of the weight at ``n x k`` points of the cube."""
        return unit.new_ones(len(unit))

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
