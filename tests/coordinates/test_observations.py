import math

import pytest
import torch

import torch_hbq as hbq
from tests.core_cases import cube, midpoints
from tests.surrogate_cases import near, tensor
from torch_hbq.coordinates.observations import Observations


def test_values_are_divided_by_the_one_of_largest_magnitude():
    values = Observations(midpoints(3), tensor([-8.0, -2.0, 4.0])).values
    assert values.linear.tolist() == near([1, 0.25, -0.5])
    assert (values.sign, values.log_scale) == (-1, near(math.log(8)))


def test_logarithms_keep_their_digits_where_the_values_underflow():
    values = Observations(midpoints(3), tensor([-5e3, -7e3, -math.inf]), logarithmic=True).values
    assert values.log.tolist() == [0, -2e3, -math.inf]
    assert values.linear.tolist() == [1, 0, 0]


def test_a_point_on_a_cut_belongs_to_both_sides():
    data = Observations(midpoints(3), tensor([1.0, 2.0, 3.0]))
    assert [data.within(box).Y.tolist() for box in cube(1).split(0, 0.5)] == [[1, 2], [2, 3]]


@pytest.mark.parametrize("method", ["default", "paper"])
def test_values_far_below_their_noise_are_integrated(method):
    X = midpoints(12)
    result = hbq.from_data(X, 1e-200 * X.exp(), 0, 1, noise=1e-3, method=method)
    assert abs(result.mean) < result.std < 1e-3


def test_the_tails_of_a_peak_may_underflow_beside_known_noise():
    def peak(X):
        return torch.exp(-5000 * (X - 0.3) ** 2)

    result = hbq.integrate(peak, 0, 1, budget=48, noise=1e-3)
    assert result.mean.item() == near(math.sqrt(math.pi / 5000), abs=1e-3)
    assert result.std < 1e-2
