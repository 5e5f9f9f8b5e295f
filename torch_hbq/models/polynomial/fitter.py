"""Fitting one box: its polynomials, its warp and its hyperparameters."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_hbq.coordinates.reach import Reach
from torch_hbq.models.families import Region
from torch_hbq.models.polynomial.basis import Basis
from torch_hbq.models.polynomial.fitting import Targets, tuned
from torch_hbq.models.polynomial.gp import PolynomialGP, Scaling
from torch_hbq.models.polynomial.hyperparameters import Hyperparameters
from torch_hbq.models.polynomial.integral import trusted
from torch_hbq.models.polynomial.leaf import PolynomialLeaf, Search

__all__ = ["fit_region", "reach_of"]

# Hyperparameters are tuned when the data have grown by the first factor, and also tuned from
# scratch, to leave a poor optimum, when they have grown by the second.
TUNE_GROWTH, RESTART_GROWTH = 1.25, 2.0
TUNE_EVALUATIONS, RESTART_EVALUATIONS = 70, 120
# An evaluation costs more with each axis, so beyond so many there are fewer, down to this share.
FULL_EFFORT_AXES, LEAST_EFFORT = 8, 0.35
# They are tuned on at most this many points.
MOST_TUNED = 400
# A warp that trails by this much log likelihood per point waits for the next restart.
HOPELESS_PER_POINT = 0.75
# A model of logarithms may put the mean above every value only with a relative error below this.
SURE_EXTRAPOLATION = 0.1
# Dividing the density out of the values costs them this much relative precision.
DENSITY_ROUND_OFF = 1e-14


def reach_of(region: Region[PolynomialLeaf]) -> Reach:
    """The coordinates of a region of this family."""
    assert isinstance(region.coordinates, Reach)
    return region.coordinates


def _degree(dim: int) -> int:
    """The highest degree on an axis. With many axes, the points could not determine more."""
    return 12 + 24 // dim


def fit_region(region: Region[PolynomialLeaf], logarithms: bool = True) -> PolynomialLeaf:
    """The most likely GP of a region's values, or if allowed of their ``logarithms``."""
    box, data, previous, reach = region.box, region.data, region.previous, reach_of(region)
    laws, size, final = reach.laws, len(data), region.spent >= 1
    same_box = previous is not None and previous.box is box
    rules = previous.rules if previous is not None and same_box else laws.rules(box)
    basis, variables = Basis.of(rules, _degree(box.dim)), laws.variables(data.X)
    features, weight = basis(variables), laws.log_weight(data.X).exp()
    values, precision = data.values.linear / weight, data.relative_round_off + DENSITY_ROUND_OFF
    noise = None
    if data.noise is not None and not data.fit_noise:
        noise = data.noise / weight / torch.e**data.values.log_scale
    search = Search({}, 0, 0) if previous is None else previous.search
    if previous is not None and abs(size - len(previous)) > len(previous) / 4 and not same_box:
        search = Search(search.starts, 0, 0)  # it was fitted to another box's data
    restart = size >= RESTART_GROWTH * search.restarted_at
    tune = restart or size >= TUNE_GROWTH * search.size or (final and size > search.size)

    found: dict[bool, PolynomialGP] = {}
    for logarithmic in _warps(values, logarithms and data.noise is None, search, restart):
        scaling = Scaling.of(values, logarithmic, precision, noise)
        variances = None if noise is None else (noise / scaling.unit / scaling.spread).square()
        targets = Targets(
            features, scaling.targets(values), variances, (precision / scaling.spread) ** 2
        )
        parameters = search.starts.get(logarithmic)
        if tune or parameters is None:
            parameters = _tuned(targets.thinned(MOST_TUNED), parameters, restart)
        found[logarithmic] = PolynomialGP.conditioned(basis, scaling, targets, parameters)
    best = max(found.values(), key=lambda gp: gp.log_likelihood)
    least = best.log_likelihood - HOPELESS_PER_POINT * size
    starts = {key: gp.parameters for key, gp in found.items() if gp.log_likelihood >= least}
    search = Search(starts, size if tune else search.size, size if restart else search.restarted_at)
    best = trusted(best, rules, variables) if best.scaling.logarithmic else best
    leaf = PolynomialLeaf(box, data, reach, rules, best, search, final)
    wild = best.scaling.logarithmic and _overshoots(leaf, laws.mass(box) * float(values.max()))
    return fit_region(region, logarithms=False) if wild else leaf


def _overshoots(leaf: PolynomialLeaf, bound: float) -> bool:
    """Whether a leaf's integral rests on uncertain values far above all that were seen."""
    mean, std = abs(leaf.figures.mean), (leaf.figures.variance + leaf.doubt) ** 0.5
    return not mean + std <= bound and not std < SURE_EXTRAPOLATION * mean


def _warps(values: Tensor, exact: bool, search: Search, restart: bool) -> list[bool]:
    """Whether to try the values as they are, and their logarithms. The largest one is positive."""
    possible = [False, True] if exact and bool((values > 0).all()) else [False]
    return [each for each in possible if restart or each in search.starts] or [False]


def _tuned(targets: Targets, start: Hyperparameters | None, restart: bool) -> Hyperparameters:
    dim = len(targets.features)
    share = max(min(FULL_EFFORT_AXES / dim, 1), LEAST_EFFORT)
    found = [] if start is None else [tuned(start, targets, int(share * TUNE_EVALUATIONS))]
    if restart or start is None:
        found.append(tuned(Hyperparameters.initial(dim), targets, int(share * RESTART_EVALUATIONS)))
    return max(found, key=lambda pair: pair[1])[0]
