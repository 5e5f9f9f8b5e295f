"""The family of edges: its surfaces, its sorting of points, and whole runs."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torch_hbq as hbq
from torch_hbq.models.edges.groups import smooth_groups
from torch_hbq.models.edges.layout import first_boundary
from torch_hbq.models.edges.surface import fit_surface
from torch_hbq.models.polynomial_basis import basis
from torch_hbq.support.sampling import Sampler

UNIT = [0, 0], [1, 1]


def points(count):
    return Sampler(2, 0, torch.device("cpu")).sobol(count).numpy()


def test_a_surface_has_the_evidence_and_moments_of_rejection_sampling():
    X = points(10)
    signs = np.sign(X[:, 1] - 0.3 - 0.4 * X[:, 0])
    draws = np.random.default_rng(0).standard_normal((400_000, 3))
    kept = draws[(draws @ basis(X, 1).T * signs > 0).all(1)]
    surface = fit_surface(X, signs, 1)
    assert surface.log_evidence == pytest.approx(math.log(len(kept) / len(draws)), abs=0.3)
    assert surface.mean == pytest.approx(kept.mean(0), abs=0.12)
    assert np.linalg.norm(surface.root, axis=1) == pytest.approx(kept.std(0), rel=0.25)


def test_no_plane_encloses_a_disc_but_a_conic_does():
    X = points(64)
    signs = np.sign(0.1 - np.square(X - 0.5).sum(1))
    assert fit_surface(X, signs, 1) is None
    assert (np.sign(fit_surface(X, signs, 2)(X)) == signs).all()


def test_values_alone_sort_points_into_three_bands():
    X = points(64)
    bands = np.digitize(X.sum(1), [0.75, 1.25])
    labels = smooth_groups(X, np.cos(2 * X[:, 0] - X[:, 1]) + bands, -math.inf)
    assert ((labels[:, None] == labels) == (bands[:, None] == bands)).all()


def test_a_corner_is_made_of_planes():
    X, rng = points(40), np.random.default_rng(0)
    along = rng.uniform(0, 0.6, 40)
    near = np.column_stack([along, 0.6 + 0.003 * rng.standard_normal(40)])
    X = np.vstack([X, near[:20], near[20:, ::-1]])
    boundary = first_boundary(X, (X.max(1) > 0.6).astype(int), np.ones(80, bool))
    assert [level.degree for level in boundary.levels] == [1, 1]


@pytest.mark.parametrize(("name", "rtol"), [("disc_2d", 2e-3), ("oblique_kink_2d", 1e-5)])
def test_an_edge_in_any_direction_is_followed(name, rtol):
    problem = hbq.problems.make(name, 1)
    result = hbq.integrate(problem.f, *UNIT, budget=96)
    error = abs(float(result.mean) - problem.integral)
    assert error < min(rtol * abs(problem.integral), 4 * float(result.std))


def stepped(X, height=2.0):
    """Its integral over [0, a] x [0, b] is ab + a^2 b / 2, plus height / 8 if both exceed 1/2."""
    return 1 + X[:, 0] + height * (X.sum(1) < 0.5)


@pytest.fixture(scope="module")
def run():
    height = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    result = hbq.integrate(lambda X: stepped(X, height), *UNIT, budget=96)
    assert [leaf.kernel[:4] for leaf in result.leaves] == ["Edge"]
    return result, height


def test_the_model_jumps_at_the_edge(run):
    X = torch.tensor([[0.2, 0.29], [0.2, 0.31], [0.9, 0.9]], dtype=torch.float64)
    assert run[0].model.posterior(X).mean[:, 0].tolist() == pytest.approx(
        stepped(X).tolist(), abs=1e-3
    )
    assert run[0].leaves[0].gp.posterior(X).mean[:, 0].diff()[0].abs() > 0.5


def test_a_part_of_the_box_has_its_integral_and_gradient(run):
    upper = torch.tensor([0.8, 0.7], dtype=torch.float64, requires_grad=True)
    part = run[0].integral_over([0, 0], upper)
    assert part.mean.item() == pytest.approx(0.56 + 0.224 + 0.25, abs=2e-3)
    (slopes,) = torch.autograd.grad(part.mean, upper)
    assert slopes.tolist() == pytest.approx([0.7 * 1.8, 0.8 + 0.32], abs=1e-3)


def test_the_height_of_a_jump_has_its_gradient(run):
    result, height = run
    (slope,) = torch.autograd.grad(result.mean, height, retain_graph=True)
    assert slope.item() == pytest.approx(1 / 8, abs=2e-3)


def test_a_side_that_is_flat_has_the_gradient_of_a_slope():
    rates = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    result = hbq.integrate(lambda X: (X.sum(1) < 1) * (X @ rates).exp(), *UNIT, budget=72)
    assert torch.autograd.grad(result.mean, rates)[0].tolist() == pytest.approx(
        [1 / 6] * 2, abs=5e-3
    )


def test_the_partition_plot_draws_the_edge(run):
    ax = hbq.plots.partition(run[0], ax=Figure().subplots())
    (lines,) = [each for each in ax.collections if each.get_label() == "edge"]
    vertices = lines.get_paths()[0].vertices
    assert np.abs(vertices.sum(1) - 0.5).max() < 0.01 < np.ptp(vertices[:, 0]) - 0.4


def test_the_family_steps_aside_for_a_users_kernels():
    method = replace(hbq.Method.default(), kernels=[hbq.kernels.Matern(1.5)])
    result = hbq.integrate(stepped, *UNIT, budget=48, method=method)
    assert {leaf.kernel for leaf in result.leaves} == {"Matern(3/2)"}
