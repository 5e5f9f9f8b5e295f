"""`torch_hbq.expectation` and its peers. Each gives the answers that it has, and NaN for others."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
from scipy import stats

import torch_hbq as hbq
from benchmarks.moments.model import LEVEL, Answers, Model, sobol_points

__all__ = ["Peer", "own", "rbd_fast", "saltelli", "sobol", "sparse_chaos"]

Peer = Callable[[Model, int, int], Answers]

NO_ANSWERS = Answers(*[np.array(np.nan)] * len(Answers._fields))
# The chaos chooses its terms from bases of these sizes, in the order of this hyperbolic norm.
BASIS_SIZES, HYPERBOLIC_NORM = (100, 300, 1000), 0.75
CHAOS_POINTS = 2**15  # for the quantile of the chaos


def own(model: Model, budget: int, seed: int) -> tuple[Answers, Answers]:
    """The answers, and their standard deviations."""
    result = hbq.expectation(model, [*model.inputs.values()], budget=budget, seed=seed, numpy=True)
    study, quantile = hbq.sensitivity(result), hbq.quantile(result, LEVEL)
    answers = result.mean, quantile.mean, study.first_order, study.total
    stds = result.std, quantile.std, study.first_order_std, study.total_std
    return Answers(*(each.numpy() for each in answers)), Answers(*(each.numpy() for each in stds))


def sobol(model: Model, budget: int, seed: int) -> Answers:
    values = model(model.from_unit(sobol_points(model.dim, budget, seed)))
    return NO_ANSWERS._replace(
        mean=np.array(values.mean()), quantile=np.array(np.quantile(values, LEVEL))
    )


def sparse_chaos(model: Model, budget: int, seed: int) -> Answers:
    """OpenTURNS' least-angle chaos on Sobol points, in the basis with the least left-out error.

    Its polynomials are Legendre's for uniform inputs, and Hermite's in the normal scores of others.
    """
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    flat = [law.dist.name == "uniform" for law in model.inputs.values()]
    unit, more = (sobol_points(model.dim, size, seed) for size in (budget, CHAOS_POINTS))
    design, probes = (np.where(flat, 2 * u - 1, stats.norm.ppf(u)) for u in (unit, more))
    law = ot.JointDistribution([ot.Uniform(-1, 1) if each else ot.Normal() for each in flat])
    basis = ot.OrthogonalProductPolynomialFactory(
        [ot.LegendreFactory() if each else ot.HermiteFactory() for each in flat],
        ot.HyperbolicAnisotropicEnumerateFunction(model.dim, HYPERBOLIC_NORM),
    )
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    values, fits = model(model.from_unit(unit))[:, None], []
    for size in BASIS_SIZES:
        strategies = ot.FixedStrategy(basis, size), ot.LeastSquaresStrategy(selection)
        algorithm = ot.FunctionalChaosAlgorithm(design, values, law, *strategies)
        algorithm.run()
        fits.append(algorithm.getResult())
    best = min(fits, key=lambda fit: min(fit.getErrorHistory()))
    indices = ot.FunctionalChaosSobolIndices(best)
    return Answers(
        np.array(ot.FunctionalChaosRandomVector(best).getMean()[0]),
        np.array(np.quantile(np.array(best.getMetaModel()(probes)), LEVEL)),
        np.array([indices.getSobolIndex(axis) for axis in range(model.dim)]),
        np.array([indices.getSobolTotalIndex(axis) for axis in range(model.dim)]),
    )


def saltelli(model: Model, budget: int, seed: int) -> Answers:
    """SALib's Sobol analysis, on as many groups of ``d + 2`` points as the budget allows."""
    from SALib.analyze import sobol as analysis
    from SALib.sample import sobol as design

    problem, groups = _unit_problem(model), max(budget // (model.dim + 2), 2)
    with warnings.catch_warnings(action="ignore"):  # a budget need not be a power of two
        unit = design.sample(problem, groups, calc_second_order=False, seed=seed)
        values = model(model.from_unit(unit))
        found = analysis.analyze(problem, values, calc_second_order=False, seed=seed)
    return NO_ANSWERS._replace(first_order=found["S1"], total=found["ST"])


def rbd_fast(model: Model, budget: int, seed: int) -> Answers:
    """SALib's RBD-FAST on a Latin hypercube, which suits small budgets but has no total indices."""
    from SALib.analyze import rbd_fast as analysis

    unit = stats.qmc.LatinHypercube(model.dim, seed=seed).random(budget)
    found = analysis.analyze(_unit_problem(model), unit, model(model.from_unit(unit)), seed=seed)
    return NO_ANSWERS._replace(first_order=np.array(found["S1"]))


def _unit_problem(model: Model) -> dict[str, object]:
    return {"num_vars": model.dim, "names": list(model.inputs), "bounds": [[0, 1]] * model.dim}
