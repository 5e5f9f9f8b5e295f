"""The mean of a simulator with many inputs: its accuracy, its points and its thresholds."""

import math
from dataclasses import replace

import pytest
import torch
from scipy import stats

import torch_hbq as hbq
from tests.surrogate_cases import near, parameter, points, tensor

NORMAL, UNIFORM = stats.norm(), stats.uniform()
QUANTILE = NORMAL.isf(1e-7)


def holds(result, expected):
    low, high = result.interval(0.999)
    return low <= expected <= high


def test_idle_inputs_cost_little():
    def f(X):
        return (X[:, 3] + X[:, 17] / 2).cos() + X[:, 9] ** 2

    result, expected = hbq.expectation(f, [NORMAL] * 20, budget=150), math.exp(-5 / 8) + 1
    assert result.mean.item() == near(expected, rel=1e-3)
    assert holds(result, expected)


def test_thirty_inputs_whose_importance_halves():
    weights = 0.5 ** torch.arange(30, dtype=torch.float64)
    result = hbq.expectation(lambda X: (X @ weights + 1).cos(), [NORMAL] * 30, budget=220)
    expected = math.cos(1) * math.exp(-weights.square().sum() / 2)
    assert result.mean.item() == near(expected, rel=1e-2)
    assert holds(result, expected)


def test_a_product_of_log_normal_inputs_is_modelled_by_its_logarithm():
    result = hbq.expectation(lambda X: -X.prod(-1), [stats.lognorm(0.5)] * 8, budget=60)
    assert result.mean.item() == near(-math.e, rel=1e-5)
    assert result.leaves[0].warp == "Log"


def test_a_box_of_ten_dimensions_beats_sobol_points():
    slopes = 2 * 0.7 ** torch.arange(10, dtype=torch.float64)
    exact = ((1j * slopes).expm1() / (1j * slopes)).prod().real.item()
    result = hbq.integrate(lambda X: (X @ slopes).cos(), [0] * 10, 1, budget=150)
    errors = [abs((points(150, 10, seed) @ slopes).cos().mean() - exact) for seed in range(9)]
    assert abs(result.mean - exact) < sorted(errors)[4] / 3
    assert holds(result, exact)


@pytest.mark.parametrize(
    ("regime", "mean"),
    [
        (lambda x: 2.0 * (x > 0.7), 2 * NORMAL.sf(0.7)),
        (lambda x: (x - 0.7).relu(), NORMAL.pdf(0.7) - 0.7 * NORMAL.sf(0.7)),
    ],
    ids=["jump", "kink"],
)
def test_a_threshold_in_one_input_is_split_off(regime, mean):
    def f(X):
        return (X[:, 1] / 2).exp() + regime(X[:, 0]) * (2 + X[:, 2])

    result, expected = hbq.expectation(f, [NORMAL] * 5, budget=150), math.exp(1 / 8) + 2 * mean
    assert min(abs(leaf.upper[0].item() - 0.7) for leaf in result.leaves) < 0.05
    assert result.mean.item() == near(expected, rel=2e-3)
    assert holds(result, expected)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_simulator_that_breaks_in_a_far_tail_is_not_taken_there(seed):
    result = hbq.expectation(torch.log, stats.norm(9, 1.5), budget=100, seed=seed)
    assert result.mean.item() == near(2.18269, abs=1e-4)
    assert (result.X - 9).abs().max() < 1.5 * QUANTILE


@pytest.mark.parametrize(("dim", "batch_size"), [(2, None), (6, None), (3, 70)])
def test_points_keep_within_the_bulk(dim, batch_size):
    result = hbq.expectation(
        lambda X: (X[:, 0] + X[:, 1] / 2).exp(), [NORMAL] * dim, budget=200, batch_size=batch_size
    )
    assert result.X.abs().max() < QUANTILE
    assert result.mean.item() == near(math.exp(5 / 8), rel=1e-5)


@pytest.mark.parametrize("dim", [1, 4])
def test_points_follow_mass_into_a_tail(dim):
    result = hbq.expectation(lambda X: (4 * X[:, 0]).exp() + 1, [NORMAL] * dim, budget=100)
    assert result.X[:, 0].max() > QUANTILE > result.X[:, 0].neg().max()
    assert holds(result, math.exp(8) + 1)


def test_mass_beyond_all_points_is_not_claimed_as_known():
    run = hbq.DistributionIntegrator([NORMAL] * 3, budget=1)
    X = torch.special.ndtri(points(40, 3))
    run.tell(X, (7 * X[:, 1]).exp())
    assert run.result().status == "unresolved"
    assert "tail" in run.result().advice


@pytest.mark.parametrize("level", [2.5, 3.5])
def test_the_indicator_of_a_rare_event_is_honest_and_names_probability(level):
    def indicator(X):
        return ((X[:, 0] + X[:, 1]) / math.sqrt(2) > level).double()

    result = hbq.expectation(indicator, [NORMAL] * 7, budget=120)
    assert result.status == "unresolved"
    assert "probability" in result.advice


def test_zero_on_a_whole_finite_support_is_exact():
    result = hbq.expectation(lambda X: 0 * X[:, 0], stats.binom(3, 0.5))
    assert (result.mean.item(), result.status != "unresolved") == (0, True)


