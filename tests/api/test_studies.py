import math

import pytest
import torch
from scipy import stats

import torch_hbq as hbq

NORMAL = stats.norm()
SLOPES = torch.tensor([0.4, 0.3, 0.2, 0.1], dtype=torch.float64)


def holds(estimate, std, truth, most):
    """Whether the errors are below ``most``, and within four standard deviations."""
    errors = (estimate - torch.as_tensor(truth, dtype=torch.float64)).abs()
    return bool((errors <= most).all() and (errors <= 4 * std + 1e-9).all())


def ishigami(x):
    return x[:, 0].sin() * (1 + 0.1 * x[:, 2] ** 4) + 7 * x[:, 1].sin() ** 2


@pytest.fixture(scope="module")
def product():
    """A log-normal output, which a leaf models under the log warp."""
    return hbq.expectation(lambda x: (x @ SLOPES).exp(), [NORMAL] * 4, budget=40)


@pytest.fixture(scope="module")
def pair():
    def f(x):
        return torch.stack([x[:, 0], -1e9 - x[:, 1]], 1)

    return hbq.integrate(f, [0, 4], [1, 1], budget=20, method="bq")


def test_ishigamis_indices_come_from_any_evaluations_in_a_box():
    X = math.pi * (2 * torch.as_tensor(stats.qmc.Halton(3, seed=0).random(250)) - 1)
    study = hbq.sensitivity(hbq.from_data(X, ishigami(X), [-math.pi] * 3, math.pi, method="bq"))
    alone, second, joint = (1 + math.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * math.pi**8 / 22500
    variance = alone + second + joint
    first, total = torch.tensor([[alone, second, 0], [alone + joint, second, joint]]) / variance
    assert holds(study.first_order, study.first_order_std, first, 0.01)
    assert holds(study.total, study.total_std, total, 0.01)
    assert holds(study.variance, study.variance_std, variance, 0.1)
    assert study.names == ("x1", "x2", "x3")


def test_a_warped_leaf_gives_the_indices_of_the_output_itself(product):
    study, squares = hbq.sensitivity(product), SLOPES.square()
    whole = squares.sum().expm1()
    assert holds(study.first_order, study.first_order_std, squares.expm1() / whole, 0.003)
    total = 1 - (squares.sum() - squares).expm1() / whole
    assert holds(study.total, study.total_std, total, 0.003)
    assert holds(study.variance, study.variance_std, whole * (1 + whole), 0.003)


def test_named_fixed_and_discrete_inputs_keep_their_places():
    inputs = {"span": 2.0, "bolts": stats.poisson(3), "load": stats.norm(5, 1)}
    result = hbq.expectation(lambda x: x["bolts"] - x["span"] * x["load"], inputs, budget=24)
    study = hbq.sensitivity(result)
    assert holds(study.total, study.total_std, [0, 3 / 7, 4 / 7], 0.003)
    assert (study.first_order[0], study.total_std[0]) == (0, 0)
    firsts = [line.split()[0] for line in str(study).splitlines()]
    assert firsts == ["input", "span", "bolts", "load", "variance"]


def test_a_tree_with_a_cut_counts_the_jump():
    result = hbq.expectation(lambda x: 2 * (x[:, 0] > 0.5) + x[:, 1], [NORMAL] * 3, budget=70)
    study, jump = hbq.sensitivity(result), 4 * NORMAL.cdf(0.5) * NORMAL.sf(0.5)
    assert len(result.leaves) > 1
    assert holds(study.total, study.total_std, [jump / (1 + jump), 1 / (1 + jump), 0], 0.03)


@pytest.mark.parametrize("seed", range(3))
def test_the_error_bars_hold_where_the_surrogate_is_poor(seed):
    def f(x):
        return (x[:, 0] + x[:, 1] > 0).double()

    study = hbq.sensitivity(hbq.expectation(f, [NORMAL] * 3, budget=60, seed=seed))
    assert holds(study.first_order, study.first_order_std, [1 / 3, 1 / 3, 0], 0.3)
    assert holds(study.variance, study.variance_std, 1 / 4, 0.2)


def test_a_variance_that_does_not_exist_has_a_wide_error_bar():
    inputs = [stats.t(2), NORMAL, NORMAL]
    study = hbq.sensitivity(hbq.expectation(lambda x: x[:, 0] + x[:, 1], inputs, budget=30))
    assert study.variance_std > study.variance / 20


def test_noise_is_not_part_of_the_variance():
    generator = torch.Generator().manual_seed(0)

    def f(x):
        return x[:, 0] + 0.7 * torch.randn(len(x), generator=generator)

    study = hbq.sensitivity(hbq.expectation(f, [NORMAL] * 3, budget=60, noise="fit"))
    assert holds(study.variance, study.variance_std, 1, 0.4)


@pytest.mark.parametrize("q", [0.99, 1e-5])
def test_a_quantile_is_right_to_a_percent(product, q):
    found, truth = hbq.quantile(product, q), stats.lognorm(float(SLOPES.norm())).ppf(q)
    assert isinstance(found, hbq.Result)
    assert holds(found.mean, found.std, truth, 0.01 * truth)


def test_dependent_inputs_have_quantiles_but_no_indices():
    inputs = hbq.GaussianCopula([NORMAL] * 2, [[1, 0.5], [0.5, 1]])
    result = hbq.expectation(lambda x: x.sum(1), inputs, budget=20)
    found = hbq.quantile(result, 0.9)
    assert holds(found.mean, found.std, math.sqrt(3) * NORMAL.ppf(0.9), 0.01)
    with pytest.raises(ValueError, match="need independent inputs"):
        hbq.sensitivity(result)


def test_several_outputs_each_have_their_answers(pair):
    found = hbq.quantile(pair, 0.25)
    assert holds(found.mean, found.std, [0.25, -1e9 - 3.25], 0.01)
    assert hbq.sensitivity(pair, output=1).total.tolist() == pytest.approx([0, 1], abs=0.01)
    with pytest.raises(ValueError, match="choose one with output="):
        hbq.sensitivity(pair)


def test_a_constant_output_has_quantiles_but_no_indices():
    result = hbq.expectation(lambda x: 0 * x[:, 0] + 3, [NORMAL] * 3, budget=20)
    assert float(hbq.quantile(result, 0.5).mean) == pytest.approx(3)
    with pytest.raises(ValueError, match=r"is 3\.0 at every point"):
        hbq.sensitivity(result)


def test_a_quantile_refuses_what_only_an_integral_has():
    scale = torch.tensor(2.0, requires_grad=True)
    found = hbq.quantile(hbq.integrate(lambda x: scale * x, 0, 1, budget=8, method="bq"), 0.5)
    with pytest.raises(RuntimeError, match="no gradient"):
        (found.mean + scale).backward()
    with pytest.raises(ValueError, match="no integral over a box"):
        found.integral_over(0, 0.5)


@pytest.mark.parametrize("q", [0, 1, 99, -0.1, math.nan])
def test_a_quantile_outside_the_unit_interval_is_refused(product, q):
    with pytest.raises(ValueError, match="q must be"):
        hbq.quantile(product, q)


@pytest.mark.parametrize("ask", [hbq.sensitivity, lambda result: hbq.quantile(result, 0.5)])
def test_results_without_a_random_output_are_refused(ask, pair):
    refused = {
        "evidence": hbq.log_evidence(lambda x: -x.square(), NORMAL, budget=8),
        "infinite limits": hbq.integrate(lambda x: (-x).exp(), 0, math.inf, budget=8, method="bq"),
        "a probability": hbq.probability(lambda x: x, NORMAL, below=0, budget=8),
        "nothing was evaluated": hbq.Integrator(0, 1).result(),
        "part of a run's box": pair.integral_over([0, 1], [1, 2]),
    }
    for reason, result in refused.items():
        with pytest.raises(ValueError, match=reason):
            ask(result)
