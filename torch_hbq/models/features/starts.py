"""A first guess at each kind of feature, from scans that are far cheaper than a fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, groupby, product

import numpy as np
import torch
from torch import Tensor

from torch_hbq.models.features.kernel import Feature, gaussian
from torch_hbq.models.features.likelihood import Candidate
from torch_hbq.models.features.terms import Face, Front, Peak, Pole, Ridge, Rings, Term, Wave
from torch_hbq.models.polynomial_basis import basis, exponents
from torch_hbq.models.priors import Array
from torch_hbq.support.sampling import Sampler

__all__ = ["front_degree", "singular_factor", "starts"]

# A feature's own GP starts with this log lengthscale, at which it is almost a constant factor.
LONG = 1.0
PEAK_WIDTHS, PEAK_CENTRES = (0.02, 0.04, 0.08, 0.16, 0.3), 16
POWERS, FINE_POWERS = (-0.6, -0.2, 0.3, 0.7), (-1.1, -0.8, -0.6, -0.4, -0.2, 0.2, 0.4, 0.6, 0.8)
# What a singular shape multiplies is tried with these log lengthscales, and with this much noise.
FACTOR_LENGTHS, FACTOR_NUGGET = (-1.0, 0.0, 1.0), 1e-7
DOMINANT = 5.0  # the log size of a feature beside which the background hardly counts
# Waves are scanned on a grid of at most this many frequencies, with this spacing.
MOST_WAVES, WAVE_SPACING = 1500, 2.5
# A profile's direction or centre is sought among this many, in so many ever closer rounds.
TRIES, ROUNDS = 128, 4
# Along a profile, neighbouring values must differ by less than this share of what any two do.
ORDERLY = 0.6
# A front has at most this many coefficients, and this many points for each.
MOST_COEFFICIENTS, POINTS_PER_COEFFICIENT = 45, 3.5


def starts(model: Candidate) -> Iterator[Feature]:
    """Features to add to a model, whose background should be too smooth to imitate them."""
    X, y = model.X.cpu().numpy(), model.y.cpu().numpy()
    sampler = Sampler(X.shape[1], len(X), torch.device("cpu"))
    yield from (_peak(model, X), _patch(model, X), _wave(model, X), *_added_singularities(model, X))
    yield from _profiles(X, y, sampler)
    yield _front(X, y)


def _feature(term: Term, *values: object) -> Feature:
    """A feature from a value, or a list of them, for each slot."""
    pairs = zip(values, term.slots, strict=True)
    columns = [np.full(slot.size, value, float) for value, slot in pairs]
    return Feature(term, np.concatenate(columns).clip(*term.table[:2]))


def _best_shape(model: Candidate, *shapes: Tensor) -> tuple[int, float]:
    """Of ``n x m`` shapes, the one that explains most, and the logarithm of its relative size."""
    whitened = [model.whiten(each) for each in shapes]
    pulls = torch.stack([model.residuals @ each for each in whitened])
    squares = torch.stack([each.square().sum(0) for each in whitened]) + 1e-300
    best = int((pulls.square() / squares).sum(0).argmax())
    size = (pulls[:, best] / squares[:, best]).norm() / model.residuals.square().mean().sqrt()
    return best, math.log(float(size) + 1e-6)


def _shapes(features: Sequence[Feature], X: Tensor) -> Tensor:
    """The ``n x m`` shapes of features that have one part each."""
    rows = []
    for term, own in groupby(features, key=lambda feature: feature.term):
        rows.append(term.parts(X, X.new_tensor(np.array([f.parameters for f in own])))[0].shape)
    return torch.cat(rows).mT


def _scan(model: Candidate, features: Sequence[Feature]) -> Feature:
    """The most promising of some features, with a size to suit."""
    best, size = _best_shape(model, _shapes(features, model.X))
    term, parameters = features[best]
    return Feature(term, np.append(size, parameters[1:]).clip(*term.table[:2]))


def _strains(model: Candidate) -> Array:
    return torch.cholesky_solve(model.y[:, None], model.factor)[:, 0].abs().cpu().numpy()


def _surprising(model: Candidate, X: Array) -> Array:
    """The points at which the model is strained most."""
    return X[np.argsort(-_strains(model))[:PEAK_CENTRES]]


def _patch(model: Candidate, X: Array) -> Feature:
    """A bell over all the strain, as the envelope of a GP with detail of any sign."""
    weights = np.square(_strains(model)) + 1e-300
    centre = np.average(X, 0, weights)
    widths = np.sqrt(2 * np.average(np.square(X - centre), 0, weights)).clip(PEAK_WIDTHS[0])
    return _feature(Peak(X.shape[1]), 1.5, centre, -np.log(widths), 0, 0.02, -0.3)


def _peak(model: Candidate, X: Array) -> Feature:
    term, options = Peak(X.shape[1]), product(_surprising(model, X), PEAK_WIDTHS)
    return _scan(model, [_feature(term, 0, c, -math.log(w), 0, 0.1, 2 * LONG) for c, w in options])


def _singular(dim: int, powers: Sequence[float]) -> list[list[Feature]]:
    """For the faces, and for each corner, features with each of some powers."""
    face, corners = Face(dim), [Pole(dim, corner) for corner in product((0, 1), repeat=dim)]
    faces = [_feature(face, 0, power * each, 0) for each in np.eye(2 * dim) for power in powers]
    return [faces, *([_feature(term, 0, 0, 0, 0, p, 0) for p in powers] for term in corners)]


def _added_singularities(model: Candidate, X: Array) -> Iterator[Feature]:
    # The slope in a cusp's place is not defined at its very tip, so it starts beside a point.
    tip = Pole(X.shape[1])
    tips = [_feature(tip, 0, 0.99 * c + 0.005, 0, 0, 1, LONG) for c in _surprising(model, X)]
    faces, *corners = _singular(X.shape[1], POWERS)
    yield _scan(model, faces)
    yield _scan(model, [*chain(*corners), *tips])


def singular_factor(X: Tensor, y: Tensor) -> Feature:
    """The singular shape that leaves the smoothest function if the values are divided by it."""
    features = list(chain(*_singular(X.shape[1], FINE_POWERS)))
    shapes, best = _shapes(features, X), []
    for log_length in FACTOR_LENGTHS:
        z = X / math.exp(log_length)
        matrix = gaussian(z, z) + y.new_full(y.shape, FACTOR_NUGGET).diag()
        factor = torch.linalg.cholesky_ex(matrix).L
        squares = torch.linalg.solve_triangular(factor, y[:, None] / shapes, upper=False).square()
        costs = len(X) / 2 * squares.sum(0).log() + shapes.log().sum(0) + factor.diag().log().sum()
        best.append((*(each.item() for each in costs.min(0)), log_length))
    _, index, log_length = min(best)
    term, parameters = features[int(index)]
    return Feature(term, np.array([DOMINANT, *parameters[1 : -term.dim], *[log_length] * term.dim]))


def _wave(model: Candidate, X: Array) -> Feature:
    dim = X.shape[1]
    # Scattered points resolve a wave well beyond the limit of a grid.
    reach = min(2 * math.pi * len(X) ** (1 / dim) / WAVE_SPACING, (2 * MOST_WAVES) ** (1 / dim) / 2)
    line = WAVE_SPACING * np.arange(-int(reach), int(reach) + 1)
    grid = np.stack(np.meshgrid(*[line] * dim, indexing="ij"), -1).reshape(-1, dim)
    grid = grid[len(grid) // 2 + 1 :]
    grid = grid[np.linalg.norm(grid, axis=1) > 2 * math.pi]  # a slower one is background
    phases = (model.X - 0.5) @ model.X.new_tensor(grid).mT
    best, size = _best_shape(model, phases.cos(), phases.sin())
    return _feature(Wave(dim), size, grid[best], LONG)


def _profiles(X: Array, y: Array, sampler: Sampler) -> Iterator[Feature]:
    dim = X.shape[1]
    disorder, direction = _most_orderly(lambda c: (c - 0.5) @ X.T, y, sampler)
    if disorder < ORDERLY:
        unit = (direction - 0.5) / np.linalg.norm(direction - 0.5)
        yield _feature(Ridge(dim), 1, unit, _profile_length(X @ unit, y), LONG)
    disorder, centre = _most_orderly(lambda c: np.square(c[:, None] - X).sum(-1), y, sampler)
    if disorder < ORDERLY:
        length = _profile_length(np.linalg.norm(X - centre, axis=1), y)
        yield _feature(Rings(dim), 1, centre, 0, 0, 1.2, length, LONG)


def _most_orderly(
    coordinate: Callable[[Array], Array], y: Array, sampler: Sampler
) -> tuple[float, Array]:
    """The point of the cube under whose coordinate the values vary least, and by what share."""
    best, width = np.full(sampler.dim, 0.5), 1.0
    for _ in range(ROUNDS):
        options = best + width * (sampler.shifted(TRIES).numpy() - 0.5)
        variation = np.abs(np.diff(y[coordinate(options).argsort(1)])).mean(1)
        best, width = options[variation.argmin()], 2.5 * width / TRIES ** (1 / sampler.dim)
    return variation.min() / np.abs(y[:, None] - y).mean(), best


def _profile_length(t: Array, y: Array) -> float:
    """The log lengthscale of a GP that rises and falls as much along ``t`` as the values do."""
    return math.log(np.ptp(t) * y.std() / np.abs(np.diff(y[t.argsort()])).sum() * 1.5)


def front_degree(size: int, dim: int) -> int:
    """The highest degree of a front that so many points can carry."""
    most, degree = min(size / POINTS_PER_COEFFICIENT, MOST_COEFFICIENTS), 1
    while len(exponents(dim, degree + 1)) <= most:
        degree += 1
    return degree


def _front(X: Array, y: Array) -> Feature:
    """Take the values as the step alone, and fit the polynomial to them."""
    term = Front(X.shape[1], front_degree(*X.shape))
    rows, steps = basis(X, term.degree), 2 * (y - y.min()) / np.ptp(y) - 1
    coefficients, prior = np.zeros(rows.shape[1]), np.eye(rows.shape[1]) * 1e-4
    for _ in range(12):  # logistic regression by Newton's method
        fitted = np.tanh(rows @ coefficients)
        curvature = (rows.T * (1 - fitted**2)) @ rows + prior
        coefficients += np.linalg.solve(curvature, rows.T @ (steps - fitted) - prior @ coefficients)
    return _feature(term, 1, LONG, -1, [0, -1], coefficients)
