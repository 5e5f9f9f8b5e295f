"""A model family competes for each leaf. This one models ridges: functions of one direction."""

from dataclasses import replace

import gpytorch
import torch

import torch_hbq as hbq
from torch_hbq.models import ModelFamily
from torch_hbq.testing import check_family


class Along(gpytorch.kernels.MaternKernel):
    def __init__(self, direction):
        super().__init__(nu=1.5)
        self.direction = torch.nn.Parameter(direction / direction.norm())

    def forward(self, x1, x2, **options):
        return super().forward(x1 @ self.direction, x2 @ self.direction, **options)


class Ridge(ModelFamily):
    def fit(self, leaves):
        return [self.fit_gp(leaf, kernels=[Along(self.slope(leaf))]) for leaf in leaves]

    def slope(self, leaf):  # a first guess at the direction, in the leaf's own unit cube
        X, Y = leaf.box.to_unit(leaf.data.X), leaf.data.Y[:, None]
        return torch.linalg.lstsq(X - X.mean(0), Y - Y.mean(), driver="gels").solution


def ramp(X):
    return (X[:, 0] + 2 * X[:, 1] - 1).relu()  # its integral is 7 / 12


check_family(Ridge(), ramp, budget=20)
method = replace(hbq.Method.default(), families=[Ridge()])
result = hbq.integrate(ramp, [0, 0], [1, 1], budget=40, method=method)
print(result, result.table(), sep="\n")
