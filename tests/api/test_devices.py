"""The whole loop follows the device of the limits."""

import math

import pytest
import torch

import torch_hbq as hbq
from tests.core_cases import STEP_INTEGRAL as STEP
from tests.core_cases import step
from tests.surrogate_cases import near, tensor
from torch_hbq.strategies import GridDesign, GridMidpoints, MidpointSplit

DEVICES = [
    "cpu",
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")),
]
GRIDS = hbq.Method(
    initial_design=GridDesign(), refinement=GridMidpoints(), split_search=MidpointSplit()
)
# The integrand, its integral over the unit cube, the axes, and the keywords of the run.
CASES = {
    "default": (step, STEP, 2, {"budget": 40}),
    "paper": (step, STEP, 1, {"budget": 45, "method": "paper"}),
    "bq": (step, STEP, 2, {"budget": 40, "method": "bq"}),
    "grids": (step, STEP, 1, {"budget": 40, "method": GRIDS}),
    "known noise": (step, STEP, 1, {"budget": 20, "noise": 0.01}),
    "fitted noise": (step, STEP, 1, {"budget": 20, "noise": "fit"}),
    "lattice": (lambda X: 1 + (170 * X).cos(), 1 + math.sin(170) / 170, 1, {"budget": 96}),
    "lattice in 2-D": (lambda X: (2 * math.pi * X.sum(-1)).sin() + 0.5, 0.5, 2, {"budget": 96}),
    "oblique kink": (lambda X: (X.sum(-1) - 1).abs(), 1 / 3, 2, {"budget": 80}),
    "many axes": (lambda X: X.sum(-1).exp(), (math.e - 1) ** 8, 8, {"budget": 44}),
}


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("name", CASES)
def test_no_tensor_is_made_on_the_default_device(name, device):
    f, exact, dim, keywords = CASES[name]
    lower, upper = tensor([[0.0] * dim, [1.0] * dim]).to(device)
    with torch.device("meta"):
        result = hbq.integrate(f, lower, upper, **keywords)
        outputs = result.mean, result.std, result.X, result.Y, result.leaves[0].lower
        outputs += (result.model.posterior(result.X[:2]).variance, *result.interval())
    assert {output.device.type for output in outputs} == {device}
    assert result.mean.item() == near(exact, rel=5e-2)


@pytest.mark.parametrize("method", ["default", "paper", "bq"])
def test_python_numbers_as_limits_mean_the_cpu(method):
    expected = hbq.integrate(step, 0, 1, budget=30, method=method)
    with torch.device("meta"):
        found = hbq.integrate(step, 0, 1, budget=30, method=method)
    assert found.X.device.type == "cpu"
    assert found.history == expected.history


@pytest.mark.parametrize("device", DEVICES)
def test_pending_points_and_told_lists_follow_the_limits(device):
    limits = tensor([[0.0, 0.0], [1.0, 1.0]]).to(device)
    with torch.device("meta"):
        run = hbq.Integrator(*limits, budget=32)
        X = run.ask()
        run.tell(X.tolist(), step(X).tolist())
        outputs = run.ask(3), run.ask(3), run.pending, run.result().mean
    assert {output.device.type for output in outputs} == {device}
