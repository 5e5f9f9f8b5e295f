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
from torch_hbq.coordinates.charts.base import Chart, Product, check_dim
from torch_hbq.coordinates.charts.dependent import Simplex
from torch_hbq.coordinates.charts.derived import mixture_of
from torch_hbq.coordinates.charts.discrete import (
    chart_of_integers,
    chart_of_values,
)
from torch_hbq.coordinates.charts.law import Factor
from torch_hbq.coordinates.charts.limits import Interval
from torch_hbq.coordinates.charts.scores import Gaussian, InverseCDF, ScipyMarginals
from torch_hbq.support.autodiff import check_unbatched, is_tracked, untracked
from torch_hbq.support.devices import algebra_device

__all__ = ["DISCRETE_TWINS", "TWINS", "factor_of_torch"]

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
DISCRETE_TWINS: dict[type, tuple[str, Callable[..., Any]]] = {
    td.Bernoulli: ("probs", stats.bernoulli),
    td.Binomial: ("total_count probs", stats.binom),
    td.Geometric: ("probs", lambda p: stats.geom(p, -1)),
    td.NegativeBinomial: ("total_count probs", lambda count, p: stats.nbinom(count, 1 - p)),
    td.Poisson: ("rate", stats.poisson),
}
NORMALS = (td.MultivariateNormal, td.LowRankMultivariateNormal)
HOLDERS = (td.Distribution, td.Transform)


def factor_of_torch(item: td.Distribution) -> Factor:
    """The factor for a distribution, which later changes to its parameters do not reach."""
    while isinstance(item, td.Independent):
        item = item.base_dist
    devices = (each.device for each in tensors_of(item))
    home = next((each for each in devices if algebra_device(each) != each), None)
    item, family = in_float64(item), type(item).__name__
    chart = chart_of_torch(item)
    if not any(map(is_tracked, tensors_of(item))):
        return Factor(family, chart, home=home)
    if has_moving_support(item) and not (isinstance(item, td.Uniform) or all(chart.discrete)):
        raise ValueError(
            f"there is no gradient in the parameters of a {family}, whose support may move with "
            "them; detach them, or transform a fixed distribution's points in the integrand"
        )
    return Factor(family, chart, item, home=home)


def in_float64(value: Any, copies: dict[int, Any] | None = None) -> Any:
    """A copy of a distribution whose parameters are float64 copies, which keep their graph."""
    copies = {} if copies is None else copies  # a transform and its inverse refer to each other
    if isinstance(value, Tensor):
        check_unbatched("the parameters of a distribution", value)
        value = value.to(algebra_device(value.device))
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
    if isinstance(distribution, td.MixtureSameFamily):
        return has_moving_support(distribution.component_distribution)
    support: Any = type(distribution).support
    return isinstance(support, property)


@untracked()
def chart_of_torch(distribution: Any) -> Chart:
    """The chart of a float64 distribution. A batch of ``k`` stands for ``k`` independent axes."""
    kind, name = type(distribution), type(distribution).__name__
    shape = distribution.batch_shape + distribution.event_shape
    if len(shape) > 1:
        raise ValueError(
            f"a draw from the distribution must be a number or a vector, but that of this {name} "
            f"has shape {tuple(shape)}"
        )
    check_dim("the distribution", shape.numel() - (kind is td.Dirichlet))

    def vector(parameter: str) -> Tensor:
        return getattr(distribution, parameter).detach().expand(shape).reshape(-1)

    if isinstance(distribution, NORMALS):
        return Gaussian(vector("loc"), distribution.scale_tril.detach())
    if kind is td.Normal:
        return Gaussian(vector("loc"), vector("scale").diag())
    if kind is td.Uniform:
        return Interval(Box(vector("low"), vector("high")), normalised=True)
    device = next((tensor.device for tensor in tensors_of(distribution)), None)
    if kind is td.Dirichlet:
        return Simplex(vector("concentration"))
    if kind is td.Categorical:
        rows = np.atleast_2d(distribution.probs.detach().cpu().numpy())
        return Product([chart_of_values(np.arange(len(row)), row, device) for row in rows])
    if kind is td.MixtureSameFamily:
        return _chart_of_mixture(distribution)
    for twins, make in ((TWINS, ScipyMarginals), (DISCRETE_TWINS, chart_of_integers)):
        if kind in twins:
            names, twin = twins[kind]
            return make(twin(*(vector(each).cpu().numpy() for each in names.split())), device)
    try:
        like = torch.zeros(shape.numel(), dtype=torch.float64, device=device)
        return InverseCDF(distribution.icdf, like)
    except NotImplementedError as error:
        raise TypeError(
            f"{name} has no inverse CDF (icdf); if it is continuous, multiply its density into the "
            "integrand and use integrate, and if it is discrete, list its values in "
            "scipy.stats.rv_discrete"
        ) from error


def _chart_of_mixture(mixture: td.MixtureSameFamily) -> Chart:
    if mixture.batch_shape or mixture.event_shape:
        raise ValueError(
            "a mixture must be of one variable; list several mixtures one by one, and for "
            "components of several variables, let a Categorical input choose in the function"
        )
    weights = mixture.mixture_distribution.probs.detach()
    return mixture_of([chart_of_torch(mixture.component_distribution)], weights)
