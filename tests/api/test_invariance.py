"""Changes of units and origin change a result only as the mathematics says."""

import math
from functools import cache

import numpy as np
import pytest
import torch

import torch_hbq as hbq
from tests.surrogate_cases import near

SHAPES = {
    "wave": lambda X, c: (6 * X.sum(-1) + 6 * c).cos(),
    "peak": lambda X, c: 1 / (0.05 + (X - c).square().sum(-1)),
    "kink": lambda X, c: (X[:, 0] - c).abs() * X[:, -1].exp(),
    "jump": lambda X, c: X[:, -1].sin() - (X[:, 0] > c).double(),
}
CASES = [(shape, dim) for shape in SHAPES for dim in (1, 2)]
each_case = pytest.mark.parametrize("seed", range(len(CASES)), ids=[f"{s}{d}" for s, d in CASES])


def run(seed, scale=1.0, shift=0.0, lower=0.0, width=1.0):
    shape, dim = CASES[seed]
    centre = np.random.default_rng(seed).uniform(0.3, 0.7)
    lower, width = (torch.tensor(v, dtype=torch.float64).expand(dim) for v in (lower, width))

    def f(X):
        return scale * SHAPES[shape]((X - lower) / width, centre) + shift

    return hbq.integrate(f, lower, lower + width, budget=24 * dim, seed=seed)


plain = cache(run)


def assert_agree(result, seed, factor=1.0, slack=10):
    mean, std = result.mean.item() / factor, result.std.item() / abs(factor)
    expected = plain(seed)
    assert mean == near(expected.mean, abs=3 * math.hypot(std, expected.std))
    assert 1 / slack < std / expected.std < slack


def magnitudes(generator, decades, size=None):
    return generator.choice([-1, 1], size) * 10 ** generator.uniform(-decades, decades, size)


@each_case
def test_scaling_the_integrand_scales_the_result(seed):
    scale = float(magnitudes(np.random.default_rng([seed, 1]), 100))
    assert_agree(run(seed, scale=scale), seed, scale)


@each_case
def test_shifting_the_integrand_shifts_the_result(seed):
    shift = 1e3 * float(magnitudes(np.random.default_rng([seed, 2]), 3))
    first, second = (run(seed, shift=each) for each in (shift, -3 * shift))
    for result, each in ((first, shift), (second, -3 * shift)):
        error_bar = math.hypot(result.std, plain(seed).std)
        assert result.mean.item() - each == near(plain(seed).mean, abs=3 * error_bar)
    # A large shift takes away what the log warp can do, so only shifted error bars compare.
    assert 1e-2 < first.std / second.std < 1e2


@each_case
def test_moving_and_stretching_the_box_scales_the_result_by_its_volume(seed):
    generator, (_, dim) = np.random.default_rng([seed, 3]), CASES[seed]
    width = np.abs(magnitudes(generator, 30, dim))
    lower = width * magnitudes(generator, 3, dim)
    assert_agree(run(seed, lower=lower, width=width), seed, width.prod())
