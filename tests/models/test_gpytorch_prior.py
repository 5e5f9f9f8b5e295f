"""GPyTorch's priors as priors on a leaf's log lengthscales, against SciPy's densities."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from gpytorch.priors import GammaPrior, LogNormalPrior, SmoothedBoxPrior, UniformPrior
from scipy import stats

import torch_hbq as hbq
from tests.surrogate_cases import near, points
from torch_hbq.kernels import Matern
from torch_hbq.models.gpytorch_prior import as_lengthscale_prior
from torch_hbq.strategies import PenalisedComplexity
from torch_hbq.testing import check_strategy

LOGS = np.array([[-3.0, 0.2], [1.0, -0.5], [0.0, 2.0]])


@pytest.mark.parametrize(
    ("prior", "of_log"),
    [
        (GammaPrior(3.0, 6.0), stats.loggamma(3, loc=-np.log(6))),
        (LogNormalPrior(0.5, 2.0), stats.norm(0.5, 2)),
    ],
)
def test_the_density_and_its_slope_are_those_of_the_log_lengthscale(prior, of_log):
    with torch.inference_mode():
        density, slope = as_lengthscale_prior("prior", prior).log_density(LOGS, 0 * LOGS)
    np.testing.assert_allclose(density, of_log.logpdf(LOGS), atol=1e-6)
    differences = (of_log.logpdf(LOGS + 1e-6) - of_log.logpdf(LOGS - 1e-6)) / 2e-6
    np.testing.assert_allclose(slope, differences, atol=1e-6)


@pytest.mark.parametrize("prior", [GammaPrior(3.0, 6.0), SmoothedBoxPrior(0.1, 2.0, sigma=0.5)])
def test_it_passes_the_conformance_check(prior):
    check_strategy(as_lengthscale_prior("prior", prior))


def test_a_narrow_gamma_prior_decides_the_lengthscale():
    prior, X = as_lengthscale_prior("root_prior", GammaPrior(700.0, 1e4)), points(12, 1)
    method = replace(hbq.Method.bq(), kernels=[Matern(1.5)], root_prior=prior)
    (gp,) = hbq.from_data(X, X[:, 0].exp(), 0, 1, method=method).model.leaf_gps()
    assert gp.covar_module.lengthscale.item() == near(0.07, rel=0.1)


def test_our_own_priors_pass_and_unsuitable_ones_are_refused_by_name():
    assert as_lengthscale_prior("root_prior", PenalisedComplexity()) == PenalisedComplexity()
    with pytest.raises(TypeError, match="root_prior must be"):
        as_lengthscale_prior("root_prior", "gamma")
    with pytest.raises(ValueError, match="root_prior must allow every lengthscale"):
        as_lengthscale_prior("root_prior", UniformPrior(0.1, 1.0))
    with pytest.raises(ValueError, match="must be scalars"):
        as_lengthscale_prior("root_prior", GammaPrior(torch.ones(2), torch.ones(2)))
