"""The integral of a polynomial GP under independent laws.

Without a warp it has a closed form. The exponential of a GP is close to a product over the axes, so
each axis's law is tilted by its factor. What is left is nearly constant, and is averaged by
quasi-Monte Carlo. The integral is then linear in the GP's mean under the tilted laws.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hbq.coordinates.marginals import AxisRules
from torch_hbq.models.polynomial.gp import LARGEST_LOG, Latent, PolynomialGP
from torch_hbq.models.polynomial.kernel import excess
from torch_hbq.support.devices import cumsum
from torch_hbq.support.sampling import Sampler

__all__ = ["PolynomialIntegral", "integral_of", "trusted"]

# The tilts of the axes depend on each other, and are updated this many times.
SWEEPS = 3
# The average has this many replicates. They grow until its error is this share of the GP's own.
REPLICATES, FIRST_SIZE, NEGLIGIBLE = 4, 256, 0.3
# A logarithm is trusted beyond the data for as long as its standard deviation is below this.
TRUSTED_STD = 0.5
# Products over this many entries at a time stay in the cache.
CHUNK_ENTRIES = 2**16


class PolynomialIntegral(NamedTuple):
    """An integral, in the units of the values.

    Attributes:
        mean: The estimate.
        slope: Its derivative in the GP's mean under the tilted laws.
        point: ``d x 1 x m`` features that stand for that mean.
        latent: Its posterior.
        tilted: ``m x d`` probabilities of the rules' nodes under the tilted laws.
        rule_variance: The squared error of the average.
    """

    mean: Tensor
    slope: Tensor
    point: Tensor
    latent: Latent
    tilted: Tensor
    rule_variance: float = 0.0

    def variance(self, gp: PolynomialGP) -> Tensor:
        """That of the linearised integral."""
        (variance,) = self.latent.variance + gp.centring_variance(self.latent)
        return self.slope.square() * gp.outputscale * variance


def integral_of(gp: PolynomialGP, rules: AxisRules, most_nodes: int) -> PolynomialIntegral:
    """The integral under some rules, differentiable in them. An average has ``most_nodes``."""
    features, masses = gp.basis(rules.variables), rules.weights.sum(0)
    tiny = torch.finfo(masses.dtype).tiny
    if not gp.scaling.logarithmic:
        return _linear(gp, features, rules.weights, masses)
    plain, tilts = rules.weights / masses.clamp_min(tiny), 0 * rules.weights
    for _ in range(SWEEPS):
        weights = plain * tilts.exp()
        with torch.no_grad():
            effects = _conditional_means(
                gp, features, _point(features, weights / weights.sum(0).clamp_min(tiny))
            )
            effects = gp.scaling.spread * effects.where(plain > 0, -math.inf)
            tilts = (effects - effects.amax(0)).nan_to_num(0.0).clamp_min(-LARGEST_LOG)
    weights = plain * tilts.exp()
    shares = weights.sum(0).clamp_min(tiny)
    tilted = weights / shares
    point = _point(features, tilted)
    latent = gp.at(point)
    # The exponent less the tilts has this mean, so only its deviations from that need averaging.
    level = gp.scaling.spread * latent.mean[0] - (tilted * tilts).sum()
    allowed = NEGLIGIBLE * gp.scaling.spread * math.sqrt(gp.outputscale * latent.variance.item())
    size = FIRST_SIZE
    while True:
        averages = _averages(gp, features, tilted, tilts, level, size)
        average, error = averages.mean(), averages.std().item() / math.sqrt(REPLICATES)
        if error <= allowed * average or 4 * size * REPLICATES > most_nodes:
            break
        size *= 4
    log = (gp.scaling.centre + level + shares.log().sum()).clamp_max(LARGEST_LOG)
    unit = gp.scaling.unit * masses.prod() * log.exp()
    mean, rule_variance = unit * average, (unit.item() * error) ** 2
    return PolynomialIntegral(mean, gp.scaling.spread * mean, point, latent, tilted, rule_variance)


def _linear(
    gp: PolynomialGP, features: Tensor, weights: Tensor, masses: Tensor
) -> PolynomialIntegral:
    plain = weights / masses.clamp_min(torch.finfo(masses.dtype).tiny)
    latent = gp.at(point := _point(features, plain))
    mean, slope = (masses.prod() * each[0] for each in gp.scaling.values(latent.mean))
    return PolynomialIntegral(mean, slope, point, latent, plain)


def _point(features: Tensor, probabilities: Tensor) -> Tensor:
    return probabilities.T.unsqueeze(1) @ features


def _conditional_means(gp: PolynomialGP, features: Tensor, point: Tensor) -> Tensor:
    """``m x d`` means of the GP at each axis's nodes, up to constants, over the other axes."""
    spectrum, known = gp.spectrum, gp.targets.features
    factors = 1 + (point * spectrum.ratios) @ known.mT
    others = (factors.prod(1, keepdim=True) / factors).nan_to_num(0.0, 0.0, 0.0) * gp.coefficients
    series = torch.tensordot(
        point.new_tensor(spectrum.scales), spectrum.ratios * (others @ known), 1
    )
    return (features * series).sum(-1).T


