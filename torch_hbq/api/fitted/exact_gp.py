"""The integral of an `ExactGP`, as that of a tree with one leaf for each output."""

from __future__ import annotations

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from torch_hbq.analysis import Estimate
from torch_hbq.api.fitted.cube_view import CubeView, ViewedMean, viewed_kernel
from torch_hbq.api.fitted.gp_parts import check_kernel_limits, parts_of
from torch_hbq.api.fitted.transforms import input_map, outcome_map
from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.domain import Domain, Limits, as_real_tensor
from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.given import given_leaf
from torch_hbq.recombination import IndependentSum
from torch_hbq.run.result import Result
from torch_hbq.support.status import Status
from torch_hbq.tree import Node, Tree

__all__ = ["integrate_exact_gp"]


def integrate_exact_gp(model: ExactGP, lower: Limits, upper: Limits) -> Result:
    """`torch_hbq.integrate_model` for a GP in evaluation mode."""
    gp = parts_of(model)
    domain, outputs = _domain(gp.inputs, lower, upper), len(gp.targets)
    cube, trees = Box.unit(domain.dim, domain.device), []
    with torch.no_grad():
        offset, stretch = input_map(model, gp.inputs)
        centres, spreads = outcome_map(model, outputs, gp.inputs)
        X, Y = offset + stretch * gp.inputs, centres + spreads * gp.targets
        corners = (torch.stack([domain.box.lower, domain.box.upper]) - offset) / stretch
        check_kernel_limits(gp.kernel, corners)
        for k in range(0 if domain.empty else outputs):
            view, spread = CubeView(corners, k, outputs), float(spreads[k])
            data = Observations(domain.box.to_unit(X), Y[k])
            leaf = given_leaf(
                data,
                viewed_kernel(gp.kernel, view),
                ViewedMean(gp.mean, view, float(centres[k]), spread),
                noise=spread**2 * gp.noise[k],
                outputscale=spread**2 * gp.outputscale,
            )
            trees.append(Tree(Node(cube, data, leaf), IndependentSum()))
    estimates = [Estimate(tree, domain, tree.data.Y) for tree in trees]
    return Result.of_estimates(estimates, domain, Status.BUDGET, X, Y.T.squeeze(-1))


def _domain(inputs: Tensor, lower: Limits, upper: Limits) -> Domain:
    dim = inputs.shape[-1]
    limits = []
    for name, value in (("lower", lower), ("upper", upper)):
        limit = as_real_tensor(name, value, inputs.device)
        if limit.shape not in ((), (dim,)) or not limit.isfinite().all():
            raise ValueError(
                f"{name} must be a finite number, or one for each of the model's {dim} inputs, "
                f"got {limit.tolist()}"
            )
        limits.append(limit.expand(dim))
    return Domain(limits[0], limits[1], torch.float64)
