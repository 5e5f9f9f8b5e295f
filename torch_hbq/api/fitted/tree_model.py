"""The integral of a `TreeModel`, as it was fitted or after conditioning."""

from __future__ import annotations

import torch

from torch_hbq.analysis import Estimate, TreeModel
from torch_hbq.analysis.conditioned import ConditionedEstimate
from torch_hbq.analysis.process import TreeProcess
from torch_hbq.coordinates.domain import Limits
from torch_hbq.run.result import Result
from torch_hbq.support.status import Status

__all__ = ["integrate_tree_model"]


def integrate_tree_model(model: TreeModel, lower: Limits, upper: Limits) -> Result:
    """`torch_hbq.integrate_model` for a `TreeModel` that is not a batch."""
    processes, domain = model.processes, model.processes[0].domain
    X, Y = model.train_X.to(domain.device), model.train_Y.to(domain.device)
    if told := [process.told for process in processes if process.told is not None]:
        X = torch.cat([X, told[0].X.detach().to(X)])
        Y = torch.cat([Y, torch.stack([each.Y.detach() for each in told], -1).to(Y)])
    resolved = all(process.reported is None or process.reported.resolved for process in processes)
    status = Status.BUDGET if resolved else Status.UNRESOLVED
    whole = Result.of_estimates(list(map(_estimate, processes)), domain, status, X, Y.squeeze(-1))
    return whole.integral_over(lower, upper)


def _estimate(process: TreeProcess) -> Estimate:
    fitted = process.tree, process.domain, process.tree.data.Y.detach(), process.reported
    if process.told is None:
        return Estimate(*fitted)
    if process.tree.data.logarithmic:
        raise ValueError(
            "a model of logarithms cannot be integrated after conditioning, since the integral is "
            "far from linear in them; tell the new values to the run instead"
        )
    return ConditionedEstimate(*fitted, conditioned=process)
