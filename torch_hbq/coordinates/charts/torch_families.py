"""Reading a `torch.distributions` object: its chart, and the graph of its parameters."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch import distributions as td

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts.base import Chart, check_dim
from torch_hbq.coordinates.charts.limits import Interval
from torch_hbq.coordinates.charts.scores import Gaussian, InverseCDF, ScipyMarginals

__all__ = ["TWINS", "chart_of_torch", "has_moving_support", "in_float64", "tensors_of"]

# Torch has no inverse CDF for some of these, and for the rest one that loses the upper tail to the
# round-off of 1 - p. Each entry names the parameters, and makes SciPy's twin from them.
TWINS: dict[type, tuple[str, Callable[..., Any]]] = {
    td.Beta: ("concentration1 concentration0", stats.beta),
    td.Cauchy: ("loc scale", stats.cauchy),
    td.Chi2: ("df", stats.chi2),
    td.Exponential: ("rate", lambda rate: stats.expon(0, 1 / rate)),
    td.FisherSnedecor: ("df1 df2", lambda a, b: stats.betaprime(a / 2, b / 2, 0, b / a)),
    td.Gamma: ("concentration rate", lambda shape, rate: stats.gamma(shape, 0, 1 / rate)),
    td.Gumbel: ("loc scale", stats.gumbel_r),
    td.HalfCauchy: ("scale", lambda scale: stats.halfcauchy(0, scale)),
    td.HalfNormal: ("scale", lambda scale: stats.halfnorm(0, scale)),
    td.InverseGamma: ("concentration rate", lambda shape, rate: stats.invgamma(shape, 0, rate)),
    td.Laplace: ("loc scale", stats.laplace),
    td.LogNormal: ("loc scale", lambda loc, scale: stats.lognorm(scale, 0, np.exp(loc))),
    td.Pareto: ("alpha scale", lambda alpha, scale: stats.pareto(alpha, 0, scale)),
    td.StudentT: ("df loc scale", stats.t),
    td.Weibull: ("concentration scale", lambda shape, scale: stats.weibull_min(shape, 0, scale)),
}
NORMALS = (td.MultivariateNormal, td.LowRankMultivariateNormal)
HOLDERS = (td.Distribution, td.Transform)


def in_float64(value: Any, copies: dict[int, Any] | None = None) -> Any:
    """A copy of a distribution whose parameters are float64 copies, which keep their graph."""
    copies = {} if copies is None else copies  # a transform and its inverse refer to each other
    if isinstance(value, Tensor):
        return value.to(torch.float64, copy=True) if value.is_floating_point() else value
    if type(value) in (list, tuple):
        return type(value)(in_float64(item, copies) for item in value)
    if isinstance(value, weakref.ref):  # a transform's cache of its inverse
        return None
    if not isinstance(value, HOLDERS):
        return value
    if id(value) not in copies:
        fields = vars(copies.setdefault(id(value), object.__new__(type(value))))
        fields.update({name: in_float64(item, copies) for name, item in vars(value).items()})
        fields["_validate_args"] = False
    return copies[id(value)]


def tensors_of(distribution: td.Distribution) -> Iterator[Tensor]:
    """Every tensor that a distribution holds, at any depth."""
    waiting: list[Any] = [distribution]
    seen = set()
    while waiting:
        value = waiting.pop()
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, torch.nn.Module):
            yield from value.parameters()
        elif isinstance(value, (list, tuple, *HOLDERS)) and id(value) not in seen:
            seen.add(id(value))
            waiting.extend(vars(value).values() if isinstance(value, HOLDERS) else value)


def has_moving_support(distribution: td.Distribution) -> bool:
    """Whether the support of this kind of distribution may depend on its parameters."""
    support: Any = type(distribution).support
    return isinstance(support, property)


@torch.no_grad()
def chart_of_torch(distribution: Any) -> Chart:
    """The chart of a float64 distribution. A batch of ``k`` stands for ``k`` independent axes."""
    kind, name = type(distribution), type(distribution).__name__
    shape = distribution.batch_shape + distribution.event_shape
    if len(shape) > 1:
        raise ValueError(
            f"a draw from the distribution must be a number or a vector, but that of this {name} "
            f"has shape {tuple(shape)}"
        )
    check_dim("the distribution", shape.numel())

    def vector(parameter: str) -> Tensor:
        return getattr(distribution, parameter).detach().expand(shape).reshape(-1)

    if isinstance(distribution, NORMALS):
        return Gaussian(vector("loc"), distribution.scale_tril.detach())
    if kind is td.Normal:
        return Gaussian(vector("loc"), vector("scale").diag())
    if kind is td.Uniform:
        return Interval(Box(vector("low"), vector("high")), normalised=True)
    device = next((tensor.device for tensor in tensors_of(distribution)), None)
    if kind in TWINS:
        names, twin = TWINS[kind]
        return ScipyMarginals(twin(*(vector(each).cpu().numpy() for each in names.split())), device)
    try:
        like = torch.zeros(shape.numel(), dtype=torch.float64, device=device)
        return InverseCDF(distribution.icdf, like)
    except NotImplementedError as error:
        raise TypeError(
            f"{name} has no inverse CDF (icdf); if it is continuous, multiply its density into the "
            "integrand and use integrate, and if it is discrete, sum over its values"
        ) from error