@pytest.mark.parametrize("noise", [0.05, "fit"])
def test_noise_is_averaged_out(noise):
    generator = torch.Generator().manual_seed(0)

    def f(X):
        return X[:, 0] ** 2 + X[:, 1] + 0.05 * torch.randn(len(X), generator=generator)

    result = hbq.expectation(f, [NORMAL] * 4, budget=100, noise=noise)
    assert holds(result, 1)
    assert 0.003 < result.std < 0.02


@pytest.fixture(scope="module", params=["Identity", "Log"])
def fitted(request):
    """``(x0 + x1 / 2) * a``, or its exponential, under four standard normal inputs."""
    a, warp = parameter(0.5), torch.exp if request.param == "Log" else torch.clone
    result = hbq.expectation(lambda X: warp(a * (X[:, 0] + X[:, 1] / 2)), [NORMAL] * 4, budget=70)
    assert result.leaves[0].warp == request.param
    return result, a, request.param == "Log"


def test_the_model_is_the_function_and_its_gp_interpolates(fitted):
    result, _, logarithmic = fitted
    X = torch.special.ndtri(points(5, 4, seed=3))
    expected = (X[:, 0] + X[:, 1] / 2) / 2
    found = result.model.posterior(X).mean[:, 0]
    assert found == near(expected.exp() if logarithmic else expected, abs=1e-5)
    gp = result.leaves[0].gp
    assert gp.train_inputs[0] == pytest.approx((result.X / 8 + 1) / 2)
    assert gp.posterior(gp.train_inputs[0]).mean[:, 0] == near(gp.train_targets, abs=1e-5)


def test_a_part_and_its_gradients_have_their_closed_forms(fitted):
    (result, a, logarithmic), end = fitted, parameter([0.3, math.inf, math.inf, math.inf])
    part = result.integral_over(-math.inf, end).mean
    slope, by_end = torch.autograd.grad(part, [a, end], retain_graph=True)
    normal = torch.distributions.Normal(tensor(0), 1)
    if logarithmic:
        exact = (5 / 8 * a**2).exp() * normal.cdf(end[0] - a)
    else:
        exact = -a * normal.log_prob(end[0]).exp()
    expected = torch.autograd.grad(exact, [a, end])
    assert [part.item(), by_end[0].item()] == near([exact.item(), expected[1][0].item()], rel=1e-4)
    assert slope.item() == near(expected[0].item(), rel=1e-2)


def test_a_gradient_holds_for_a_term_that_the_values_lack():
    a = parameter(0.0)
    result = hbq.expectation(lambda X: X[:, 0] + a * X[:, 2] ** 2, [NORMAL] * 3, budget=60)
    assert torch.autograd.grad(result.mean, a)[0].item() == near(1, rel=1e-2)


def test_the_family_steps_aside_for_replaced_kernels_and_says_so():
    method = replace(hbq.Method.default(), kernels=[hbq.kernels.RBF()])
    with pytest.warns(UserWarning, match="Polynomials steps aside"):
        result = hbq.expectation(lambda X: X.sum(-1), [NORMAL] * 3, budget=20, method=method)
    assert result.leaves[0].kernel == "RBF"


@pytest.mark.parametrize("budget", [1, 30])
def test_equal_values_prove_no_constant(budget):
    result = hbq.expectation(lambda X: 2 + 0 * X[:, 0], [NORMAL] * 4, budget=budget, rtol=1e-3)
    assert (result.status, result.num_evaluations) == ("unresolved", budget)
    assert result.mean.item() == near(2)
    assert result.std >= 2 / budget * 0.99


@pytest.mark.parametrize("seed", [1, 5, 7])
def test_a_logarithm_does_not_carry_the_estimate_beyond_all_values(seed):
    def f(X):
        return X[:, 0] + 10 + 100 * (X.sum(-1) > 4)

    result = hbq.expectation(f, [NORMAL] * 4, budget=60, seed=seed)
    assert max(result.mean.abs(), result.std) < result.Y.max()


@pytest.mark.parametrize("size", [0.0, 1.0])
def test_known_noise_leaves_at_least_the_error_of_an_average(size):
    run = hbq.DistributionIntegrator([NORMAL] * 3, budget=1, noise=1.0)
    Y = 5 + size * torch.randn(64, generator=torch.Generator().manual_seed(1))
    run.tell(torch.special.ndtri(points(64, 3)), Y)
    assert 0.12 < run.result().std < 0.4


def test_an_input_that_never_varies_is_named():
    X = points(30, 6)
    X[:, 2] = 0.2
    result = hbq.from_data(X, X[:, 2].exp() + X[:, 1] ** 2, [0] * 6, 1)
    assert result.status == "unresolved"
    assert "axis 2" in result.advice


def test_a_discrete_input_may_have_one_probable_value():
    inputs = [stats.bernoulli(1e-20), NORMAL, NORMAL]
    result = hbq.expectation(lambda X: X.sum(-1) + 1, inputs, budget=24)
    assert result.mean.item() == near(1, rel=1e-5)


def test_a_family_of_ones_own_is_asked_beside_the_polynomials():
    asked = []

    class Curious(hbq.models.ModelFamily):
        def fit(self, leaves):
            asked.extend(leaves)
            return [None] * len(leaves)

    default = hbq.Method.default()
    method = replace(default, families=[*default.families, Curious()])
    result = hbq.expectation(lambda X: X.sum(-1), [NORMAL] * 3, budget=20, method=method)
    assert [len(leaf) for leaf in asked[:1]] == [20]
    assert result.leaves[0].kernel == "Polynomials"
