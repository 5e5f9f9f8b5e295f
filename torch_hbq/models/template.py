"""A user's GPyTorch kernel or mean, of which each fit gets a copy with values of its own."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from gpytorch import kernels as stock
from gpytorch.kernels import Kernel
from torch import nn

from torch_hbq.kernels import PerAxis, ProductKernel
from torch_hbq.kernels.ordering import smoothness
from torch_hbq.models.modules import copied, gram, probe_points, variances
from torch_hbq.models.priors import Array
from torch_hbq.models.variables import Variables, priors_on

__all__ = [
    "KernelTemplate",
    "Parameters",
    "Template",
    "check_modules",
    "is_plain",
    "is_restricted",
    "kernel_name",
    "scale_kernels",
]

CPU = torch.device("cpu")


class Template:
    """A private copy of a kernel or a mean, as it was given.

    Attributes:
        source: The user's object. It is never changed or called.
    """

    def __init__(self, source: nn.Module) -> None:
        self.source, self._module = source, copied(source, CPU)
        self._variables: dict[int, Variables] = {}

    @torch.inference_mode(False)
    def variables(self, dim: int) -> Variables:
        """Its free parameters on ``dim`` axes.

        Raises:
            ValueError: If it cannot be evaluated there.
        """
        if dim not in self._variables:
            _check(self._module, dim)
            self._variables[dim] = Variables(self._on_axes(dim), dim)
        return self._variables[dim]

    def _on_axes(self, dim: int) -> nn.Module:
        return self._module


class KernelTemplate(Template):
    """A kernel that only GPyTorch's engine can fit. It stands for all axes of a `Hypothesis`.

    Args:
        source: The kernel.
        lengthscale_per_axis: Whether to give a `ProductKernel` a lengthscale for each axis. Any
            other kernel keeps the shape of its parameters.
    """

    _module: Kernel

    def __init__(self, source: Kernel, lengthscale_per_axis: bool) -> None:
        super().__init__(source)
        self.name, self._per_axis = kernel_name(source), lengthscale_per_axis
        self.polynomial = isinstance(source, ProductKernel) and source.polynomial
        if isinstance(self._module, PerAxis) and not all(map(is_plain, self._module.kernels)):
            # PerAxis hides its factors' parameters, and has no use for their lengthscales.
            self._module.factors = nn.ModuleList(dict.fromkeys(self._module.kernels))
            for factor in self._module.kernels:
                factor.raw_lengthscale.requires_grad_(False)

    def _on_axes(self, dim: int) -> nn.Module:
        kernel = self._module
        if isinstance(kernel, ProductKernel) and kernel.raw_lengthscale.requires_grad:
            axes = dim if kernel.active_dims is None else len(kernel.active_dims)
            if self._per_axis and kernel.ard_num_dims is None:
                return kernel.with_lengthscale(kernel.lengthscale.expand(1, axes))
        return kernel

    @cached_property
    def smoothness(self) -> tuple[float, float, str]:
        """Its place in the order from rough to smooth."""
        with _own_random_state():
            return smoothness(self._module)

    @property
    def analytic(self) -> bool:
        """As for a `ProductKernel`."""
        return getattr(self._module, "analytic", self.smoothness[0] == math.inf)

    @cached_property
    def entire(self) -> bool:
        """As for a `ProductKernel`."""
        wrappers = (stock.ScaleKernel, stock.AdditiveKernel, stock.ProductKernel)
        return all(
            getattr(part, "entire", type(part) in (stock.RBFKernel, *wrappers))
            for part in self._module.modules()
            if isinstance(part, Kernel)
        )

    @cached_property
    def sets_scale(self) -> bool:
        """Whether its output scales have a prior or a constraint, or are frozen.

        They alone then set the GP's prior variance. Otherwise the fit finds the most likely common
        factor in closed form, which is far more reliable than a search.
        """
        return any(is_restricted(self._module, part) for part in scale_kernels(self._module))

    def num_parameters(self, dim: int) -> int:
        """Its free parameters, and the GP's output scale unless that is one of them."""
        return len(self.variables(dim)) + (not scale_kernels(self._module))


