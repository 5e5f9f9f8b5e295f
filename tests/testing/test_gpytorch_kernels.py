"""`check_kernel` on kernels that have only GPyTorch's interface."""

import pytest
import torch
from gpytorch import kernels as stock
from gpytorch.constraints import Interval

from torch_hbq.kernels import RBF, Matern
from torch_hbq.testing import ConformanceError, check_kernel


class Own(stock.Kernel):
    """A function of ``... x n1 x n2 x d`` differences, and of a parameter."""

    def __init__(self, formula):
        super().__init__()
        self.formula, self.rate = formula, torch.nn.Parameter(torch.tensor(2.0))

    def forward(self, x1, x2, diag=False, **params):
        return self.formula(x1 - x2 if diag else x1.unsqueeze(-2) - x2.unsqueeze(-3), self.rate)


def cauchy(offset, rate):
    return 1 / (1 + rate * offset.square().sum(-1))


class Misintegrated(RBF):
    def profile_integral(self, r):
        return r.erf()


@pytest.mark.parametrize(
    ("kernel", "dim"),
    [
        (Own(cauchy), 3),
        (stock.CosineKernel(), None),
        (stock.ConstantKernel(), None),
        (stock.MaternKernel(0.5), None),
        (stock.ScaleKernel(stock.MaternKernel(0.5)), 2),
        (stock.RBFKernel(ard_num_dims=8, batch_shape=torch.Size([2])), None),
        (stock.PeriodicKernel(active_dims=[1]) * stock.RQKernel(active_dims=[0]), None),
        (stock.SpectralMixtureKernel(2) + stock.ConstantKernel(), None),
        (stock.ScaleKernel(Matern(lengthscale_constraint=Interval(2, 3))), None),
    ],
)
def test_a_sound_kernel_passes_and_is_left_as_it_was(kernel, dim):
    before = [each.clone() for each in kernel.parameters()]
    check_kernel(kernel, dim=dim)
    torch.testing.assert_close(list(kernel.parameters()), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        (Own(lambda r, rate: r[..., 5]), "must take n x 2"),
        (Own(lambda r, rate: 1 / r.sum(-1)), "must be finite"),
        (Own(lambda r, rate: r.sum(-1).exp()), "symmetric"),
        (stock.CosineKernel(), "positive definite, but a matrix in 2-D"),
        (Own(lambda r, rate: cauchy(r / r.std(), rate)), "among any other points"),
        (Own(lambda r, rate: (1 + (r.dim() == 2)) * cauchy(r, rate)), "diag=True"),
        (Own(lambda r, rate: (-r.square().sum(-1).sqrt()).exp()), "where points coincide"),
        (Own(lambda r, rate: cauchy(r, rate.detach())), "in rate must match"),
        (Own(lambda r, rate: cauchy(r.detach(), rate)), "in the points must match"),
        (stock.ScaleKernel(Misintegrated()), "profile_integral"),
    ],
)
def test_a_broken_kernel_is_told_its_fault(kernel, words):
    with pytest.raises(ConformanceError, match=words):
        check_kernel(kernel, dim=2)


def test_a_kernel_that_differs_from_its_closed_form_is_caught():
    kernel = stock.RBFKernel()
    kernel.forward = lambda *args, **params: 2 * stock.RBFKernel().double().forward(*args, **params)
    with pytest.raises(ConformanceError, match="closed form of RBFKernel's single integral"):
        check_kernel(kernel)
