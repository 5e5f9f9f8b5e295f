import math

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import MultiTaskGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize
from botorch.models.transforms.input import AffineInputTransform, Log10
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import MaternKernel, PolynomialKernel, RBFKernel, RQKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import LinearMean, Mean, ZeroMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP

import torch_hbq as hbq
from tests.surrogate_cases import near, parameter, points, tensor
from torch_hbq.kernels import RBF, Chebyshev, Matern, PerAxis
from torch_hbq.models import LeafGP

X = tensor([1.0, -2.0]) + tensor([2.0, 5.0]) * points(16, 2)
Y = -30 + 5 * (X[:, :1] * X[:, 1:] / 2).sin()
# Some of the training points lie outside this box, and some of the box is far from them.
LOWER, UPPER = tensor([1.5, -3.0]), tensor([2.5, 2.0])


def by_quadrature(model, lower, upper, order):
    """The moments of the integral of BoTorch's own posterior."""
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(order))
    dim, half = len(lower), (upper - lower) / 2
    grid = lower + half * (1 + torch.cartesian_prod(*[nodes] * dim).reshape(-1, dim))
    weights = half.prod() * torch.cartesian_prod(*[weights] * dim).reshape(-1, dim).prod(-1)
    with torch.no_grad():
        normal = model(grid) if isinstance(model, PlainGP) else model.posterior(grid).distribution
        return weights @ normal.mean, (weights @ normal.covariance_matrix @ weights).sqrt()


class PlainGP(ExactGP):
    def __init__(self, X, Y, kernel, mean, features=lambda x: x):
        super().__init__(X, Y, GaussianLikelihood())
        self.covar_module, self.mean_module, self.features = kernel, mean, features
        self.double().eval()

    def forward(self, x):
        x = self.features(x)
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


class Bowl(Mean):
    def forward(self, x):
        return x.square().sum(-1)


def sloping():
    mean = LinearMean(2).double()
    return mean.initialize(weights=tensor([[0.5], [-0.2]]), bias=tensor([0.1]))


def scaled(kernel):
    kernel.lengthscale = tensor([0.7, 1.1])
    kernel = ScaleKernel(kernel)
    kernel.outputscale = 2.5
    return kernel


OPTIONS = {
    "default": lambda: {"input_transform": Normalize(2)},
    "partly normalised": lambda: {"input_transform": Normalize(2, indices=[1])},
    "bare": lambda: {"outcome_transform": None, "mean_module": ZeroMean()},
    "fixed noise": lambda: {"train_Yvar": 0.1 + X[:, :1] / 10},
    "scaled": lambda: {"covar_module": scaled(RBFKernel(ard_num_dims=2))},
    "ours": lambda: {
        "covar_module": scaled(PerAxis([Matern(4.5), RBF()])),
        "input_transform": Normalize(2),
    },
    "not stationary": lambda: {
        "covar_module": scaled(Chebyshev(ard_num_dims=2)),
        "input_transform": Normalize(2, bounds=tensor([[0.5, -3.0], [3.0, 4.0]])),
    },
    "stationary on one axis": lambda: {
        "covar_module": scaled(PerAxis([Chebyshev(1), RBF()])),
        "input_transform": Normalize(2),
    },
    "a sum": lambda: {
        "covar_module": scaled(RQKernel(ard_num_dims=2)) + RBFKernel(active_dims=[1])
    },
    "reflected, with a slope": lambda: {
        "input_transform": AffineInputTransform(2, tensor([-2.0, 5.0]), tensor([3.0, -2.0])),
        "mean_module": sloping(),
    },
    "no closed form": lambda: {"covar_module": PolynomialKernel(2) * RBFKernel()},
    "a curved mean": lambda: {"mean_module": Bowl(), "input_transform": Normalize(2)},
}


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("name", OPTIONS)
def test_the_integral_is_that_of_botorchs_posterior(name):
    model = SingleTaskGP(X, Y, **OPTIONS[name]())
    if name == "default":
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    elif hasattr(model.mean_module, "constant"):
        model.mean_module.constant = 0.3
    training = model.training
    result = hbq.integrate_model(model, LOWER, UPPER)
    assert model.training == training
    assert [result.mean.item(), result.std.item()] == near(
        by_quadrature(model, LOWER, UPPER, 28), rel=1e-6
    )
    assert torch.allclose(result.X, X)
    assert torch.allclose(result.Y, Y[:, 0])
    ours, theirs = (m.posterior((LOWER + UPPER)[None] / 2) for m in (result.model, model))
    assert torch.allclose(ours.variance, theirs.variance)


def test_gpytorchs_matern_is_integrated_in_one_dimension_with_gradients_in_the_limits():
    x, end = points(8, 1), parameter(0.2)
    model = SingleTaskGP(x, x.exp(), covar_module=MaternKernel(2.5))
    result = hbq.integrate_model(model, 0.9, end)
    expected = by_quadrature(model, tensor([0.9]), tensor([0.2]), 60)
    assert [result.mean.item(), result.std.item()] == near(expected, rel=1e-6)
    (slope,) = torch.autograd.grad(result.mean, end)
    assert slope.item() == near(model.posterior(tensor([[0.2]])).mean.item())
    assert hbq.integrate_model(model, 0.5, 0.5).mean == 0


