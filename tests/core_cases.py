"""Leaves, trees and dense references that the tests of the core share."""

import math
from dataclasses import replace

import numpy as np
import torch

from torch_hbq import Box, Integrator, Method
from torch_hbq.coordinates.observations import Observations
from torch_hbq.kernels import Matern
from torch_hbq.models.fit_problem import Fit, FitProblem, ModelSpace
from torch_hbq.models.gp_batch import GPBatch, Process
from torch_hbq.models.leaf import leaves_of
from torch_hbq.models.sample import Hypothesis, Sample
from torch_hbq.recombination import IndependentSum
from torch_hbq.strategies import Context, PenalisedComplexity
from torch_hbq.support.sampling import Sampler
from torch_hbq.tree import Node, Tree
from torch_hbq.warps import Identity

CPU = torch.device("cpu")
IDENTITY, MATERN = Identity(), Matern(1.5)


def default_without(*kinds):
    """The default method, less some of its model families."""
    default = Method.default()
    return replace(default, families=[f for f in default.families if not isinstance(f, kinds)])


def cube(dim):
    return Box.unit(dim, CPU)


def midpoints(count):
    return (torch.arange(count, dtype=torch.float64).unsqueeze(-1) + 0.5) / count


def gauss_rule(box, order):
    """The nodes and weights of NumPy's Gauss-Legendre rule, as a tensor grid over a box."""
    nodes, weights = (
        torch.cartesian_prod(*[torch.from_numpy(each)] * box.dim).reshape(-1, box.dim)
        for each in np.polynomial.legendre.leggauss(order)
    )
    return box.lower + box.width * (1 + nodes) / 2, (weights * box.width / 2).prod(-1)


def log_normal(values, covariance):
    return torch.distributions.MultivariateNormal(0 * values, covariance).log_prob(values)


def profiled(values, correlation):
    """The Gaussian log density at the most likely output scale."""
    outputscale = values @ torch.linalg.solve(correlation, values) / len(values)
    return log_normal(values, outputscale * correlation)


def problem_of(data, kernels, warps=(IDENTITY,), box=None, constant_mean=False, **space):
    dim = data.X.shape[1]
    space = {"lengthscale_per_axis": True, "order_per_axis": False} | space
    sample = Sample(box or cube(dim), data, warps, constant_mean)
    return FitProblem(
        sample, ModelSpace(tuple(kernels), **space), PenalisedComplexity(), np.zeros(dim)
    )


def leaf_of(data, kernel=MATERN, lengthscale=0.5, warp=IDENTITY, **options):
    """A leaf whose kernel and lengthscale are given, not fitted."""
    problem, dim = problem_of(data, [kernel], [warp], **options), data.X.shape[1]
    hypothesis = Hypothesis((kernel,) * dim, warp, np.full(dim, math.log(lengthscale)))
    return leaves_of([Fit(problem, hypothesis, -math.inf, -math.inf)])[0]


def batch_of(X, targets, kernel, mean=0.0, offset=0.0, **options):
    """One GP with this kernel's own lengthscales."""
    dim = X.shape[1]
    lengthscales = kernel.lengthscale[0].expand(dim).tolist()
    process = Process((kernel,) * dim, lengthscales, X, targets, mean, offset, 1e-13, **options)
    return GPBatch.conditioned([process])


def tree_of(X, Y, cuts=(), recombination=None, **options):
    """A tree in which each cut divides the upper child of the one before."""

    def grow(box, data, cuts):
        node = Node(box, data, leaf_of(data, box=box, **options))
        if cuts:
            low, high = box.split(cuts[0].axis, cuts[0].position)
            children = grow(low, data.within(low), ()), grow(high, data.within(high), cuts[1:])
            node.branch(cuts[0], children)
        return node

    return Tree(grow(cube(X.shape[1]), Observations(X, Y), cuts), recombination or IndependentSum())


def context_of(X, remaining=100, wanted=None):
    """The context of a run on the unit cube that has evaluated ``X``."""
    dim = X.shape[1]
    run = Integrator([0] * dim, [1] * dim)
    run.tell(X, X[:, 0])
    return Context(Sampler(dim, 0, CPU), remaining, wanted, run.ledger.fresh)


def step(X):
    """Smooth on both sides of 0.4 on the first axis."""
    return X[:, -1].exp() + 2 * (X[:, 0] > 0.4)


STEP_INTEGRAL = math.e - 1 + 2 * 0.6
