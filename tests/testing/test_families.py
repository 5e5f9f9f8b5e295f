"""The check of a family passes ours, and names each rule that one breaks."""

from dataclasses import replace

import pytest
import torch

from torch_hbq.kernels import Matern
from torch_hbq.models import BandLimited, Leaf, LogDensity, ModelFamily, Radial, Shortened
from torch_hbq.testing import ConformanceError, check_family


@pytest.mark.parametrize(
    ("family", "f", "dim", "budget"),
    [
        (Radial(), None, 2, 48),
        (BandLimited(), lambda X: (150 * X[:, 0]).cos(), 1, 80),
        (Shortened(), lambda X: (2 * X.sum(-1)).cos(), 2, 96),
        (LogDensity(), lambda X: -20 * (X - 0.4).square().sum(-1), 3, 60),
    ],
    ids=lambda each: type(each).__name__,
)
def test_our_families_conform(family, f, dim, budget):
    assert check_family(family, f, dim=dim, budget=budget) is None


class Sound(ModelFamily):
    def fit(self, leaves):
        return [self.model(leaf) for leaf in leaves]

    def model(self, leaf):
        return self.fit_gp(leaf, kernels=[Matern(1.5)])

    def margin(self, model, leaf):
        return 1.0


class Silent(Sound):
    def model(self, leaf):
        return None


class Short(Sound):
    def fit(self, leaves):
        return []


class Foreign(Sound):
    def model(self, leaf):
        return leaf.gp


class Undecided(Sound):
    def margin(self, model, leaf):
        return True


class Meddling(Sound):
    def model(self, leaf):
        leaf.data.Y.add_(1)


class Random(Sound):
    def margin(self, model, leaf):
        return float(torch.rand(())) + 1


class Biased(Sound):
    def model(self, leaf):
        return Leaf(leaf.fit, leaf.single, replace(leaf.integral, mean=leaf.integral.mean + 1))


@pytest.mark.parametrize(
    ("kind", "rule"),
    [
        (Silent, "offered no model"),
        (Short, "one entry for each leaf"),
        (Foreign, "None, or a model"),
        (Undecided, "margin must give a float"),
        (Meddling, "not change a leaf's data"),
        (Random, "global random state"),
        (Biased, "that of its predictions"),
    ],
)
def test_a_broken_rule_is_named(kind, rule):
    with torch.random.fork_rng(devices=[]), pytest.raises(ConformanceError, match=rule):
        check_family(kind(), dim=1, budget=16)
