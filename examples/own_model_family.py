"""A model family competes for each leaf. This one wins where swapping the axes changes nothing."""

from dataclasses import replace

import gpytorch
import torch

import torch_hbq as hbq
from torch_hbq.models import ModelFamily
from torch_hbq.testing import check_family


class Mirrored(gpytorch.kernels.RBFKernel):
    def forward(self, x1, x2, **options):
        return super().forward(x1, x2, **options) + super().forward(x1, x2.flip(-1), **options)


class Symmetric(ModelFamily):
    def fit(self, leaves):
        return [self.model(leaf) for leaf in leaves]

    def model(self, leaf):
        corners = torch.stack([leaf.box.lower, leaf.box.upper])
        if not torch.equal(corners, corners.flip(-1)):
            return None  # this leaf does not hold its own mirror image
        return self.fit_gp(leaf, kernels=[Mirrored()])


def f(X):
    return (5 * X[:, 0] * X[:, 1]).cos() + (4 * (X[:, 0] - X[:, 1])).cos()


check_family(Symmetric(), f, budget=20)
default = hbq.Method.default()
for method in (default, replace(default, families=[*default.families, Symmetric()])):
    result = hbq.integrate(f, [0, 0], [1, 1], budget=32, method=method)
    print(result, result.table(), sep="\n")
