"""The rule that integrates a learnt surrogate, against closed forms."""

import math

import numpy as np
import pytest
import torch

from torch_hbq.coordinates.box import Box
from torch_hbq.models.cubature import cubature

CPU = torch.device("cpu")


def integral(f, dim, levels=()):
    rule = cubature(f, Box.unit(dim, CPU), levels, torch.zeros(0, dim).double(), 1e-9)
    return float(rule.weights @ rule.values), rule.error


@pytest.mark.parametrize(
    ("dim", "radius", "rtol"), [(2, 0.4, 1e-8), (2, 0.05, 1e-6), (3, 0.4, 1e-4), (4, 0.4, 1e-2)]
)
def test_a_ball_has_its_volume(dim, radius, rtol):
    def level(X):
        return radius**2 - np.square(X - 0.47).sum(1)

    found, error = integral(lambda X: torch.from_numpy(level(X.numpy()) > 0).double(), dim, [level])
    volume = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) * radius**dim
    assert abs(found - volume) < min(rtol * volume, 5 * error + 1e-12)


def test_a_simplex_is_exact():
    def level(X):
        return 0.9 - X.sum(1)

    found, _ = integral(lambda X: X[:, 0] * (X.sum(1) < 0.9), 3, [level])
    assert found == pytest.approx(0.9**4 / 24, rel=1e-10)


def test_singular_faces_are_graded():
    found, _ = integral(lambda X: X[:, 0] ** -0.4 * (1 - X[:, 1]).sqrt(), 2)
    assert found == pytest.approx(1 / 0.6 / 1.5, rel=1e-7)


def test_mass_beyond_the_reach_of_floats_counts_as_error():
    found, error = integral(lambda X: (1 - X[:, 0]).clamp_min(1e-15) ** -0.9, 2)
    assert 0.05 < abs(found - 10) < 3 * error


def test_a_known_point_reveals_a_layer_between_the_nodes():
    def layer(X):
        return 1 + 4 * torch.exp(-((X[:, 1] / 1e-3) ** 4))

    rule = cubature(layer, Box.unit(2, CPU), (), torch.tensor([[0.3, 1e-5]]).double(), 1e-9)
    assert float(rule.weights @ rule.values) == pytest.approx(1 + 4e-3 * math.gamma(1.25), rel=1e-8)