class Parameters(NamedTuple):
    """Values of a template's `Variables`, less the log lengthscales of their `Hypothesis`.

    So a strategy that changes a hypothesis's lengthscales changes all of its kernel's alike.
    """

    template: Template
    offsets: tuple[float, ...]

    @classmethod
    def split(cls, template: Template, vector: Array, dim: int) -> tuple[Parameters, Array]:
        """The parameters and the ``d`` log lengthscales that make up a vector."""
        variables = template.variables(dim)
        log_lengthscale = variables.log_lengthscale(vector)
        offsets = vector - variables.lengthscales @ log_lengthscale
        return cls(template, tuple(offsets.tolist())), log_lengthscale

    @classmethod
    def of(cls, template: Template, known: Parameters | None, dim: int) -> Parameters:
        """The known parameters if they are this template's, and else where a search starts."""
        if known is not None and known.template.source is template.source:
            return known
        return cls.split(template, template.variables(dim).distinct, dim)[0]

    def vector(self, log_lengthscale: Array) -> Array:
        """Undo `split`, within the bounds."""
        variables = self.template.variables(len(log_lengthscale))
        return variables.clipped(self.offsets + variables.lengthscales @ log_lengthscale)

    def stretched(self, log_stretch: Array) -> Parameters:
        """The same periods and frequencies, for axes that are stretched by ``d`` log factors."""
        lengths = self.template.variables(len(log_stretch)).lengths
        return self._replace(offsets=tuple((self.offsets + lengths @ log_stretch).tolist()))

    def build(self, log_lengthscale: Array, device: torch.device) -> nn.Module:
        """A new module with these values."""
        variables = self.template.variables(len(log_lengthscale))
        return variables.build(self.vector(np.asarray(log_lengthscale)), device)


def is_plain(kernel: Kernel) -> bool:
    """Whether the fast engine can fit a kernel: a product with free lengthscales, and no more."""
    return (
        isinstance(kernel, ProductKernel)
        and kernel.active_dims is None
        and kernel.raw_lengthscale.requires_grad
        and len(kernel._parameters) == 1
        and not (kernel._modules or kernel._priors)  # a constraint is a module too
        and (not isinstance(kernel, PerAxis) or all(map(is_plain, kernel.kernels)))
    )


def scale_kernels(kernel: Kernel) -> list[stock.ScaleKernel]:
    """The parts whose output scales, multiplied by one factor, multiply the kernel; or none."""
    if type(kernel) is stock.ScaleKernel:
        return [kernel]
    if type(kernel) is stock.AdditiveKernel:
        terms = [scale_kernels(term) for term in kernel.kernels]
        return list(dict.fromkeys(part for term in terms for part in term)) if all(terms) else []
    if type(kernel) is stock.ProductKernel and len(set(kernel.kernels)) == len(kernel.kernels):
        return next(filter(None, map(scale_kernels, kernel.kernels)), [])
    return []


def is_restricted(kernel: Kernel, part: stock.ScaleKernel) -> bool:
    """Whether the output scale of a part of a kernel is frozen, or has a prior or a constraint."""
    raw, constraint = part.raw_outputscale, part.raw_outputscale_constraint
    bounded = bool(constraint.lower_bound != 0 or constraint.upper_bound != math.inf)
    return bounded or not raw.requires_grad or bool(priors_on(kernel, raw))


def kernel_name(kernel: Kernel) -> str:
    """A short label for tables and plots, such as ``Scale(RBF + Periodic)``."""
    if isinstance(name := getattr(kernel, "name", None), str):
        return name
    if type(kernel) is stock.ScaleKernel:
        return f"Scale({kernel_name(kernel.base_kernel)})"
    if type(kernel) is stock.AdditiveKernel:
        return " + ".join(map(kernel_name, kernel.kernels))
    if type(kernel) is stock.ProductKernel:
        names = map(kernel_name, kernel.kernels)
        return " * ".join(f"({name})" if " + " in name else name for name in names)
    name = type(kernel).__name__
    return f"{name}({kernel.nu:g})" if type(kernel) is stock.MaternKernel else name


@contextmanager
def _own_random_state() -> Iterator[None]:
    """For the first calls of a kernel on the CPU, in which some draw random features."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(0)
        yield


def check_modules(kernels: Sequence[Kernel], mean: nn.Module | None, dim: int) -> None:
    """Raise a ValueError unless all kernels and any mean suit one GP on ``dim`` axes."""
    for module in [*kernels, *([] if mean is None else [mean])]:
        _check(module if is_plain(module) else copied(module, CPU), dim)


@torch.no_grad()
def _check(module: nn.Module, dim: int) -> None:
    is_kernel, X = isinstance(module, Kernel), probe_points(dim, CPU)
    label = f"kernel {kernel_name(module)}" if is_kernel else f"mean {type(module).__name__}"
    if shape := tuple(getattr(module, "batch_shape", ())):
        raise ValueError(f"the {label} must not be a batch, but has the batch shape {shape}")
    if is_kernel and module.active_dims is None and module.ard_num_dims not in (None, dim):
        raise ValueError(f"the {label} has {module.ard_num_dims} axes, but the limits have {dim}")
    if is_plain(module):
        return
    try:
        with _own_random_state():
            values = gram(module, X, X[1:]) if is_kernel else module(X)
        if is_kernel:
            variances(module, X)
    except (AssertionError, IndexError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"the {label} cannot take points with {dim} axes: {error}") from error
    expected = (len(X), len(X) - 1) if is_kernel else (len(X),)
    if values.shape != expected:
        raise ValueError(
            f"the {label} must suit a single GP with one output, but on points with {dim} axes "
            f"it gives the shape {tuple(values.shape)} in place of {expected}"
        )
    if not values.isfinite().all():
        raise ValueError(f"the {label} is not finite on the unit cube")
