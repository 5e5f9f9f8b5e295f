"""What the model of any leaf answers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts import Chart
from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.event import Event
from torch_hbq.models.gp import LeafGP
from torch_hbq.support.sampling import Sampler

__all__ = ["Cut", "Figures", "LeafModel", "Marginals", "Probe", "Setting"]


@dataclass(frozen=True)
class Cut:
    """The plane ``x[axis] == position``, in the unit cube of the whole domain."""

    axis: int
    position: float


@dataclass(frozen=True, eq=False)
class Probe:
    """A point (``d``) whose value would remove ``gain`` of a leaf's doubt."""

    point: Tensor
    gain: float


class Figures(NamedTuple):
    """A leaf's integral as plain numbers, for the decisions of the tree.

    Attributes:
        mean: The estimate.
        variance: Its variance, as the model has it.
        floor: The part of that which is round-off.
    """

    mean: float
    variance: float
    floor: float


class Marginals(NamedTuple):
    """What a model knows of ``q`` points: each value is ``mean + gain * z``, for a Gaussian ``z``.

    Attributes:
        local: ``q x d`` coordinates, in which the model's kernel is defined.
        whitened: ``q x n`` whitened prior covariances of ``z`` with the model's data.
        mean: The means of the values, or of their logarithms if the data are logarithms.
        gain: Their derivatives in ``z``.
        log_size: The logarithms of the derivatives of the values themselves, in the leaf's units.
        variance: The variances of ``z``.
        nugget: The part of these that no two evaluations share.
        noise: The variances that noise would add.
    """

    local: Tensor
    whitened: Tensor
    mean: Tensor
    gain: Tensor
    log_size: Tensor
    variance: Tensor
    nugget: Tensor
    noise: Tensor


class LeafModel(ABC):
    """The model of the integrand in one box. It never changes; new data make a new one.

    Points lie in the unit cube of the whole domain. Integrals are over `box` there, in units of
    ``exp(log_scale)``. ``widening`` is always the factor that error checks put on its variances.

    Attributes:
        box: The box.
        data: The observations in it.
        sign: With ``log_scale``, what the values were divided by.
    """

    def __init__(self, box: Box, data: Observations) -> None:
        self.box, self.data = box, data
        self.sign, self.log_scale = data.values.sign, data.values.log_scale

    def __len__(self) -> int:
        return len(self.data)

    @cached_property
    def volume(self) -> float:
        """The box's share of the domain."""
        return float(self.box.volume)

    @property
    @abstractmethod
    def names(self) -> tuple[str, str]:
        """What tables call its kernel and its warp."""

    @property
    @abstractmethod
    def figures(self) -> Figures:
        """The integral over `box`."""

    @property
    @abstractmethod
    def round_off(self) -> float:
        """The part of the integral's variance that no model could remove."""

    @property
    @abstractmethod
    def rule_variance(self) -> float:
        """The part of that variance which comes from integrating the surrogate numerically."""

    @property
    def errs_with_values(self) -> bool:
        """Whether its errors are in proportion to the values, rather than alike throughout."""
        return True

    @property
    def doubt(self) -> float:
        """The variance that its own checks add to that of `figures`."""
        return 0.0

    @property
    def probes(self) -> tuple[Probe, ...]:
        """Points that would settle its `doubt`."""
        return ()

    @property
    def concern(self) -> str | None:
        """Why its estimate cannot be trusted yet, and what to do about it."""
        return None

    @property
    @abstractmethod
    def gp(self) -> LeafGP:
        """A copy of its GP, as a GPyTorch model."""

    @abstractmethod
    def expecting(self, X: Tensor) -> Self:
        """This model as if ``q x d`` pending points had returned what it predicts."""

    @abstractmethod
    def marginals(self, X: Tensor, widening: float) -> Marginals:
        """The posterior at ``q x d`` points, differentiable in them."""

    @abstractmethod
    def prior_covariance(self, first: Tensor, second: Tensor) -> Tensor:
        """That of ``z`` between ``... x p x d`` and ``... x q x d`` local coordinates."""

    @abstractmethod
    def covariance_with_integral(self, local: Tensor, whitened: Tensor) -> Tensor:
        """``q`` posterior covariances of ``z`` with the integral, before any widening."""

    def covariance_with_part(self, box: Box, local: Tensor, whitened: Tensor) -> Tensor:
        """`covariance_with_integral` for the integral over a part of `box`."""
        raise TypeError(f"a {type(self).__name__} cannot be integrated after conditioning")

    @property
    @abstractmethod
    def linear_variance(self) -> Tensor:
        """The part of the integral's variance that the covariances of ``z`` account for."""

    @abstractmethod
    def integral_over(self, corners: Tensor) -> Tensor:
        """The mean and variance of the integral between ``2 x d`` corners, with their gradient."""

    @abstractmethod
    def value_weights(self, box: Box, scaled: Tensor, shift_is_uniform: bool) -> Tensor:
        """The ``n x 2`` derivatives of `integral_over` a box in the values, or their logarithms.

        Args:
            box: The box.
            scaled: The two derivatives that they must give when the integrand is scaled.
            shift_is_uniform: Whether adding a constant to the integrand adds one to the values.
        """

    def normal_form(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Map ``q x d`` standard normal points into the box, for sampling from the surrogate.

        Returns:
            The ``q x d`` points, and the ``q`` logarithms of the surrogate's density in ``y`` over
            the standard normal one, up to a constant. A model that never sees logarithms need not
            implement it.
        """
        raise NotImplementedError

    def propose(self, count: int, sampler: Sampler) -> Tensor:
        """At most ``count x d`` points in the box, the most useful first.

        A family whose points come from the method's refinement need not implement it.
        """
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Setting:
    """What a family may know of a run before it starts.

    Attributes:
        chart: The map from the unit cube onto the limits or the distribution.
        logarithmic: Whether the values are logarithms.
        is_law: Whether the chart is that of a probability distribution.
        budget: The cap on evaluations.
        tolerance: The half-width of the 95% interval at which the run stops, for logarithms.
        start: ``k x d`` points of the cube near which the user expects the mass.
        event: The event whose probability is wanted in place of the integral, if any.
    """

    chart: Chart
    logarithmic: bool
    is_law: bool
    budget: int
    tolerance: float
    start: Tensor
    event: Event | None = None
