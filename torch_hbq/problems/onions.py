"""Three growth curves for the dry weight of onions, as models to compare.

The data are the weights of bulbs and tops at 15 times, from D. A. Ratkowsky, *Nonlinear Regression
Modeling* (1983). NIST's Statistical Reference Datasets publish them under the name Rat43.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from scipy import stats
from torch import Tensor
from torch.distributions import Normal
from torch.nn.functional import softplus

__all__ = ["CURVES", "GrowthCurve"]

# fmt: off
WEIGHTS = (
    16.08, 33.83, 65.80, 97.20, 191.55, 326.20, 386.87, 520.53,
    590.03, 651.92, 724.93, 699.56, 689.96, 637.56, 717.41,
)
# fmt: on
SHARED_PRIOR = {
    "plateau": stats.loguniform(100, 10_000),
    "turning time": stats.norm(8, 8),
    "rate": stats.loguniform(0.01, 10),
    "sigma": stats.loguniform(1, 1000),
}

Parameters = Mapping[str, Tensor]


@dataclass(frozen=True, eq=False)
class GrowthCurve:
    """A curve that rises to a plateau, observed with normal errors of unknown size.

    Attributes:
        name: Its name.
        prior: The priors of its parameters, by name.
        log_share: The logarithm of the share of the plateau that it has reached, given how far it
            is past its turning time, in units of one over its rate, and the parameters.
    """

    name: str
    prior: Mapping[str, Any]
    log_share: Callable[[Tensor, Parameters], Tensor]

    def log_likelihood(self, parameters: Parameters) -> Tensor:
        """``n`` log-likelihoods, for ``n`` values of each parameter."""
        columns = {name: values.unsqueeze(-1) for name, values in parameters.items()}
        weights = columns["sigma"].new_tensor(WEIGHTS)
        times = torch.ones_like(weights).cumsum(0)
        progress = columns["rate"] * (times - columns["turning time"])
        curve = columns["plateau"] * self.log_share(progress, columns).exp()
        return Normal(curve, columns["sigma"]).log_prob(weights).sum(-1)


def _richards(progress: Tensor, parameters: Parameters) -> Tensor:
    """A shape of 1 gives the logistic curve, and one near 0 that of Gompertz."""
    shape = parameters["shape"]
    return -softplus(shape.log() - progress, threshold=40) / shape


CURVES = (
    GrowthCurve("logistic", SHARED_PRIOR, lambda progress, _: -softplus(-progress, threshold=40)),
    GrowthCurve("Gompertz", SHARED_PRIOR, lambda progress, _: -(-progress).exp()),
    GrowthCurve("Richards", {**SHARED_PRIOR, "shape": stats.loguniform(0.1, 10)}, _richards),
)
