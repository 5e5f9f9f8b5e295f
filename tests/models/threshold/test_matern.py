"""The Matérn surrogate of an event."""

import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime

from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.event import Event
from torch_hbq.models.threshold.matern import SHARED, _Problem, matern_surrogate, tuned_matern
from torch_hbq.models.threshold.values import EventValues

PARAMETERS = np.array([0.5, -5.0, -4.0, 0.3, 1.0, 2.0])


@pytest.fixture
def kinked():
    X = 2 * torch.randn(60, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    Y = 3 - X[:, :2].amax(1)
    return EventValues(Observations(X, Y), X, Y, None, Event(0.0, -1), clipped=False)


def test_the_gradient_of_the_likelihood_matches_finite_differences(kinked):
    likelihood = _Problem(kinked).log_likelihood
    expected = approx_fprime(PARAMETERS, lambda each: likelihood(each)[0], 1e-6)
    assert likelihood(PARAMETERS)[1] == pytest.approx(expected, rel=1e-3, abs=1e-3)


def test_the_kernel_is_the_one_that_gpytorch_gets(kinked):
    kernel, X = matern_surrogate(kinked, PARAMETERS).kernel, kinked.variables
    assert torch.allclose(kernel.gram(X, X), kernel.module()(X, X).to_dense(), atol=1e-6)


def test_an_idle_input_gets_a_far_longer_lengthscale(kinked):
    *active, idle = np.exp(tuned_matern(kinked, None, restart=True)[len(SHARED) :])
    assert idle > 10 * max(active)
