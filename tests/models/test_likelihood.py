"""The batched likelihood and the scan over cuts, against dense Gaussian densities."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.core_cases import cube, log_normal, profiled
from tests.surrogate_cases import near, points, tensor
from torch_hbq import Box
from torch_hbq.coordinates.observations import Observations
from torch_hbq.kernels import RBF, Chebyshev, Matern, Wendland
from torch_hbq.models.cut_scan import CutScan, scan_cuts
from torch_hbq.models.likelihood import Likelihoods, Trial
from torch_hbq.models.sample import Hypothesis, Sample
from torch_hbq.warps import Identity, Log, SoftLog, SquareRoot

WARPS = (Identity(), Log(), SquareRoot())
KERNELS = (Matern(0.5), Chebyshev(1), Matern(2.5), RBF(), Wendland(2))


def correlation_of(X, hypothesis):
    axes = zip(hypothesis.kernels, X.split(1, -1), hypothesis.log_lengthscale, strict=True)
    factors = [k.with_lengthscale(tensor(math.exp(log))).gram(x, x) for k, x, log in axes]
    return torch.stack(factors).prod(0).detach()


def warped(Y, warp):
    """The warp of values in their own units, and the log of its Jacobian."""
    if warp == Identity():
        return Y, 0.0
    size = Y.abs()
    if warp == Log():
        return (size / size.max()).log(), -size.log().sum()
    return size.sqrt(), -(2 * size.sqrt()).log().sum()


def dense(sample, hypothesis):
    data, box = sample.data, sample.box
    matrix = correlation_of((data.X - box.lower) / box.width, hypothesis)
    values, log_jacobian = warped(data.Y, hypothesis.warp)
    if sample.constant_mean:
        values, matrix = values - values.mean(), matrix + 1
    if data.noise is None:
        return float(profiled(values, matrix) + log_jacobian)
    variances, ratio = data.noise.square(), math.exp(hypothesis.log_noise_ratio)
    if data.fit_noise:
        return float(profiled(values, matrix + ratio * (variances / variances.mean()).diag()))
    return float(log_normal(values, variances.mean() / ratio * matrix + variances.diag()))


def trial(size, dim, index, noise=None):
    box = Box(tensor([0.2] * dim), tensor([0.7] * dim))
    X = box.from_unit(points(size, dim, seed=index))
    Y = (-40.0) ** index * (1.5 + (17 * X.sum(-1)).sin())
    deviations = None if noise is None else 0.1 * Y.abs().max() * X[:, 0]
    data = Observations(X, Y, noise=deviations, fit_noise=noise == "fitted")
    sample = Sample(box, data, WARPS, constant_mean=index % 2 == 0)
    kernels = tuple(KERNELS[(index + axis) % len(KERNELS)] for axis in range(dim))
    warp = sample.warps[index % len(sample.warps)]
    return sample, Hypothesis(kernels, warp, np.log([0.1, 0.3, 0.5][:dim]), math.log(0.02))


def likelihoods(pairs, own=None):
    return Likelihoods([sample for sample, _ in pairs])([Trial.of(*pair) for pair in pairs], own)


def with_gradients(pairs):
    """For each sample and hypothesis, the likelihoods and the gradient."""
    rows = likelihoods(pairs, [s.warps.index(h.warp) for s, h in pairs])
    return [
        (row[: len(s.warps)], row[len(s.warps) :]) for row, (s, _) in zip(rows, pairs, strict=True)
    ]


def mixed_trials():
    """Unlike in size, axes, kernels, warp, mean, units and noise. Two share their sample."""
    shapes = [(9, 2), (14, 2), (5, 2), (7, 1), (12, 3), (11, 2)]
    trials = [trial(*shape, index) for index, shape in enumerate(shapes)]
    trials += [trial(8 + k, 2, k, noise) for k in (1, 2) for noise in ("known", "fitted")]
    return [*trials, (trials[0][0], trials[1][1])]


@pytest.mark.parametrize("together", [True, False])
def test_the_likelihood_is_the_density_of_the_raw_values_under_each_warp(together):
    trials = mixed_trials()
    found = likelihoods(trials) if together else [likelihoods([each])[0] for each in trials]
    for (sample, hypothesis), evidence in zip(trials, found, strict=True):
        warps = WARPS if sample.data.noise is None else WARPS[:1]
        expected = [dense(sample, replace(hypothesis, warp=warp)) for warp in warps]
        assert evidence == near(expected, abs=1e-6)


def test_the_gradient_matches_finite_differences_of_the_dense_density():
    trials, step = mixed_trials(), 1e-5
    for (sample, h), (_, gradient) in zip(trials, with_gradients(trials), strict=True):

        def moved(by, sample=sample, h=h):
            lengthscale, ratio = h.log_lengthscale + by[:-1], h.log_noise_ratio + by[-1]
            return dense(sample, replace(h, log_lengthscale=lengthscale, log_noise_ratio=ratio))

        expected = [(moved(by) - moved(-by)) / (2 * step) for by in step * np.eye(sample.dim + 1)]
        assert gradient == near(expected, rel=1e-5, abs=1e-6)


def test_values_given_as_logarithms_have_the_same_likelihood():
    sample, hypothesis = trial(9, 2, 0)
    logarithms = Observations(sample.data.X, sample.data.Y.log() - 1e4, logarithmic=True)
    (evidence,) = likelihoods([(Sample(sample.box, logarithms, WARPS, True), hypothesis)])
    expected = [dense(sample, replace(hypothesis, warp=warp)) + 9 * 1e4 for warp in WARPS]
    assert evidence == near(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("kernel", "warps", "possible"),
    [
        (Chebyshev(3), (Log(), SoftLog()), [True, False]),
        (Chebyshev(3), (SoftLog(),), [True]),
        (Chebyshev(1.5), (Log(), SoftLog()), [True, True]),
        (RBF(), (Log(), SoftLog()), [True, True]),
    ],
)
def test_the_soft_log_takes_a_polynomial_axis_only_as_the_sole_warp(kernel, warps, possible):
    X = points(9, 2)
    sample = Sample(cube(2), Observations(X, (-40 * X.prod(-1)).exp()), warps, True)
    hypothesis = Hypothesis((kernel, Matern(2.5)), warps[0], np.log([0.3, 0.3]))
    (evidence,) = likelihoods([(sample, hypothesis)])
    assert [math.isfinite(each) for each in evidence] == possible


@pytest.mark.parametrize("last", [0.0, -1.0])
def test_a_warp_is_dropped_where_it_does_not_apply(last):
    data = Observations(points(3, 1), tensor([2.0, 3.0, last]))
    assert Sample(cube(1), data, WARPS, False).warps == (Identity(),)
    assert Sample(cube(1), data, [Log()], False).warps == (Identity(),)


def test_a_failed_factorisation_spares_the_rest_of_its_batch():
    class Indefinite(RBF):
        def profile_with_slope(self, r):
            return 1 + r, r

    sample, good = trial(9, 2, 0)
    bad = replace(good, kernels=(Indefinite(),) * 2)
    (failed, gradient), (spared, _) = with_gradients([(sample, bad), (sample, good)])
    assert (failed, gradient) == ([-math.inf] * 3, [0] * 3)
    assert spared[0] == near(dense(sample, good), abs=1e-6)


@pytest.mark.parametrize("constant_mean", [False, True])
def test_the_scan_scores_each_child_as_a_separate_fit_would(constant_mean):
    X = points(10, 2)
    Y, order = 30 * (3 * X[:, 1]).exp() * (0.8 - X[:, 0]), X[:, 0].argsort()
    sign = Y[Y.abs().argmax()].sign()
    hypotheses = [trial(4, 2, index)[1] for index in range(3)]
    sample = Sample(cube(2), Observations(X, Y), WARPS, constant_mean)
    larger, _ = trial(13, 2, 1)  # it pads the sample
    beside = CutScan(larger, hypotheses[:1], WARPS[:1], larger.X[:, 1].argsort())
    alone = [CutScan(sample, [h], [warp], order) for h in hypotheses for warp in WARPS]
    *singles, best, _ = scan_cuts([*alone, CutScan(sample, hypotheses, WARPS, order), beside])
    scan = np.array([each.log_likelihood for each in singles])
    assert np.isinf(scan).any()
    assert best.log_likelihood == pytest.approx(scan.max(0))
    assert (3 * best.hypothesis + best.warp)[:, 2:].tolist() == scan.argmax(0)[:, 2:].tolist()
    for side, h, last, w in np.ndindex(2, 3, 10, 3):
        rows, found = (order.flip(0) if side else order)[: last + 1], scan[3 * h + w, side, last]
        if w and (sign * Y[rows] < 0).any():
            assert found == -math.inf
        elif last:
            values, log_jacobian = warped(Y[rows], WARPS[w])
            if WARPS[w] == Log():  # the parent's scale, not the child's, is the origin
                values = values + (Y[rows].abs().max() / Y.abs().max()).log()
            matrix = correlation_of(X[rows], hypotheses[h]) + constant_mean
            expected = profiled(values - constant_mean * values[0], matrix) + log_jacobian
            assert found == near(expected, abs=1e-6)
