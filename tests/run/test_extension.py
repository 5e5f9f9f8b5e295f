"""Parts that are defined outside the package take part in a run."""

import inspect
import math
from dataclasses import replace

import pytest
import torch

import torch_hbq as hbq
from tests.core_cases import STEP_INTEGRAL, step
from tests.surrogate_cases import near
from torch_hbq.kernels import RBF, IntegrableKernel, Matern, PerAxis, ProductKernel
from torch_hbq.strategies import SplitTest
from torch_hbq.testing import check_kernel, check_strategy


class Cauchy(IntegrableKernel):
    def profile(self, r):
        return 1 / (1 + r**2)

    def profile_integral(self, r):
        return r.atan()

    def profile_double_integral(self, r):
        return r * r.atan() - (r**2).log1p() / 2


class Brownian(ProductKernel):
    """A random walk from a random start, which is not stationary."""

    def factor(self, x1, x2, lengthscale):
        return 1 + torch.minimum(x1, x2.mT) / lengthscale

    def factor_integral(self, x, faces, lengthscale):
        low = torch.minimum(x, faces)
        return (faces + low * (faces - low / 2) / lengthscale).diff(dim=-1)

    def factor_double_integral(self, faces1, faces2, lengthscale):
        low, high = torch.minimum(faces1.mT, faces2), torch.maximum(faces1.mT, faces2)
        corners = low * high + low**2 * (high / 2 - low / 6) / lengthscale
        return corners.diff(dim=-1).diff(dim=-2)


class Threshold(SplitTest):
    def __init__(self, least_gain):
        self.least_gain = least_gain

    def margin(self, split):
        return split.gain - self.least_gain

    def least_size(self, dim):
        return 4 * dim


@pytest.mark.parametrize("kind", [Cauchy, Brownian, Threshold])
def test_a_new_part_takes_under_thirty_lines_and_conforms(kind):
    assert len(inspect.getsourcelines(kind)[0]) < 30
    check_strategy(kind(5.0)) if kind is Threshold else check_kernel(kind())


@pytest.mark.parametrize("preset", ["paper", "default"])
@pytest.mark.parametrize("kind", [Cauchy, Brownian])
def test_a_new_kernel_is_fitted_and_integrated(kind, preset):
    method = replace(hbq.Method.preset(preset), kernels=[kind()])
    result = hbq.integrate(lambda X: X.sum(-1).sin(), [0, 0], [1, 1], budget=32, method=method)
    assert {leaf.kernel for leaf in result.leaves} == {kind.__name__}
    assert result.mean.item() == near(2 * math.sin(1) - math.sin(2), rel=1e-2)


@pytest.mark.parametrize("preset", ["paper", "default"])
def test_a_new_split_test_decides_the_partition(preset):
    method = replace(hbq.Method.preset(preset), kernels=[Cauchy()])
    keen, never = (
        hbq.integrate(step, 0, 1, budget=48, method=replace(method, split_test=Threshold(gain)))
        for gain in (5.0, math.inf)
    )
    assert len(never.leaves) == 1 < len(keen.leaves)
    assert keen.mean.item() == near(STEP_INTEGRAL, rel=2e-2)


@pytest.mark.parametrize("others", [[], [Matern(0.5)]])
def test_a_method_may_prescribe_a_kernel_for_each_axis(others):
    kernels = [*others, PerAxis([Matern(0.5), RBF()])]
    method = replace(hbq.Method.default(), kernels=kernels, split_test=None)
    result = hbq.integrate(step, [0, 0], [1, 1], budget=32, method=method)
    assert [leaf.kernel for leaf in result.leaves] == ["Matern(1/2) x RBF"]
    assert result.mean.item() == near(STEP_INTEGRAL, rel=2e-2)


def test_a_kernel_for_other_axes_is_refused_before_any_evaluation():
    method = hbq.Method(kernels=[PerAxis([Matern(0.5), RBF()])])
    with pytest.raises(ValueError, match="2 axes, but the limits have 3"):
        hbq.Integrator([0, 0, 0], [1, 1, 1], method=method)
