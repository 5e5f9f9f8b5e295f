"""Our kernels take GPyTorch's priors and constraints on their lengthscales."""

from functools import partial

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import RBFKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior

from tests.surrogate_cases import near, points, tensor
from torch_hbq.kernels import RBF, Chebyshev, Hermite, Matern, PerAxis, Wendland

KINDS = [RBF, Matern, Wendland, Chebyshev, Hermite, partial(PerAxis, [RBF()])]


@pytest.mark.parametrize("kind", KINDS)
def test_a_copy_with_another_lengthscale_keeps_the_prior_and_the_constraint(kind):
    original = kind(lengthscale_prior=GammaPrior(3, 6), lengthscale_constraint=Interval(2, 3))
    kernel = original.with_lengthscale(tensor([2.25]))
    ((_, module, _, read, _),) = kernel.named_priors()
    assert read(module).item() == near(2.25)
    assert original.lengthscale.item() == 2.5
    with pytest.raises(ValueError, match="outside Interval"):
        kernel.lengthscale = 1.0


@pytest.mark.parametrize(
    "options",
    [
        lambda: {"lengthscale_prior": GammaPrior(30, 200)},
        lambda: {"lengthscale_constraint": GreaterThan(0.75, transform=None, initial_value=1.0)},
    ],
)
def test_a_fit_finds_the_same_lengthscale_as_with_gpytorchs_kernel(options):
    X, found = points(10, 1), []
    for kind in (RBF, RBFKernel):
        model = SingleTaskGP(X, (5 * X).sin(), covar_module=kind(**options()))
        with torch.random.fork_rng([]):
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        found.append(model.covar_module.lengthscale.item())
    assert found[0] == near(found[1], rel=1e-3)


@pytest.mark.parametrize("name", ["lengthscale_prior", "lengthscale_constraint"])
def test_anything_else_is_refused(name):
    with pytest.raises(TypeError, match=name):
        RBF(**{name: (0.1, 2)})
