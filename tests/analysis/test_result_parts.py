import math
from dataclasses import replace

import pytest
import torch

import torch_hbq as hbq
from tests.surrogate_cases import (
    LOG,
    PAPER,
    SMOOTH,
    WARPED,
    from_logarithms,
    jump,
    near,
    parameter,
    points,
    recalibrated,
    tensor,
)
from torch_hbq.recombination import IndependentSum


@pytest.fixture(scope="module")
def cosine():
    return hbq.integrate(torch.cos, 0, 4, budget=25, method=SMOOTH)


@pytest.fixture(scope="module", params=[PAPER, WARPED], ids=["paper", "warped"])
def split(request):
    X = points(96, 2)
    result = hbq.from_data(X, jump(X), [0, 0], [1, 1], method=request.param)
    assert len(result.leaves) > 1
    return result


@pytest.mark.parametrize("end", [0.0, 0.3, 2.0, 4.0])
def test_a_running_integral_of_cosine_is_sine_and_has_its_slope(cosine, end):
    t = parameter(end)
    part = cosine.integral_over(0, t)
    assert part.mean.item() == near(math.sin(end), abs=1e-6)
    assert abs(part.mean - math.sin(end)) <= 4 * part.std
    assert torch.autograd.grad(part.mean, t, retain_graph=True)[0].item() == near(
        math.cos(end), 1e-4
    )
    assert torch.autograd.grad(part.std, t)[0].isfinite()
    assert part.num_evaluations == cosine.num_evaluations


def test_the_sign_follows_the_limits_of_the_part_not_of_the_run():
    result = hbq.integrate(torch.exp, 1, 0, budget=20, method=LOG)
    assert result.integral_over(0.2, 0.7).mean.item() == near(
        math.exp(0.7) - math.exp(0.2), rel=1e-6
    )
    assert result.integral_over(0.7, 0.2).mean.item() == near(
        math.exp(0.2) - math.exp(0.7), rel=1e-6
    )
    t = parameter(0.5)
    empty = result.integral_over(0.5, t)
    assert (empty.mean, empty.std) == (0, 0)
    assert torch.autograd.grad(empty.mean, t)[0].item() == near(math.exp(0.5), rel=1e-5)


def test_the_whole_box_gives_the_result_and_parts_add_up_to_it(split):
    for result in (split, recalibrated(split, inflation=4.0, doubt=1e-5)):
        whole = result.integral_over(0, 1).integral_over([0, 0], [1, 1])
        assert [whole.mean.item(), whole.std.item()] == near((result.mean, result.std), rel=1e-12)
        halves = result.integral_over(0, [1, 0.3]), result.integral_over([0, 0.3], 1)
        assert sum(half.mean for half in halves).item() == near(result.mean, abs=0.01 * result.std)


def test_a_box_within_one_leaf_matches_its_analytic_integral(split):
    part = split.integral_over([0.1, 0.2], [0.3, 0.6])
    exact = (math.exp(0.9) - math.exp(0.3)) / 3 * (0.4 + 0.16)
    assert abs(part.mean - exact) < 4 * part.std < 0.05 * exact


def test_a_limit_on_a_cut_moves_one_leaf_only():
    X = points(40, 1)
    result = hbq.from_data(X, jump(X), 0, 1, method=WARPED)
    cut = result.leaves[0].upper.clone().requires_grad_()
    (slope,) = torch.autograd.grad(result.integral_over(0, cut).mean, cut)
    assert slope.item() == near(jump(cut.detach() - 1e-9).item(), rel=1e-3)


def test_the_variance_is_that_of_the_posterior_summed_over_the_box():
    X = points(9, 1)
    result = hbq.from_data(X, (7 * X).sin(), 0, 1, method=hbq.Method.bq())
    nodes = 0.2 + 0.5 * (torch.arange(400, dtype=torch.float64)[:, None] + 0.5) / 400
    covariance = result.model.posterior(nodes).distribution.covariance_matrix.detach()
    assert (result.integral_over(0.2, 0.7).std ** 2).item() == near(covariance.mean() / 4, rel=1e-3)


def test_inflation_and_doubt_widen_a_part():
    X = points(9, 1)
    method = replace(hbq.Method.bq(), recombination=IndependentSum())
    Y = (7 * X).sin()
    result = hbq.from_data(X, Y / Y.abs().max(), 0, 1, method=method)
    plain, wide = (recalibrated(result, *c).integral_over(0, 0.25) for c in ((1, 0), (9, 1e-4)))
    assert (wide.std**2).item() == near(9 * plain.std**2 + 0.25e-4, rel=1e-6)


def test_a_part_of_a_logarithmic_run_is_a_logarithm_with_its_gradient():
    p, X = parameter(3.0), 2 * points(24, 1)
    part = from_logarithms(X, p * X[:, 0] - 1e4, 0, 2, LOG).integral_over(0, 1)
    exact = (p.expm1() / p).log() - 1e4
    assert part.mean.item() == near(exact.item(), abs=1e-5)
    assert torch.autograd.grad(part.mean, p)[0].item() == near(
        torch.autograd.grad(exact, p)[0], 1e-4
    )


def test_several_outputs_have_a_part_each_and_a_column_in_the_table():
    result = hbq.integrate(lambda X: torch.cat([X, X.exp()], -1), 0, 2, budget=20, method=SMOOTH)
    assert result.integral_over(0, 1).mean.tolist() == near([0.5, math.e - 1], rel=1e-5)
    assert [row.split()[0] for row in result.table().splitlines()] == ["output", "0", "1"]


@pytest.mark.parametrize(
    ("lower", "upper", "error", "words"),
    [
        (-0.1, 1, ValueError, "lower, .* outside the limits"),
        (0, math.nan, ValueError, "upper, .* outside the limits"),
        ([0, 0], 1, ValueError, r"shape \(1,\), got \(2,\)"),
        ("a", 1, TypeError, "real numbers"),
    ],
)
def test_a_bad_box_is_refused(cosine, lower, upper, error, words):
    with pytest.raises(error, match=words):
        cosine.integral_over(lower, upper)


def test_a_result_without_data_says_why_it_has_no_model():
    with pytest.raises(ValueError, match="nothing was evaluated"):
        hbq.Integrator(0, 1).result().integral_over(0, 0.5)
    with pytest.raises(ValueError, match="enclose nothing"):
        _ = hbq.integrate(torch.exp, 2, 2).model


def test_the_table_has_a_row_per_leaf(split):
    header, *rows = split.table().splitlines()
    assert header.split() == ["box", "points", "kernel", "warp", "variance"]
    assert len(rows) == len(split.leaves)
    assert rows[0].startswith("[0, ")
    assert sum(float(row.split()[-1].rstrip("%")) for row in rows) == near(100, abs=0.3)


def test_the_table_tells_close_limits_apart():
    lower, upper = tensor([1e6, 1e6 + 0.5])
    result = hbq.integrate(torch.sin, lower, upper, budget=5, method=PAPER)
    assert "[1000000, 1000000.5]" in result.table()
