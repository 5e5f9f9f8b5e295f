"""The evidence benchmark's references are right, and its figures mean what they say."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

from benchmarks.evidence.__main__ import main
from benchmarks.evidence.importance import by_importance_sampling
from benchmarks.evidence.methods import Estimate
from benchmarks.evidence.model import Model, Reference, from_scores
from benchmarks.evidence.quadrature import by_quadrature
from benchmarks.evidence.scores import peer_row, summary_row
from benchmarks.evidence.suites import MODELS, make
from benchmarks.evidence.trial import Trial, measure, symmetrised_kl
from torch_hbq.problems import sir

STANDARD = Reference(-3.0, 1e-9, np.zeros(2), np.eye(2))
FLAT = Model(lambda X: np.full(len(X), -3.0), [stats.norm()] * 2, lambda *_: STANDARD)


@pytest.mark.parametrize("name", MODELS)
def test_a_likelihood_is_a_number_all_over_its_prior_and_repeats_with_its_seed(name):
    model = make(name, 3)
    X = from_scores(model.priors, np.random.default_rng(0).uniform(-7, 7, (200, model.dim)))
    with np.errstate(over="ignore", divide="ignore"):
        values, again = model.log_likelihood(X), make(name, 3).log_likelihood(X)
    assert name.endswith(f"_{model.dim}d")
    assert values.shape == (200,)
    assert (values < np.inf).all()
    assert np.array_equal(values, again)


def test_quadrature_matches_the_conjugate_gamma_posterior():
    reference = by_quadrature(lambda X: stats.poisson.logpmf(40, X[:, 0]), [stats.gamma(2, 0, 99)])
    assert reference.log_z == pytest.approx(stats.nbinom.logpmf(40, 2, 0.01), abs=1e-10)
    assert reference.mean.item() == pytest.approx(42 * 0.99)
    assert reference.covariance.item() == pytest.approx(42 * 0.99**2)


def test_quadrature_integrates_up_to_a_jump():
    def log_likelihood(X):
        return np.where(X[:, 0] > 0.3, -X[:, 0], -np.inf)

    reference = by_quadrature(log_likelihood, [stats.expon()], breaks=[0.3])
    assert reference.log_z == pytest.approx(-0.6 - math.log(2), abs=1e-10)


def test_the_epidemic_has_the_evidence_of_the_packaged_problem():
    model = make("sir_2d")
    assert model.budget == 100
    assert model.reference.log_z == pytest.approx(math.log(sir().integral), abs=1e-9)


def test_heavy_tails_match_quadpack():
    model = make("cauchy_location_1d")

    def joint(x):
        return math.exp(model.log_likelihood(np.array([[x]])).item()) * model.priors[0].pdf(x)

    centre = model.reference.mean.item()
    halves = [(-np.inf, centre), (centre, np.inf)]
    evidence = sum(integrate.quad(joint, *half, epsabs=0, epsrel=1e-10)[0] for half in halves)
    assert model.reference.log_z == pytest.approx(math.log(evidence), abs=1e-8)


def test_importance_sampling_weighs_two_unequal_modes():
    centres, shares = np.array([[-2.0, 1, 0], [3, 0, 1]]), np.array([0.2, 0.8])

    def log_likelihood(X):
        return special.logsumexp(stats.norm.logpdf(X[:, None], centres, 0.1).sum(2), 1, shares)

    masses = shares * stats.norm.pdf(centres, 0, math.hypot(5, 0.1)).prod(1)
    reference = by_importance_sampling(log_likelihood, [stats.norm(0, 5)] * 3, centres, pieces=1)
    assert abs(reference.log_z - math.log(masses.sum())) < 4 * reference.error < 2e-3
    assert reference.mean == pytest.approx(masses @ centres / masses.sum() * 25 / 25.01, abs=5e-3)


@pytest.mark.parametrize("name", ["linear_6d", "two_decays_5d"])
def test_integrating_the_coefficients_out_agrees_with_sampling_them(name):
    model = make(name)
    exact = model.reference
    sampled = by_importance_sampling(model.log_likelihood, model.priors, exact.mean)
    scale = np.sqrt(exact.covariance.diagonal())
    assert exact.log_z == pytest.approx(sampled.log_z, abs=2e-3)
    assert np.abs((exact.mean - sampled.mean) / scale).max() < 0.01
    assert np.abs((exact.covariance - sampled.covariance) / np.outer(scale, scale)).max() < 0.02


def test_the_mixture_reference_holds_both_labellings():
    mean = make("normal_mixture_5d").reference.mean
    assert mean[0] == pytest.approx(mean[1], abs=0.02)
    assert mean[4] == pytest.approx(0.5, abs=2e-3)


def test_an_unidentified_coefficient_keeps_its_prior():
    model = make("negative_binomial_5d")
    assert model.reference.covariance[3, 3] == pytest.approx(model.priors[3].var(), rel=0.01)


def test_the_divergence_matches_the_formula_for_two_normals():
    # The draws have mean 1 and variance 2. The divergences are 1 - log(2) / 2 and log(2) / 2.
    reference = Reference(0.0, 0.0, np.zeros(1), np.eye(1))
    assert symmetrised_kl(reference, np.array([[0.0], [2.0]])) == pytest.approx(0.5)
    assert symmetrised_kl(reference, np.ones((5, 1))) == math.inf


def estimator(log_z, evaluations=10):
    def estimate(log_likelihood, priors, budget, seed):
        log_likelihood(np.zeros((evaluations, 2)))
        rng = np.random.default_rng(seed)
        return Estimate(log_z, (log_z - 0.1, log_z + 0.3), False, lambda n: rng.normal(size=(n, 2)))

    return estimate


def test_a_trial_is_covered_by_the_interval_and_not_by_its_half_width():
    below, above = (measure(estimator(log_z), FLAT, 10, 0) for log_z in (-3.25, -2.85))
    assert (below.covered, above.covered) == (True, False)
    assert (below.error, below.half_width, below.evaluations) == pytest.approx((0.25, 0.2, 10))
    assert below.divergence < 1e-3


@pytest.mark.parametrize("bad", [estimator(-3, 11), estimator(math.nan), lambda *_: 1 / 0])
def test_overspending_nan_and_exceptions_are_confident_misses(bad):
    row = summary_row([measure(bad, FLAT, 10, 0)])
    assert (row["error"], row["coverage"], row["confident misses"]) == (math.inf, 0, 1)


def test_the_summary_of_four_known_trials():
    trials = [
        Trial(0.01, half_width=0.04, covered=True, seconds=1),
        Trial(0.2, half_width=0.1, seconds=2),
        Trial(0.6, half_width=0.1, seconds=3),
        Trial(9.0, half_width=0.1, unresolved=True, seconds=10),
    ]
    expected = {
        "error": 0.4,
        "worst": 9,
        "within 0.1": 0.25,
        "coverage": 0.25,
        "width": (1 / 2 + 1 / 6) / 2,
        "confident misses": 0.25,
        "unresolved": 0.25,
        "CPU s": 2.5,
    }
    row = summary_row(trials)
    assert {key: row[key] for key in expected} == pytest.approx(expected)
    assert peer_row([Trial(1.0, seconds=12)] * 4, trials)["time ratio"] == 5


@pytest.mark.parametrize(
    "arguments", [["--only", "nothing"], ["--first-seed", "-1"], ["--peer-bound", "1"]]
)
def test_the_command_refuses_bad_options(arguments):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
