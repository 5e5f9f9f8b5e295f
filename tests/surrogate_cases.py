"""Methods and results that the tests of gradients, sub-boxes and the BoTorch model share."""

from dataclasses import replace

import pytest
import torch

import torch_hbq as hbq
from torch_hbq.coordinates.domain import Domain
from torch_hbq.kernels import RBF, Matern
from torch_hbq.models.leaf_model import Setting
from torch_hbq.run.evaluation_log import EvaluationLog
from torch_hbq.run.progress import Progress
from torch_hbq.run.state import Job
from torch_hbq.strategies import CoordinateSearch, Goal
from torch_hbq.warps import Identity, Log, SquareRoot

# Searched cuts can follow the jump that several tests integrate.
PAPER = replace(hbq.Method.paper(), split_search=CoordinateSearch())
SMOOTH = replace(PAPER, kernels=[Matern(1.5), Matern(4.5), RBF()], constant_mean=True)
LOG = replace(SMOOTH, warps=[Log()])
SQUARE_ROOT = replace(SMOOTH, warps=[SquareRoot()])
WARPED = replace(SMOOTH, warps=[Identity(), Log()])


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def _numbers(value):
    if isinstance(value, (list, tuple)):
        return [_numbers(item) for item in value]
    return value.tolist() if isinstance(value, torch.Tensor) else value


def near(expected, rel=None, abs=None):
    """`pytest.approx` for tensors, with no absolute tolerance unless one is given."""
    return pytest.approx(
        _numbers(expected), rel=rel or (0 if abs else 1e-6), abs=_numbers(abs or 0)
    )


def parameter(values):
    return tensor(values).requires_grad_()


def points(count, dim, seed=0):
    return torch.quasirandom.SobolEngine(dim, True, seed).draw(count, dtype=torch.float64)


def jump(X):
    """Positive below 0.4 on the first axis, and of either sign above it."""
    x = X[..., 0]
    return torch.where(x < 0.4, (3 * x).exp(), (9 * x).sin()) * (1 + X[..., 1:].sum(-1))


def from_logarithms(X, log_Y, lower, upper, method):
    """The result of a run whose values are logarithms."""
    ledger = EvaluationLog(Domain(lower, upper), None, logarithmic=True)
    ledger.record(X, log_Y)
    method = replace(method, eager_splits=True)
    setting = Setting(ledger.domain.chart, True, False, len(X), 0.0, X[:0])
    progress = Progress(Job(method, Goal(len(X)), setting, ledger.domain.measure), ledger)
    return hbq.Result.of_run(ledger, progress.states(), hbq.Status.BUDGET)


def recalibrated(result, inflation, doubt):
    """The result with every leaf's calibration replaced. The doubt is in the tree's units."""
    (estimate,) = result._estimates
    tree = estimate.tree.copy()
    for node in tree.leaves():
        node.inflation, node.doubt = inflation, doubt
    estimate = replace(estimate, tree=tree, reported=None)
    return hbq.Result.of_estimates([estimate], estimate.domain, result.status, result.X, result.Y)
