import pytest
import torch
from scipy import stats

import torch_hbq as hbq
from torch_hbq.analysis.study.paths import Paths
from torch_hbq.support.sampling import Sampler


@pytest.fixture(scope="module")
def leaf():
    def f(x):
        return x[:, 0].sin() * x[:, 1] + x[:, 2].cos()

    return hbq.expectation(f, [stats.norm()] * 3, budget=30)._trees[0].root.leaf


def sampler(seed):
    return Sampler(3, seed, torch.device("cpu"))


def test_paths_have_the_mean_and_the_variance_of_the_gp(leaf):
    gp, points = leaf.process, torch.special.ndtri(sampler(0).sobol(16))
    draws = torch.stack([Paths(gp, sampler(seed)).at(points) for seed in range(60)])
    exact = gp.at(gp.basis(points))
    assert draws[0, :, 0] == pytest.approx(exact.mean, abs=1e-6)
    ratios = draws[..., 1:].square().mean((0, 2)) / (gp.outputscale * exact.variance)
    assert ratios == pytest.approx(torch.ones(16), abs=0.25)


def test_swapping_an_axis_gives_the_values_at_the_mixed_point(leaf):
    paths = Paths(leaf.process, sampler(0))
    first, second = torch.special.ndtri(sampler(1).sobol(16)).split(8)
    mixed = [first, *(second.where(torch.arange(3) == axis, first) for axis in range(3))]
    expected = torch.stack([paths.at(points) for points in mixed])
    torch.testing.assert_close(paths.swapped(first, second), expected, atol=1e-6, rtol=0)
