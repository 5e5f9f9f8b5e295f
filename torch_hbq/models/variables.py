"""The free parameters of a GPyTorch kernel or mean, as one vector with bounds."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel, PeriodicKernel, ScaleKernel
from gpytorch.priors import Prior
from torch import Tensor, nn

from torch_hbq.kernels import ProductKernel
from torch_hbq.models.modules import copied
from torch_hbq.models.priors import LOG_LENGTHSCALE_RANGE, Array

__all__ = ["Variables", "log_prior", "priors_on"]

# The logarithm of a positive parameter other than a lengthscale stays within these limits.
LOG_RANGE = (-40.0, 40.0)
# A constraint's transform reaches its bounds only at infinity, so a fit stays this far inside.
MARGIN = 1e-6
# The parameters of stock kernels that are a period (1) or a frequency (-1) along an axis.
WAVE_POWERS = {"raw_period_length": 1, "raw_mixture_means": -1}
LENGTH_POWERS = WAVE_POWERS | {"raw_mixture_scales": -1}


class _Block(NamedTuple):
    """One parameter's place in the vector, and its constraint if the vector holds logarithms."""

    name: str
    rows: slice
    constraint: Interval | None


class Variables:
    """The ``p`` numbers that a fit may choose in a module that takes ``d`` axes.

    A positive parameter appears as its logarithm, and any other as GPyTorch's raw value.

    Attributes:
        module: The module, on the CPU. It is never changed.
        given: Its own ``p`` values.
        lower: ``p`` lower bounds, from constraints and from the supports of priors.
        upper: ``p`` upper bounds.
        lengthscales: ``p x d`` weights. A lengthscale's row averages over its axes; others are 0.
        lengths: ``p x d`` weights like those, times the power of a length in any other parameter.
        waves: For each period or frequency, its row and that power.
        without_prior: The rows of the lengthscales that have no prior of their own.
    """

    def __init__(self, module: nn.Module, dim: int) -> None:
        self.module, self._blocks = module, list[_Block]()
        self.waves, self.without_prior = list[tuple[int, int]](), list[int]()
        table, seen = [np.empty((0, 3 + 2 * dim))], set()
        for prefix, owner, axes in _parts(module, "", list(range(dim))):
            for name, parameter in owner.named_parameters(recurse=False):
                if parameter.requires_grad and parameter not in seen:
                    seen.add(parameter)
                    table.append(self._add(prefix, owner, name, _weights(parameter, axes, dim)))
        bounded, self.lengthscales, self.lengths = np.hsplit(np.vstack(table), [3, 3 + dim])
        given, self.lower, self.upper = bounded.T
        self.given = self.clipped(given)

    def _add(self, prefix: str, owner: nn.Module, name: str, weights: Array) -> Array:
        """Give a parameter its rows, and return their values, bounds and weights side by side."""
        raw, first = getattr(owner, name), len(self)
        rows, priors = range(first, first + raw.numel()), priors_on(self.module, raw)
        constraint: Any = getattr(owner, f"{name}_constraint", None)
        # Without a constraint, our kernels' raw lengthscale is a logarithm already.
        ours = name == "raw_lengthscale" and isinstance(owner, ProductKernel) and constraint is None
        enforced = constraint is not None and constraint.enforced
        value = (raw.exp() if ours else constraint.transform(raw) if enforced else raw).detach()
        lower, upper = _limits(value, constraint, priors)
        positive = constraint is not None and bool((constraint.lower_bound >= 0).all())
        # A periodic kernel's lengthscale is measured on the circle, not along an axis.
        is_lengthscale = ours or (
            name == "raw_lengthscale" and positive and not isinstance(owner, PeriodicKernel)
        )
        if ours or positive:
            value, lower, upper = (each.clamp_min(0).log() for each in (value, lower, upper))
            inside, limits = (lower + MARGIN, upper - MARGIN), LOG_RANGE
            limits = LOG_LENGTHSCALE_RANGE if is_lengthscale else limits
            lower, upper = (torch.full_like(value, limit).clamp(*inside) for limit in limits)
        elif enforced:
            value = raw.detach()
            lower, upper = (
                constraint.inverse_transform(limit).nan_to_num(infinity, math.inf, -math.inf)
                for limit, infinity in ((lower, -math.inf), (upper, math.inf))
            )
        self._blocks.append(
            _Block(prefix + name, slice(first, rows.stop), constraint if positive else None)
        )
        if is_lengthscale and not priors:
            self.without_prior += rows
        if positive and name in WAVE_POWERS:
            self.waves += [(row, WAVE_POWERS[name]) for row in rows]
        columns = torch.stack([value, lower, upper], -1).reshape(-1, 3).numpy()
        power = positive * LENGTH_POWERS.get(name, 0)
        return np.hstack([columns, is_lengthscale * weights, power * weights])

    def __len__(self) -> int:
        return self._blocks[-1].rows.stop if self._blocks else 0

    @property
    def distinct(self) -> Array:
        """`given`, with equal lengthscales on the same axes moved apart, which no gradient does."""
        rows = np.column_stack([self.given, self.lengthscales])
        repeats = np.tril((rows[:, None] == rows).all(-1), -1).sum(1)
        return self.given - repeats * self.lengthscales.any(1)

    def clipped(self, vector: Array) -> Array:
        """A vector, brought within the bounds."""
        return vector.clip(self.lower, self.upper)

    def log_lengthscale(self, vector: Array) -> Array:
        """For each axis, the mean of the log lengthscales that apply to it, or 0."""
        applies = self.lengthscales > 0
        return vector @ applies / np.maximum(applies.sum(0), 1)

    def load(self, module: nn.Module, vector: Tensor) -> dict[nn.Parameter, Tensor]:
        """Write a vector into a copy of `module`. Returns the raw values, with their graph."""
        written = {}
        for name, rows, constraint in self._blocks:
            parameter = module.get_parameter(name)
            raw = vector[rows].view(parameter.shape)
            raw = raw if constraint is None else constraint.inverse_transform(raw.exp())
            written[parameter] = raw = raw.to(parameter.device)
            with torch.no_grad():
                parameter.copy_(raw)
        return written

    @torch.inference_mode(False)
    def build(self, vector: Array, device: torch.device) -> nn.Module:
        """A new module with these values."""
        module = copied(self.module, device)
        self.load(module, torch.from_numpy(vector))
        return module