def test_each_output_keeps_its_own_hyperparameters():
    model = SingleTaskGP(X, torch.cat([Y, X[:, :1].exp()], -1), input_transform=Normalize(2))
    model.covar_module.lengthscale = tensor([[[0.4, 0.5]], [[0.9, 2.0]]])
    model.likelihood.noise = tensor([[0.01], [0.1]])
    result = hbq.integrate_model(model, LOWER, UPPER)
    for k in range(2):
        expected = by_quadrature(model.subset_output([k]), LOWER, UPPER, 16)
        assert [result.mean[k].item(), result.std[k].item()] == near(expected, rel=1e-6)


def test_several_outputs_may_share_a_kernel_without_a_closed_form():
    model = SingleTaskGP(
        points(16, 2), torch.cat([Y, X[:, :1]], -1), covar_module=PolynomialKernel(2)
    )
    result = hbq.integrate_model(model, 0, 1)
    grid = torch.cartesian_prod(*[0.5 + tensor([-1, 1]) / 12**0.5] * 2)  # exact for quadratics
    assert result.mean.tolist() == near(model.posterior(grid).mean.mean(0))


@pytest.mark.parametrize("kernel", [MaternKernel(2.5), PolynomialKernel(1) * RBFKernel()])
def test_a_plain_gp_is_integrated_with_gradients_in_the_limits(kernel):
    model, end = PlainGP(X, Y[:, 0] + 30, kernel, sloping()), parameter(UPPER.tolist())
    result = hbq.integrate_model(model, LOWER, end)
    expected = by_quadrature(model, LOWER, UPPER, 24)
    assert [result.mean.item(), result.std.item()] == near(expected, rel=1e-5)
    (slope,) = torch.autograd.grad(result.mean, end)
    step = tensor([1e-3, 0])
    above, below = (by_quadrature(model, LOWER, UPPER + h, 24)[0] for h in (step, -step))
    assert slope[0].item() == near((above - below) / 2e-3, rel=1e-4)
    assert not hbq.integrate_model(model, LOWER, UPPER).mean.requires_grad


def test_the_error_bar_covers_the_error_of_a_numerical_rule():
    class Kink(Mean):
        def forward(self, x):
            return (x[..., 0] - 0.3).abs()

    x = points(12, 1)
    result = hbq.integrate_model(LeafGP(x, Kink()(x), RBF(), mean=Kink(), outputscale=1e-20), 0, 1)
    assert 0 < abs(result.mean - 0.29) < 3 * result.std < 1e-4


@pytest.mark.parametrize("kernel", [Matern(2.5), RQKernel()])
@pytest.mark.parametrize("options", [{"uncertain_mean": True, "mean": -28.0}, {"nugget": 1e-3}])
def test_a_leaf_gp_keeps_its_scale_its_unknown_constant_and_its_nugget(kernel, options):
    model = LeafGP(X, Y, kernel, **options)
    result = hbq.integrate_model(model, LOWER, UPPER)
    expected = by_quadrature(model, LOWER, UPPER, 28)
    assert [result.mean.item(), result.std.item()] == near(expected, rel=1e-4)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: SingleTaskGP(X, -Y, outcome_transform=Log()), "Standardize"),
        (lambda: SingleTaskGP(X, Y, input_transform=Log10([0])), "Normalize"),
        (lambda: MultiTaskGP(torch.cat([X, X[:, :1] > 2], -1), Y, 2), "single task"),
        (lambda: PlainGP(X, Y[:, 0], RBFKernel(), ZeroMean(), torch.tanh), "feature map"),
        (lambda: PlainGP(X, Y[:, 0], RBFKernel(), None), "mean_module"),
    ],
)
def test_a_model_that_is_more_than_a_kernel_and_a_mean_is_refused(build, words):
    with pytest.raises(TypeError, match=words):
        hbq.integrate_model(build(), LOWER, UPPER)


@pytest.mark.parametrize("kernel", [Chebyshev(), RBFKernel() + ScaleKernel(Chebyshev())])
def test_a_chebyshev_series_is_not_integrated_beyond_its_interval(kernel):
    model = SingleTaskGP(X, Y, covar_module=kernel, input_transform=Normalize(2))
    with pytest.raises(ValueError, match=r"within \[0, 1\], but on axis 1"):
        hbq.integrate_model(model, LOWER, UPPER)


def test_bad_arguments_are_refused():
    x = points(4, 2)
    with pytest.raises(TypeError, match="SingleTaskGP"):
        hbq.integrate_model(torch.exp, 0, 1)
    with pytest.raises(ValueError, match="batch"):
        hbq.integrate_model(SingleTaskGP(x.expand(3, 4, 2), x[:, :1].expand(3, 4, 1)), 0, 1)
    with pytest.raises(ValueError, match="batch"):
        hbq.integrate_model(PlainGP(x, x.T, RBFKernel(), ZeroMean()), 0, 1)
    with pytest.raises(ValueError, match="no training data"):
        hbq.integrate_model(PlainGP(None, None, RBFKernel(), ZeroMean()), 0, 1)
    for upper in ([1, 1, 1], math.inf):
        with pytest.raises(ValueError, match=r"upper must be a finite .* 2 inputs"):
            hbq.integrate_model(SingleTaskGP(x, x[:, :1]), 0, upper)
