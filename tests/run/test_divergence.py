"""Which growth of the values counts as a divergent integral, on points that close in on it."""

import pytest
import torch

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts.limits import Interval
from torch_hbq.coordinates.observations import Observations
from torch_hbq.run.divergence import divergence
from torch_hbq.support.sampling import Sampler

CPU = torch.device("cpu")


def verdict(f, target):
    """``target`` has NaN on the axes along which the points stay spread out."""
    target, even = torch.tensor(target).double(), Sampler(2, 0, CPU).sobol(96)
    shares = torch.cat([torch.ones(64), torch.logspace(0, -7, 32)]).double()[:, None]
    X = torch.lerp(target, even, shares).where(target.isfinite(), even)
    return divergence(Observations(X, f(X - target)), Interval(Box.unit(2, CPU)))


def distance(offsets):
    return offsets.nan_to_num().norm(dim=1)


PLACES = [
    ([torch.nan, 1.0], 1, "the upper limit of x2 (1);"),
    ([0.0, 1.0], 2, "the lower limit of x1 (0) and the upper limit of x2 (1);"),
    ([0.25, 0.625], 2, "the point (0.25, 0.625);"),
]


@pytest.mark.parametrize(("target", "critical", "place"), PLACES)
def test_the_critical_power_diverges_and_a_weaker_one_does_not(target, critical, place):
    assert place in verdict(lambda x: distance(x) ** -critical, target).advice
    assert verdict(lambda x: distance(x) ** (-0.75 * critical), target) is None


@pytest.mark.parametrize("target", [place[0] for place in PLACES])
def test_a_narrow_peak_levels_off_and_is_no_pole(target):
    assert verdict(lambda x: (1e-8 + distance(x) ** 2) ** -2, target) is None