def _parts(
    module: nn.Module, prefix: str, axes: list[int], active: bool = True
) -> Iterator[tuple[str, nn.Module, list[int]]]:
    """A module and those within it, each with its prefix and the axes that it sees."""
    if active and isinstance(module, Kernel) and module.active_dims is not None:
        axes = [axes[k] for k in module.active_dims.flatten().tolist() if k < len(axes)] or axes
    yield prefix, module, axes
    for name, child in module.named_children():
        # A ScaleKernel picks the active dimensions on behalf of its base kernel.
        yield from _parts(child, f"{prefix}{name}.", axes, not isinstance(module, ScaleKernel))


def _weights(parameter: Tensor, axes: list[int], dim: int) -> Array:
    """For each entry of a parameter, ``d`` weights that average over the axes that it serves."""
    weights = np.eye(dim)[axes]
    if parameter.shape[-1:] != (len(axes),):
        weights = weights.mean(0, keepdims=True)
    return np.tile(weights, (parameter.numel() // len(weights), 1))


def _priors(module: nn.Module) -> Iterator[tuple[Prior, Tensor]]:
    """Each prior in a module, with the value that it applies to."""
    if isinstance(module, Module):
        for _, owner, prior, closure, _ in module.named_priors():
            yield prior, closure(owner)


@torch.inference_mode(False)
@torch.enable_grad()
def priors_on(module: nn.Module, parameter: Tensor) -> list[tuple[Prior, Tensor]]:
    """Those of a module's priors whose values depend on one of its free parameters."""
    return [
        (prior, value.detach())
        for prior, value in _priors(module)
        if value.requires_grad
        and torch.autograd.grad(value.sum(), parameter, allow_unused=True)[0] is not None
    ]


def log_prior(module: nn.Module) -> Tensor | float:
    """The sum of a module's log priors, as GPyTorch's marginal likelihood adds them."""
    total: Tensor | float = 0.0
    for prior, value in _priors(module):
        try:
            total = total + prior.log_prob(value).sum()
        except ValueError:  # the value lies outside the prior's support
            return -math.inf
    return total


def _limits(
    value: Tensor, constraint: Interval | None, priors: list[tuple[Prior, Tensor]]
) -> tuple[Tensor, Tensor]:
    """The lowest and the highest values that a constraint and the supports of priors allow."""
    lower, upper = torch.full_like(value, -math.inf), torch.full_like(value, math.inf)
    direct = [prior for prior, own in priors if torch.equal(own.flatten(), value.flatten())]
    for bounded in (constraint, *map(_support, direct)):
        lower = lower.clamp_min(getattr(bounded, "lower_bound", -math.inf))
        upper = upper.clamp_max(getattr(bounded, "upper_bound", math.inf))
    return lower, upper


def _support(prior: Prior) -> object:
    try:
        return prior.support
    except NotImplementedError:
        return None
