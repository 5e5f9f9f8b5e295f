"""Many outputs of one integrand on one tree."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats
from torch.distributions import Normal, Uniform
from torch.testing import assert_close

import torch_hbq as hbq
from tests.surrogate_cases import tensor

TIMES = torch.linspace(0.1, 2, 40, dtype=torch.float64)
GROWTH = TIMES.expm1() / TIMES


def growth(X):
    return (TIMES * X).exp()


def shared(f, lower=0, upper=1, budget=20, **keywords):
    return hbq.integrate(f, lower, upper, budget=budget, shared=True, **keywords)


@pytest.fixture(scope="module")
def lines():
    """a + b t, for a ~ N(1, 0.5^2) and b uniform on [0, 1]."""
    inputs = {"a": stats.norm(1, 0.5), "b": stats.uniform()}
    return hbq.expectation(
        lambda x: x["a"][:, None] + x["b"][:, None] * TIMES, inputs, budget=24, shared=True
    )


def test_outputs_share_a_tree_and_each_can_be_asked_alone():
    result = shared(growth)
    assert_close(result.mean, GROWTH, rtol=1e-7, atol=0)
    assert (len(result.leaves), len(result.statuses)) == (1, 40)
    assert repr(result).startswith("SharedResult(40 outputs, 20 evaluations, 1 leaf")
    last = result.output(39)
    assert last.model.posterior(tensor([[0.5]])).mean.item() == pytest.approx(math.e, rel=1e-5)
    assert last.integral_over(0, 0.5).mean.item() == pytest.approx((math.e - 1) / 2, rel=1e-5)


def test_one_output_gives_numbers():
    assert shared(lambda X: X.exp()).mean.shape == ()


def test_the_outputs_covariance_and_interval_are_those_under_the_inputs(lines):
    assert_close(lines.mean, 1 + TIMES / 2, rtol=1e-5, atol=0)
    assert_close(lines.output_covariance(), 0.25 + TIMES.outer(TIMES) / 12, rtol=5e-3, atol=0)
    ends = [end[0].item() for end in lines.output_interval(0.9)]
    assert ends == pytest.approx(
        stats.norm(1.05, math.sqrt(0.25 + 0.01 / 12)).interval(0.9), abs=0.01
    )


def test_a_quantile_takes_a_shared_result():
    result = hbq.expectation(
        lambda X: X * tensor([1.0, -2.0]), stats.norm(), budget=12, shared=True
    )
    assert hbq.quantile(result, 0.975).mean.tolist() == pytest.approx([1.96, 3.92], abs=0.01)


def test_the_errors_of_outputs_are_correlated_as_the_outputs_are():
    def f(X):
        kink = (X - 0.3).abs() - 0.2
        return torch.cat([kink, -2 * kink, (X - 0.8).abs() - 0.1], 1)

    result = shared(f, budget=16)
    covariance = result.covariance()
    assert_close(covariance.diagonal(), result.std.square())
    correlation = covariance / result.std.outer(result.std)
    assert correlation[0, 1].item() == pytest.approx(-1)
    assert correlation[0, 2].abs() < 0.9


def test_the_plot_shows_the_mean_and_both_bands(lines):
    ax = hbq.plots.outputs(lines, TIMES, ax=Figure().subplots())
    assert_close(tensor(ax.lines[0].get_ydata()), 1 + TIMES / 2, rtol=1e-5, atol=0)
    wide, narrow = (band.get_paths()[0].vertices[:, 1].max() for band in ax.collections)
    assert (wide, narrow) == (pytest.approx(3.45, abs=0.05), pytest.approx(2, abs=1e-3))
    with pytest.raises(ValueError, match=r"x must have shape \(40,\)"):
        hbq.plots.outputs(lines, [1, 2])


def test_gradients_reach_a_distributions_parameters():
    loc, high = tensor(0.2).requires_grad_(), tensor(2.0).requires_grad_()
    inputs = [Normal(loc, 0.5), Uniform(0.0 * high.detach(), high)]
    result = hbq.expectation(
        lambda X: (TIMES * X[:, :1]).exp() * (1 + X[:, 1:]), inputs, budget=40, shared=True
    )
    exact = (TIMES * loc + TIMES**2 / 8).exp() * (1 + high / 2)
    found, expected = (
        torch.autograd.grad(each.sum(), (loc, high)) for each in (result.mean, exact)
    )
    assert_close(result.mean, exact, rtol=1e-3, atol=0)
    assert_close(found, expected, rtol=1e-2, atol=0)


def test_discrete_inputs_are_summed_exactly():
    result = hbq.expectation(growth, stats.binom(6, 0.3), rtol=1e-8, shared=True)
    assert_close(result.mean, (0.7 + 0.3 * TIMES.exp()) ** 6, rtol=1e-12, atol=0)
    assert (result.num_evaluations, result.status) == (7, "converged")


def test_only_the_output_whose_mass_lies_beyond_reach_is_unresolved():
    def f(X):
        return torch.cat([X.cos(), (X.square() / 2).exp()], 1)

    result = hbq.expectation(f, stats.norm(), budget=40, shared=True)
    assert [status == "unresolved" for status in result.statuses] == [False, True]


def test_limits_may_be_functions_with_gradients():
    slope = tensor(0.5).requires_grad_()
    result = shared(
        lambda X: X[:, :1] * X[:, 1:] + TIMES, [0, 0], [1, lambda X: slope * X[:, 0]], 32
    )
    assert_close(result.mean, 1 / 32 + TIMES / 4, rtol=1e-5, atol=0)
    assert torch.autograd.grad(result.mean[-1], slope)[0].item() == pytest.approx(1.125, rel=1e-3)


def test_a_complex_output_is_judged_by_its_modulus():
    result = shared(lambda X: torch.cat([(1j * X).exp(), X + 0j], 1), 0, math.pi, 64, rtol=1e-4)
    assert result.mean.tolist() == pytest.approx([2j, math.pi**2 / 2], abs=1e-4)
    assert result.statuses == ("converged", "converged")


def test_a_failing_region_widens_every_error_bar():
    result = shared(lambda X: growth(X).where(X < 0.8, math.nan), budget=32, on_failure="missing")
    assert len(result.failed) + result.num_evaluations == 32
    assert (result.std > 0.02 * (TIMES.expm1())).all()
    assert result.status == "budget"


def test_a_nan_names_its_output_and_stays_out_of_the_journal(tmp_path):
    def broken(X):
        return growth(X).masked_fill((X > 0.5) & (TIMES[3] == TIMES), math.nan)

    with pytest.raises(hbq.IntegrandError, match="in output 3, the integrand is nan") as caught:
        shared(broken, checkpoint=tmp_path / "journal")
    result = caught.value.result
    assert (result.X > 0.5).any()
    assert_close(result.Y[:, 4:], growth(result.X)[:, 4:])
    assert [k for k, status in enumerate(result.statuses) if status == "failed"] == [3]
    assert_close(shared(growth, checkpoint=tmp_path / "journal").mean, GROWTH, rtol=1e-6, atol=0)


def test_executors_and_journals_serve_many_outputs(tmp_path):
    path = tmp_path / "journal"
    with ThreadPoolExecutor(2) as pool:
        first = shared(growth, executor=pool, checkpoint=path, vectorized=False)
        again = shared(pytest.fail, executor=pool, checkpoint=path, vectorized=False)
    assert_close(first.mean, GROWTH, rtol=1e-7, atol=0)
    for other in (again, hbq.load(path)):
        assert torch.equal(other.mean, first.mean)
        assert other.statuses == first.statuses


def test_many_outputs_without_the_keyword_get_one_hint():
    def run(count, **keywords):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            hbq.integrate(lambda X: growth(X)[:, :count], 0, 1, budget=4, batch_size=2, **keywords)
        return caught

    (hint,) = run(9)
    assert "shared=True" in str(hint.message)
    assert hint.filename == __file__
    assert run(9, shared=False) == run(9, shared=True) == run(3) == []


def test_too_many_outputs_are_refused_after_one_evaluation():
    calls = []
    with pytest.raises(ValueError, match=r"100,000 outputs .* GB"):
        shared(lambda X: calls.append(X) or X.expand(-1, 100_000), budget=5000)
    assert [len(X) for X in calls] == [1]
