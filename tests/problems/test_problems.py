import itertools
import math
import pickle

import mpmath
import numpy as np
import pytest
import torch
from scipy import integrate, stats

from torch_hbq import problems
from torch_hbq.problems import FAMILIES, GENZ_FAMILIES, genz, make, pde

REGULARITIES = {"smooth", "kinked", "discontinuous", "singular"}


def values(problem, points):
    points = np.asarray(points, dtype=float).reshape(-1, problem.dim)
    return problem.f(torch.from_numpy(points)).numpy()


def parameters(problem):
    return {name: value.numpy() for name, value in problem.f.parameters.items()}


def sobol(problem, size):
    unit = stats.qmc.Sobol(problem.dim, rng=0).random(size)
    return stats.qmc.scale(unit, problem.lower.numpy(), problem.upper.numpy())


def product_rule(edges, order):
    """A composite Gauss rule with the given panel edges along each axis."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    axes, masses = [], []
    for edge in map(np.asarray, edges):
        half = np.diff(edge)[:, None] / 2
        axes.append((edge[:-1, None] + half * (nodes + 1)).ravel())
        masses.append((half * weights).ravel())
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
    return points, np.prod(np.meshgrid(*masses, indexing="ij"), 0).ravel()


def quad(f, lower, upper):
    return integrate.quad(f, lower, upper, epsabs=1e-13, epsrel=1e-12, limit=200)[0]


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_matches_its_catalogue_entry_and_a_sobol_average(name):
    family, problem = FAMILIES[name], make(name, 1)
    y = values(problem, sobol(problem, 2**14)) * float((problem.upper - problem.lower).prod())
    assert (problem.name, problem.dim) == (name, family.dim)
    assert len(family.tags & REGULARITIES) == 1
    assert "signed" in family.tags or y.min() >= 0
    assert abs(y.mean() - problem.integral) < 0.03 * np.abs(y).mean()


@pytest.mark.parametrize("name", FAMILIES)
def test_integrands_survive_pickling_and_follow_their_input(name):
    problem = make(name, 2)
    x = torch.from_numpy(sobol(problem, 8))
    with torch.device("meta"):
        again = pickle.loads(pickle.dumps(make(name, 2)))
        assert torch.equal(again.f(x), problem.f(x))
    assert problem.f(x.float()).dtype == torch.float64
    assert problem.f(x[:0]).shape == (0,)
    if not name.startswith("sir"):  # Thousands of operations on the meta device are slow.
        assert problem.f(x.to("meta")).device.type == "meta"


@pytest.mark.parametrize("name", [n for n in FAMILIES if not n.startswith("oscillatory")])
def test_integrals_are_not_lost_to_cancellation(name):
    for seed in range(4 if "signed" in FAMILIES[name].tags else 1):
        problem = make(name, seed)
        assert abs(problem.integral) > 0.04 * np.abs(values(problem, sobol(problem, 256))).mean()


@pytest.mark.parametrize(
    "name", [name for name, family in FAMILIES.items() if "smooth" in family.tags]
)
def test_smooth_references_match_a_composite_gauss_rule(name):
    problem = make(name, 3)
    if problem.dim > 5:
        estimate, tolerance = values(problem, sobol(problem, 2**16)).mean(), 1e-5
    else:
        panels, order = {1: (200, 16), 2: (20, 16), 3: (3, 20), 4: (1, 16), 5: (1, 12)}[problem.dim]
        edges = np.linspace(problem.lower.numpy(), problem.upper.numpy(), panels + 1).T
        points, weights = product_rule(edges, order)
        estimate, tolerance = values(problem, points) @ weights, 1e-5 if problem.dim > 4 else 1e-11
    assert problem.integral == pytest.approx(estimate, rel=tolerance, abs=0)


@pytest.mark.parametrize("dim", [1, 2, 7, 20])
@pytest.mark.parametrize("family", ["product_peak", "gaussian", "continuous", "discontinuous"])
def test_separable_genz_references_are_products_of_line_integrals(family, dim):
    problem = genz(family, dim, seed=4)
    kinks = parameters(problem).get("centre", parameters(problem).get("edge"))
    anchor = kinks / 2
    height = expected = values(problem, anchor)[0]
    for axis in range(dim):
        nodes, weights = product_rule([[0, kinks[axis], 1]], 60)
        line = np.where(np.arange(dim) == axis, nodes, anchor)
        expected *= values(problem, line) @ weights / height
    assert problem.integral == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize("dim", [1, 20])
def test_oscillatory_reference_is_the_real_part_of_a_product(dim):
    problem = genz("oscillatory", dim, seed=4)
    rate, phase = parameters(problem)["rate"], parameters(problem)["phase"]
    expected = (np.exp(1j * phase) * np.prod(np.expm1(1j * rate) / (1j * rate))).real
    assert problem.integral == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(("dim", "difficulty"), [(1, 9), (5, 1e-3), (5, 1e4), (10, 9)])
def test_corner_peak_reference_matches_the_sum_over_corners(dim, difficulty):
    problem = genz("corner_peak", dim, seed=5, difficulty=difficulty)
    with mpmath.workdps(80):
        rate = [mpmath.mpf(a) for a in parameters(problem)["rate"].tolist()]
        subsets = (s for size in range(dim + 1) for s in itertools.combinations(rate, size))
        total = mpmath.fsum((-1) ** len(s) / (1 + mpmath.fsum(s)) for s in subsets)
        expected = float(total / mpmath.fprod(rate) / math.factorial(dim))
    assert problem.integral == pytest.approx(expected, rel=1e-13, abs=0)


def test_corner_peak_reference_holds_in_twenty_dimensions():
    problem = genz("corner_peak", 20, seed=5)
    rate = parameters(problem)["rate"]
    # Expand about the centre: the moments of the centred sum come from its generating function.
    moments = np.ones(1)
    powers = np.arange(170)  # As far as factorials fit in a float; the tail is about 1e-12.
    for half in rate / (2 + rate.sum()):
        terms = [(k % 2 == 0) * (30 * half) ** k / math.factorial(k + 1) for k in powers.tolist()]
        moments = np.convolve(moments, terms)[: len(powers)]
    series = sum(m * (math.perm(20 + k, k) / 30**k) for k, m in enumerate(moments))
    assert problem.integral == pytest.approx(series / (1 + rate.sum() / 2) ** 21, rel=1e-11, abs=0)


@pytest.mark.parametrize(
    ("name", "key"),
    [("staircase_1d", "breaks"), ("cusp_1d", "centre"), ("endpoint_singularity_1d", None)],
)
def test_irregular_references_in_one_dimension_match_quadpack(name, key):
    problem = make(name, 6)
    edges = [0, *np.ravel(parameters(problem).get(key, [])), 1]
    pieces = [quad(lambda x: values(problem, x)[0], a, b) for a, b in itertools.pairwise(edges)]
    assert problem.integral == pytest.approx(sum(pieces), rel=1e-11)


@pytest.mark.parametrize("name", ["disc_2d", "cone_2d"])
def test_round_references_match_a_polar_rule(name):
    problem = make(name, 6)
    centre, radius = parameters(problem)["centre"], parameters(problem)["radius"]
    polar, weights = product_rule([[0, radius], [0, 2 * np.pi]], 50)
    r, angle = polar.T
    inside = values(problem, centre + (r * [np.cos(angle), np.sin(angle)]).T) @ (r * weights)
    outside = values(problem, [0, 0])[0] * (1 - np.pi * radius**2)
    assert problem.integral == pytest.approx(inside + outside, rel=1e-12)


@pytest.mark.parametrize("name", ["oblique_jump_2d", "oblique_kink_2d", "payoff_3d"])
def test_oblique_references_match_a_rule_that_is_cut_along_the_plane(name):
    problem = make(name, 6)
    known = parameters(problem)
    if "line" in known:
        slope, offset = np.array([-np.diff(known["line"])[0], 1]), known["line"][0]
    else:
        slope, offset = known["slope"], known.get("offset") or np.log(known["strike"])

    def nested_rule(start):
        axis = len(start)
        if axis == problem.dim:
            return [(*start, 1.0)]
        corners = itertools.product((0, 1), repeat=problem.dim - axis - 1)
        cuts = [(offset - slope @ [*start, 0, *corner]) / slope[axis] for corner in corners]
        nodes, weights = product_rule([np.unique(np.clip([0, *cuts, 1], 0, 1))], 12)
        return [
            (*row[:-1], row[-1] * weight)
            for node, weight in zip(nodes[:, 0], weights, strict=True)
            for row in nested_rule((*start, node))
        ]

    rule = np.array(nested_rule(()))
    assert problem.integral == pytest.approx(values(problem, rule[:, :-1]) @ rule[:, -1], rel=1e-12)


def test_edge_singularity_reference_matches_a_graded_rule():
    problem = make("edge_singularity_2d", 6)
    points, weights = product_rule([[0, *2.0 ** np.arange(-40, 1)], [0, 1]], 16)
    assert problem.integral == pytest.approx(values(problem, points) @ weights, rel=1e-12)


def test_corner_singularity_reference_matches_a_graded_rule():
    problem = make("corner_singularity_2d", 6)
    points, weights = product_rule([[0, *0.5 ** np.arange(50, -1, -1)]] * 2, 8)
    assert problem.integral == pytest.approx(values(problem, points) @ weights, rel=1e-10)


def test_sir_evidence_has_the_published_value():
    assert math.log(problems.sir().integral) == pytest.approx(-7.008658, abs=1e-6)
    assert make("sir", 7).integral == problems.sir((34, 4)).integral
    assert len({make("sir_2d", seed).integral for seed in range(4)}) > 1


@pytest.mark.parametrize("rates", [(0.4, 0.15), (0.1, 0.5), (1.0, 0.01), (1.0, 0.5)])
def test_sir_likelihood_matches_an_adaptive_solve_of_all_compartments(rates):
    beta, gamma = rates

    def slope(_, state):
        infections, recoveries = beta * state[0] * state[1] / 200, gamma * state[1]
        return [-infections, infections - recoveries, recoveries]

    solution = integrate.solve_ivp(
        slope, (0, 35), [195, 5, 0], "DOP853", t_eval=[0, 7, 28, 35], rtol=1e-12, atol=1e-22
    )
    expected = stats.poisson.logpmf([30, 6], -np.diff(solution.y[0])[::2]).sum()
    x = torch.tensor([rates], dtype=torch.float64)
    assert problems.sir_log_likelihood(x, (30, 6)).item() == pytest.approx(expected, rel=1e-4)
    assert problems.sir((30, 6)).f(x).log().item() == pytest.approx(
        expected - math.log(0.9 * 0.49), rel=1e-4
    )


def test_pde_solver_recovers_a_manufactured_solution():
    x = np.linspace(0, 1, 4001)
    step = stats.logistic(0.45, 1 / 25)
    diffusivity = np.exp(-3 - 5 * step.cdf(x))
    u, slope = np.sin(np.pi * x), np.pi * np.cos(np.pi * x)
    source = diffusivity * (5 * step.pdf(x) * slope + np.pi**2 * u) + 5 * u
    np.testing.assert_allclose(pde.steady_state(x, source), u, atol=1e-6)


@pytest.mark.parametrize(("name", "cells"), [("pde_1d", 7999), ("piecewise_gp_1d", 80_000)])
def test_tabulated_references_match_the_midpoint_rule(name, cells):
    problem = make(name, 8)
    midpoints = (np.arange(cells) + 0.5) / cells
    assert problem.integral == pytest.approx(values(problem, midpoints).mean(), rel=1e-12)


def test_piecewise_gp_has_the_structure_that_it_reports():
    problem = problems.piecewise_gp(9)
    assert problem.breaks == pytest.approx((0.1, 0.9))
    assert problem.orders == (0.5, 2.5, 0.5)
    centre = np.linspace(0.1, 0.9, 64_001)
    assert integrate.trapezoid(values(problem, centre), centre) == pytest.approx(2, rel=1e-10)
    for position in problem.breaks:
        assert np.ptp(values(problem, position + np.array([-1.25e-5, 0, 1.25e-5]))) < 1


@pytest.mark.parametrize(
    ("start", "stop", "lag", "covariance"),
    [
        (0.0, 0.1, 5e-4, lambda r: 25 * np.exp(-r / 0.02)),
        (0.9, 1.0, 5e-4, lambda r: 25 * np.exp(-r / 0.02)),
        (0.2, 0.9, 1e-2, lambda r: np.polyval([1 / 3, 1, 1], r * 500**0.5) / np.exp(r * 500**0.5)),
    ],
)
def test_piecewise_gp_has_the_curvature_of_its_matern_kernels(start, stop, lag, covariance):
    x = np.arange(start, stop, lag)
    paths = np.array([values(problems.piecewise_gp(seed), x) for seed in range(8)])
    expected = 6 * covariance(0) - 8 * covariance(lag) + 2 * covariance(2 * lag)
    assert np.mean(np.diff(paths, 2) ** 2) == pytest.approx(expected, rel=0.3)


@pytest.mark.parametrize("family", GENZ_FAMILIES)
def test_make_takes_genz_families_in_any_dimension(family):
    assert make(f"{family}_12d", 3).integral == genz(family, 12, 3).integral
    assert make(f"{family}_12d", 4).integral != genz(family, 12, 3).integral


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: make("corner_peek_2d"), "did you mean 'corner_peak_2d'"),
        (lambda: genz("peak", 2), "unknown Genz family"),
        (lambda: genz("gaussian", 0), "dim must be"),
        (lambda: genz("gaussian", 2, difficulty=0), "difficulty must be"),
        (lambda: problems.sir((3, -1)), "non-negative"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
