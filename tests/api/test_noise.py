"""Noisy values: the 95% interval covers, and is about as wide as that of a plain average."""

import math

import pytest
import torch
from torch import distributions as td

import torch_hbq as hbq
from tests.surrogate_cases import points

TRIALS, COUNT, STD = 30, 32, 0.05
# Few, large batches keep the many runs quick.
RUN = {"budget": COUNT, "batch_size": COUNT // 2}
WAVE = (1 - math.cos(3)) / 3


def wave(X):
    return (3 * X[:, 0]).sin()


def noisy(f, seed, std=STD):
    generator = torch.Generator().manual_seed(seed)
    return lambda X: f(X) + std * torch.randn(len(X), dtype=X.dtype, generator=generator)


def integrated(seed, **options):
    return hbq.integrate(noisy(wave, seed), 0, 1, seed=seed, **options), WAVE


def uneven(seed):
    """Points of which half are twenty times as noisy, with values and deviations."""
    X, std = points(2 * COUNT, 1, seed), torch.tensor([STD, 20 * STD]).repeat_interleave(COUNT)
    return X, noisy(wave, seed, std)(X), std


def from_table(seed):
    X, Y, std = uneven(seed)
    return hbq.from_data(X, Y, 0, 1, noise=std), WAVE


def expected(seed):
    f = noisy(lambda X: X[:, 0].cos(), seed)
    return hbq.expectation(f, td.Normal(0, 1), **RUN, noise=STD, seed=seed), math.exp(-0.5)


def evidence(seed):
    f = noisy(lambda X: -(X[:, 0] ** 2) / 2, seed)
    return hbq.log_evidence(f, td.Normal(0, 1), **RUN, noise=STD, seed=seed), -math.log(2) / 2


TRIAL = {
    "known": lambda seed: integrated(seed, noise=STD, **RUN),
    "fit": lambda seed: integrated(seed, noise="fit", budget=COUNT),
    "per_point": from_table,
    "expectation": expected,
    "evidence": evidence,
}


@pytest.mark.parametrize("name", TRIAL)
def test_the_interval_covers_without_being_wide(name):
    covered, stds = 0, []
    for result, truth in map(TRIAL[name], range(TRIALS)):
        low, high = result.interval(0.95)
        covered += bool(low <= truth <= high)
        stds.append(float(result.std))
    assert covered >= 0.9 * TRIALS
    assert sorted(stds)[TRIALS // 2] < 3 * STD / math.sqrt(COUNT)


def test_tell_takes_a_deviation_for_each_point():
    X, Y, std = uneven(0)
    run = hbq.Integrator(0, 1)
    run.tell(X, Y + 3 * (std > STD), std.masked_fill(std > STD, 30))
    assert float(run.result().mean) == pytest.approx(WAVE, abs=STD)


@pytest.mark.parametrize("noise", [-1.0, math.nan, "auto", torch.ones(3)])
def test_a_bad_noise_is_refused_before_any_evaluation(noise):
    with pytest.raises(ValueError, match="noise must be"):
        hbq.expectation(pytest.fail, td.Normal(0, 1), noise=noise)
