"""Frames, their fit, and the parts of the density model, against autograd and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from tests.surrogate_cases import near, tensor
from torch_hbq.coordinates.posterior.climb import Climb, Terrain
from torch_hbq.coordinates.posterior.frame import Frame, Shaping
from torch_hbq.coordinates.posterior.frame_fit import Cloud, Heights, best_frame, tuned
from torch_hbq.coordinates.posterior.symmetries import Symmetries
from torch_hbq.models.density.boundary import Boundary
from torch_hbq.models.density.kernel import Hyperparameters, ResidualKernel

each_frame = pytest.mark.parametrize(
    ("dim", "drivers"), [(1, ()), (3, ()), (3, (2,)), (5, (3, 0, 4))]
)


def normal(*shape, seed=0):
    return tensor(np.random.default_rng(seed).normal(size=shape))


def bent_frame(dim, drivers):
    root = normal(dim, dim) / 4
    frame = Frame.whitening(normal(dim) / 2, root @ root.T + 0.05 * torch.eye(dim), drivers)
    return replace(frame, weights=0.2 * normal(*frame.weights.shape) * frame.layout.free)


@each_frame
def test_a_frame_is_inverted_and_has_the_determinant_that_autograd_finds(dim, drivers):
    frame, u = bent_frame(dim, drivers), normal(20, dim, seed=1)
    z = frame.to_scores(u)
    back, log_slopes = frame.from_scores(z)
    assert back.numpy() == near(u.numpy(), abs=1e-9)
    slopes = torch.autograd.functional.jacobian(lambda x: frame.from_scores(x)[0].sum(0), z)
    assert log_slopes.tolist() == near(slopes.transpose(0, 1).slogdet()[1].tolist(), abs=1e-9)


@each_frame
def test_the_derivatives_in_the_coefficients_are_those_of_autograd(dim, drivers):
    frame = bent_frame(dim, drivers)
    whitened, rows, weights = normal(7, dim, seed=2), frame.layout, frame.weights.requires_grad_()
    centre, scale = frame.features(whitened)
    shaping = Shaping(whitened, (centre, scale), rows, weights)
    (exact,) = torch.autograd.grad((shaping.log_density() + weights[-1, 1]).sum(), weights)
    in_centre, in_scale, others = (each.detach() for each in shaping.derivatives())
    assert (centre.T @ in_centre).numpy() == near(exact[rows.centre, :dim].numpy(), abs=1e-9)
    assert (scale.T @ in_scale).numpy() == near(exact[rows.scale, :dim].numpy(), abs=1e-9)
    assert others.sum(0).tolist() == near(exact[-3:][rows.free[-3:]].tolist(), abs=1e-9)


def test_the_fit_finds_the_driver_of_a_funnel_and_evens_it_out():
    u = normal(200, 4)
    z = 0.2 * torch.cat([u[:, :3] * (u[:, 3:] / 2).exp(), u[:, 3:]], 1)
    y = -u.square().sum(1) / 2 - 1.5 * u[:, 3]
    cloud, heights = Cloud(z, torch.full((200,), 1 / 200).double()), Heights(z, y, float(y.max()))
    frame = tuned(best_frame(Frame.whitening(*cloud.moments()), heights, cloud), heights, 10)
    found, log_slopes = frame.from_scores(z)
    assert frame.drivers
    assert frame.order[0] == 3
    assert (y - log_slopes + found.square().sum(1) / 2).std() < 0.15


@pytest.mark.parametrize("dim", [1, 2, 6])
def test_a_climb_reaches_the_top_of_a_narrow_tilted_hill_and_takes_its_shape(dim):
    generator = np.random.default_rng(dim)
    axes = np.linalg.qr(generator.normal(size=(dim, dim)))[0]
    covariance = axes * np.geomspace(1e-3, 3e-2, dim) ** 2 @ axes.T
    hill = stats.multivariate_normal(generator.normal(size=dim), covariance)
    z = generator.normal(size=(3 * dim + 4, dim))
    climb = Climb.starting(Terrain(z, hill.logpdf(z), 0.0), hill.logpdf(z).argmax())
    while not climb.arrived and len(z) < 25 * (dim + 2):
        z = np.r_[z, climb.propose(generator.normal(size=(20 * dim, dim)), 2)]
        climb = climb.advanced(Terrain(z, hill.logpdf(z), 0.0))
    assert climb.arrived
    assert hill.logpdf(hill.mean) - hill.logpdf(climb.centre) < 0.1
    ratios = np.linalg.eigvals(np.linalg.solve(covariance, climb.covariance())).real
    assert ratios == near(np.ones(dim), abs=0.5)


def test_the_images_of_a_mixtures_mode_hold_its_relabelling():
    priors = [stats.norm(1, 5)] * 2 + [stats.lognorm(1)] * 2 + [stats.uniform()]
    quantiles = np.stack([prior.ppf([0.1, 0.3, 0.7, 0.9]) for prior in priors], 1)
    images = Symmetries.of(quantiles).images(np.array([1.0, 2, 3, 4, 5]))
    assert [2, 1, 4, 3, -5] in images[:10].tolist()


def test_the_boundary_separates_a_curved_region_and_is_unsure_only_near_its_edge():
    z, probes = normal(200, 2), normal(500, 2, seed=1)

    def margin(points):
        return 0.8 - points[:, 0] - 0.3 * points[:, 1].square()

    boundary = Boundary.fitted(z, margin(z) > 0, torch.zeros(2).double(), torch.eye(2).double())
    chances, clear = boundary.log_allowed(probes).exp(), margin(probes).abs() > 0.4
    assert (chances[clear] - (margin(probes)[clear] > 0).double()).abs().mean() < 0.01
    assert ((chances > 0.1) & (chances < 0.9))[~clear].any()


def test_the_kernel_is_positive_definite_and_agrees_with_its_diagonal_and_its_gpytorch_face():
    hyperparameters, u = Hyperparameters(tensor([0.7, 2.0, 5.0]), 3.0), normal(30, 3)
    covariance = hyperparameters.covariance(u, u)
    assert torch.linalg.eigvalsh(covariance).min() > 0
    assert covariance.diagonal().tolist() == near(hyperparameters.variance(u).tolist())
    dense = ResidualKernel(hyperparameters)(u).to_dense().detach()
    assert dense.numpy() == near(covariance.numpy(), rel=1e-6)
