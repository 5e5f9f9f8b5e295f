"""What every kernel shares: products over axes, and integrals over boxes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Sequence
from copy import deepcopy
from functools import reduce
from typing import Any, ClassVar, Self

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor, nn

from torch_hbq.coordinates.box import Box
from torch_hbq.support.validation import check_instance

__all__ = ["ProductKernel"]

# Up to this many entries, all axes at once cost less than the calls for one axis after another.
SMALL_GRAM = 2**15


class ProductKernel(Kernel, ABC):
    """A product over the axes of one-dimensional kernels whose integrals have closed forms.

    A stationary kernel is shorter to write as an `IntegrableKernel`.

    The parameter ``raw_lengthscale`` is the logarithm of the lengthscale, unless a constraint
    brings its own transform. It starts at 0 or at the constraint's initial value, in float64 and
    on the CPU, whatever the default dtype and device are. Results are on the device of the inputs,
    and the kernel's batch shape broadcasts against theirs.

    Attributes:
        analytic: Whether its sample paths are analytic, so that Gauss nodes suit it.
        entire: Whether they are so smooth that no singularity, even nearby, resembles them.
        polynomial: Whether their series ends so abruptly that they are in effect polynomials.

    Args:
        ard_num_dims: The number of axes, to give each its own lengthscale. By default they
            share one.
        batch_shape: The shape of a batch of independent lengthscales.
        lengthscale_prior: A GPyTorch prior on the lengthscales.
        lengthscale_constraint: A GPyTorch constraint on them.
    """

    has_lengthscale = True
    analytic: ClassVar[bool] = False
    entire: bool = False
    polynomial: bool = False

    def __init__(
        self,
        *,
        ard_num_dims: int | None = None,
        batch_shape: Sequence[int] | None = None,
        lengthscale_prior: Prior | None = None,
        lengthscale_constraint: Interval | None = None,
    ) -> None:
        # GPyTorch's own parameter and constraint would follow the default dtype and device.
        # It builds a constraint even without a lengthscale, unless given something other than None.
        self.has_lengthscale = False
        super().__init__(
            ard_num_dims=ard_num_dims,
            batch_shape=torch.Size(batch_shape or ()),
            lengthscale_constraint=False,
        )
        self.has_lengthscale = True
        shape = (*self._batch_shape, 1, ard_num_dims or 1)
        self.raw_lengthscale = nn.Parameter(torch.zeros(shape, dtype=torch.float64, device="cpu"))
        if lengthscale_constraint is not None:
            check_instance("lengthscale_constraint", lengthscale_constraint, Interval)
            self.register_constraint("raw_lengthscale", lengthscale_constraint)
        if lengthscale_prior is not None:
            check_instance("lengthscale_prior", lengthscale_prior, Prior)
            getter, setter = self._lengthscale_param, self._lengthscale_closure
            self.register_prior("lengthscale_prior", lengthscale_prior, getter, setter)

    @abstractmethod
    def factor(self, x1: Tensor, x2: Tensor, lengthscale: Tensor) -> Tensor:
        """The kernel on one axis.

        Args:
            x1: ``... x n1 x 1`` coordinates.
            x2: ``... x n2 x 1`` coordinates.
            lengthscale: ``... x 1 x 1`` lengthscales.

        Returns:
            ``... x n1 x n2`` covariances.
        """

    @abstractmethod
    def factor_integral(self, x: Tensor, faces: Tensor, lengthscale: Tensor) -> Tensor:
        """``... x n x 1`` integrals of `factor` between ``... x 1 x 2`` limits."""

    @abstractmethod
    def factor_double_integral(self, faces1: Tensor, faces2: Tensor, lengthscale: Tensor) -> Tensor:
        """``... x 1 x 1`` integrals of `factor` between two pairs of ``... x 1 x 2`` limits."""

    def factor_with_slope(self, x: Tensor, lengthscale: Tensor) -> tuple[Tensor, Tensor]:
        """`factor` of ``x`` with itself, and ``d log factor / d log lengthscale``."""
        pair = torch.func.jvp(lambda each: self.factor(x, x, each), (lengthscale,), (lengthscale,))
        value, change = pair[0], pair[1]
        return value, (change / value).nan_to_num(0.0, 0.0, 0.0)

    def variance(self, x: Tensor) -> Tensor:
        """``... x n`` prior variances at ``... x n x d`` points."""
        variances = self.factor_variance(self._columns(x), self._axis_lengthscales(x, x))
        return _product(variances.squeeze(-1), -2)

    def factor_variance(self, x: Tensor, lengthscale: Tensor) -> Tensor:
        """``... x n x 1`` values of `factor` between each coordinate and itself."""
        points = x.unsqueeze(-1)
        return self.factor(points, points, lengthscale.unsqueeze(-1)).squeeze(-1)

    @property
    def name(self) -> str:
        """A short label for tables and plots."""
        return type(self).__name__

    @property
    def lengthscale(self) -> Tensor:
        """``... x 1 x d`` lengthscales, or ``... x 1 x 1`` if the axes share one."""
        raw, constraint = self.raw_lengthscale, self._constraint
        return raw.exp() if constraint is None else constraint.transform(raw)

    @lengthscale.setter
    def lengthscale(self, value: Tensor | float | Sequence[float]) -> None:
        self._set_lengthscale(value)

    def _set_lengthscale(self, value: Tensor | float | Sequence[float]) -> None:
        raw = self.raw_lengthscale
        with torch.no_grad():
            value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
            if value.numel() == raw.numel():
                value = value.reshape(raw.shape)
            raw.copy_(self._to_raw(value))

    @property
    def _constraint(self) -> Interval | None:
        return self._constraints.get("raw_lengthscale_constraint")

    def _to_raw(self, lengthscale: Tensor) -> Tensor:
        constraint = self._constraint
        if constraint is None:
            return lengthscale.log()
        if not constraint.check(lengthscale):
            raise ValueError(f"The lengthscale {lengthscale.tolist()} is outside {constraint}.")
        return constraint.inverse_transform(lengthscale).clone()

    def with_lengthscale(self, lengthscale: Tensor) -> Self:
        """Make an independent kernel of the same kind with another lengthscale.

        Args:
            lengthscale: ``d`` positive values, or one for all axes, or ``... x 1 x d`` for a
                batch. The new kernel holds them as a parameter of its own, on their device, so
                gradients do not flow back to this tensor.

        Returns:
            The new kernel, with the same prior and constraint. This one is unchanged.
        """
        raw = torch.atleast_2d(self._to_raw(lengthscale.detach().double()))
        if raw.shape[-2] != 1:
            raise ValueError(
                f"lengthscale must have shape (d,) or (..., 1, d), got {tuple(lengthscale.shape)}."
            )
        # A subclass's constructor is unknown and deepcopy is slow, so copy the attributes.
        kernel = object.__new__(type(self))
        state = kernel.__dict__
        for key, value in self.__dict__.items():
            state[key] = value.copy() if isinstance(value, (dict, list, set)) else value
        state["ard_num_dims"] = raw.shape[-1] if raw.shape[-1] > 1 else None
        state["_batch_shape"] = raw.shape[:-2]
        # GPyTorch's loading hook is bound to the original, and would keep it alive.
        state["_load_state_dict_pre_hooks"] = OrderedDict()
        kernel._register_load_state_dict_pre_hook(kernel._load_state_hook_ignore_shapes)
        kernel._parameters["raw_lengthscale"] = nn.Parameter(raw)
        # GPyTorch gives every kernel one buffer. Anything more belongs to a subclass.
        if len(self._parameters) > 1 or len(self._buffers) > 1 or self._modules:
            return deepcopy(kernel).to(raw.device)
        return kernel

    def along(self, axis: int) -> ProductKernel:
        """The kernel that applies on ``axis``: this one, unless the axes differ."""
        return self

    def forward(
        self,
        x1: Tensor,
        x2: Tensor,
        diag: bool = False,
        last_dim_is_batch: bool = False,
        **params: Any,
    ) -> Tensor:
        """Evaluate the kernel for GPyTorch.

        Args:
            x1: ``... x n1 x d`` points.
            x2: ``... x n2 x d`` points.
            diag: Pair the points row by row, instead of each with each.
            last_dim_is_batch: Keep the factors of the axes apart, in a last batch dimension.
            **params: What GPyTorch passes on to every kernel of a model. Unused.

        Returns:
            ``... x n1 x n2`` covariances, or ``... x n1`` with ``diag``.
        """
        if not diag:
            return self.axis_factors(x1, x2) if last_dim_is_batch else self.gram(x1, x2)
        lengthscale = self._axis_lengthscales(x1, x2).unsqueeze(-4)
        first, second = (self._columns(x.unsqueeze(-2)) for x in (x1, x2))
        factors = self.factor(first, second, lengthscale).squeeze((-2, -1)).mT
        return factors if last_dim_is_batch else _product(factors, -2)

    def axis_factors(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Evaluate the one-dimensional factors whose product is `gram`.

        Args:
            x1: ``... x n1 x d`` points.
            x2: ``... x n2 x d`` points.

        Returns:
            ``... x d x n1 x n2`` factors.
        """
        first = self._columns(x1)
        second = first if x2 is x1 else self._columns(x2)
        return self.factor(first, second, self._axis_lengthscales(x1, x2))

    def gram(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Evaluate the kernel as a dense tensor, one axis at a time.

        Args:
            x1: ``... x n1 x d`` points.
            x2: ``... x n2 x d`` points.

        Returns:
            ``... x n1 x n2`` covariances.
        """
        if x1.numel() * x2.shape[-2] <= SMALL_GRAM:
            return _product(self.axis_factors(x1, x2), -3)
        axes = zip(
            self._columns(x1).unbind(-3),
            self._columns(x2).unbind(-3),
            self._axis_lengthscales(x1, x2).unbind(-3),
            strict=True,
        )
        return reduce(torch.mul, (self.along(j).factor(*axis) for j, axis in enumerate(axes)))

    def mean_embedding(self, x: Tensor, box: Box) -> Tensor:
        """Integrate ``k(x, .)`` over ``box``.

        Args:
            x: ``... x n x d`` points, inside the box or not.
            box: A box with ``... x d`` corners.

        Returns:
            ``... x n`` integrals.
        """
        lengthscale = self._axis_lengthscales(x, box.lower)
        integrals = self.factor_integral(self._columns(x), self._faces(box), lengthscale)
        return _product(integrals.squeeze(-1), -2)

    def box_covariance(self, box_a: Box, box_b: Box) -> Tensor:
        """Integrate ``k(x, y)`` over ``x`` in one box and ``y`` in another.

        The boxes may be equal, adjacent, disjoint or overlapping. The error is round-off
        relative to the same integral over the smallest box that holds both.

        Args:
            box_a: A box with ``... x d`` corners.
            box_b: Another, whose batch shape broadcasts against the first's.

        Returns:
            ``...`` integrals.
        """
        lengthscale = self._axis_lengthscales(box_a.lower, box_b.lower)
        integrals = self.factor_double_integral(self._faces(box_a), self._faces(box_b), lengthscale)
        return _product(integrals.squeeze((-2, -1)), -1)

    # The helpers below put the axes in dimension -3, which is where `PerAxis` looks for them.

    def _axis_lengthscales(self, x1: Tensor, x2: Tensor) -> Tensor:
        """``... x d x 1 x 1`` lengthscales for two sets of ``... x d`` coordinates."""
        lengthscale, dim = self.lengthscale.to(x1.device), x1.shape[-1]
        if x2.shape[-1] != dim:
            raise ValueError(f"The inputs differ in their numbers of axes: {dim}, {x2.shape[-1]}.")
        if self.ard_num_dims not in (None, dim):
            raise ValueError(f"The kernel has {self.ard_num_dims} axes, but its input has {dim}.")
        return lengthscale.mT.unsqueeze(-1).expand(*lengthscale.shape[:-2], dim, 1, 1)

    def _columns(self, x: Tensor) -> Tensor:
        """Rearrange ``... x n x d`` points as ``... x d x n x 1``, in the kernel's precision."""
        columns = x.mT.unsqueeze(-1).to(self.raw_lengthscale.dtype)
        return columns.clone(memory_format=torch.contiguous_format)

    def _faces(self, box: Box) -> Tensor:
        """``... x d x 1 x 2`` lower and upper limits, in the kernel's precision."""
        limits = torch.stack(torch.broadcast_tensors(box.lower, box.upper), dim=-1)
        return limits.to(self.raw_lengthscale.dtype).unsqueeze(-2)


def _product(factors: Tensor, dim: int) -> Tensor:
    """Multiply along ``dim``. The gradient of `torch.prod` would wait for the device."""
    return reduce(torch.mul, factors.unbind(dim))
