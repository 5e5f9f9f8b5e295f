"""Fits work with BoTorch's batched L-BFGS-B, and with SciPy's own where that is unavailable."""

import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy
from botorch.generation import gen

from torch_hbq.models import optimiser

CENTRES = np.array([[0.3, -0.2], [2.0, 0.5], [-0.7, -3.0]])

ON_A_FUTURE_SCIPY = """
import sys, scipy
scipy.__version__ = "1.999.0"
sys.modules["botorch.optim.batched_lbfgs_b"] = None  # importing it now fails
import torch, torch_hbq
print(torch_hbq.integrate(torch.exp, 0, 1, budget=16).mean.item())
"""


def last_points():
    """Where each of three quadratics on ``[-1, 1]^2`` was last evaluated."""
    last = np.full_like(CENTRES, np.nan)

    def loss(points, rows):
        last[rows], offsets = points, points - CENTRES[rows]
        return offsets**2 @ [1, 5], 2 * offsets * [1, 5]

    optimiser.descend(loss, np.zeros_like(CENTRES), [(-1, 1)] * 2, 30, 10)
    return last


def test_scipys_optimiser_finds_each_rows_minimum_within_the_bounds(monkeypatch):
    monkeypatch.delattr(gen, "fmin_l_bfgs_b_batched", raising=False)
    np.testing.assert_allclose(last_points(), CENTRES.clip(-1, 1), atol=1e-6)


def test_the_batched_optimiser_does_the_same_where_botorch_supports_it(monkeypatch):
    if int(scipy.__version__.split(".")[1]) >= gen.SCIPY_UNTESTED_VERSION:
        pytest.skip("BoTorch does not support this version of SciPy")
    monkeypatch.setattr(optimiser, "minimize", None)
    np.testing.assert_allclose(last_points(), CENTRES.clip(-1, 1), atol=1e-6)


def test_a_run_works_on_a_scipy_that_breaks_the_batched_optimiser():
    command, root = [sys.executable, "-c", ON_A_FUTURE_SCIPY], Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(math.e - 1, rel=1e-4)