@lru_cache(maxsize=8)
def _uniform(dim: int, size: int, device: torch.device) -> Tensor:
    """``d x (REPLICATES * size)`` coordinates."""
    with torch.inference_mode(False):
        sampler = Sampler(dim, 0, device)
        return torch.cat([sampler.scrambled(size) for _ in range(REPLICATES)]).T.contiguous()


def _averages(
    gp: PolynomialGP, features: Tensor, tilted: Tensor, tilts: Tensor, level: Tensor, size: int
) -> Tensor:
    """Each replicate's mean of ``exp(r) - r``, where ``r`` is the exponent less tilts and level."""
    spectrum, known, (count, dim) = gp.spectrum, gp.targets.features, tilted.shape
    ends = cumsum(tilted.detach().T, 1).contiguous()
    picks = torch.searchsorted(ends, ends[:, -1:] * _uniform(dim, size, ends.device)).clamp_max(
        count - 1
    )
    coefficients, rest = (
        gp.scaling.spread * gp.coefficients,
        -tilts.T.gather(1, picks).sum(0) - level,
    )
    chunks = picks.split(max(CHUNK_ENTRIES // len(gp), 1), 1)
    for tables, scale in zip((features * spectrum.ratios) @ known.mT, spectrum.scales, strict=True):
        products = (excess(map(torch.embedding, tables, chunk)) @ coefficients for chunk in chunks)
        rest = rest + scale * torch.cat(list(products))
    rest = rest + spectrum.offset * coefficients.sum()
    terms = rest.clamp_max(LARGEST_LOG).exp() - rest
    if tilted.requires_grad:  # the nodes were drawn with these probabilities, which move too
        chances = tilted.T.gather(1, picks).clamp_min(torch.finfo(terms.dtype).tiny)
        terms = 1 + (terms - 1) * (chances / chances.detach()).prod(0)
    return terms.view(REPLICATES, size).mean(1)


def trusted(gp: PolynomialGP, rules: AxisRules, variables: Tensor) -> PolynomialGP:
    """A GP of logarithms, held constant where its polynomials stray too far from ``n x d`` data.

    The exponential of a polynomial can outgrow any density, however small its leading term is.
    """
    spectrum, known, features = gp.spectrum, gp.targets.features, gp.basis(rules.variables)
    # The posterior covariance of the coefficients of each axis's main effect
    prior = spectrum.main_effects
    whitened = torch.linalg.solve_triangular(gp.factor, known * prior, upper=False)
    covariance = prior[:, 0].diag_embed() - whitened.mT @ whitened
    variances = (features @ covariance * features).sum(-1) + 1e-15 * (
        features.square() * prior
    ).sum(-1)
    wild = gp.outputscale * gp.scaling.spread**2 * variances.T > TRUSTED_STD**2
    t, (least, most), (lower, upper) = rules.variables, variables.aminmax(dim=0), gp.basis.limits
    below = t.where(wild & (t < least), lower).amax(0)
    above = t.where(wild & (t > most), upper).amin(0)
    return gp.within(torch.stack([below, above]))
