"""Inputs that trip integrators: several of each kind, with the default method."""

import math

import numpy as np
import pytest
import torch
from scipy import special
from torch import distributions as td

import torch_hbq as hbq
from tests.surrogate_cases import near, parameter, points, tensor

INF, E, PI = math.inf, math.e, math.pi
BUDGET = 500


def integrate(f, lower, upper, **options):
    return hbq.integrate(f, lower, upper, **{"budget": BUDGET, **options})


def assert_right(result, expected, tolerance=None):
    """Inside the 99.9% interval, and within 1e-4: relative, or absolute where the value is 0."""
    low, high = (float(end.detach()) for end in result.interval(0.999))
    assert -INF < low <= expected <= high < INF, result
    error = abs(float(result.mean.detach()) - expected)
    assert error <= (tolerance or 1e-4 * (abs(expected) or 1)), result


def assert_right_on_each(seeds, *arguments, expected, **options):
    """Round-off steers an adaptive run, so one seed says little about an error bar."""
    for seed in seeds:
        assert_right(integrate(*arguments, seed=seed, **options), expected)


def assert_right_or_unresolved(result, expected):
    if result.status is hbq.Status.UNRESOLVED:
        assert not result.converged
        assert "nothing was resolved" in repr(result)
    else:
        assert_right(result, expected)


def bell(mean, std):
    return lambda x: (-(((x - mean) / std) ** 2) / 2).exp() / (std * math.sqrt(2 * PI))


def cases(**named):
    """Parametrise a test's ``case`` argument, with the keywords as names."""
    return pytest.mark.parametrize("case", named.values(), ids=named)


@cases(
    at_the_upper_end=(bell(3, 0.2), -900, 3, 0.5),
    inside=(bell(116, 3.81), 0, 10_000, 1),
    at_the_lower_end=(lambda x: (-x).exp(), 0, 1e5, 1),
)
def test_mass_in_a_sliver_is_found_or_reported_as_unresolved(case):
    *arguments, expected = case
    assert_right_or_unresolved(integrate(*arguments, rtol=1e-4), expected)


@pytest.mark.parametrize("rtol", [0, 1e-4])
def test_a_peak_far_along_the_whole_line_is_integrated(rtol):
    assert_right(integrate(bell(40, 2), -INF, INF, rtol=rtol), 1)


@cases(
    far_left=(bell(-800, 1), -INF, INF, 1),
    half_line=(bell(116, 3.81), 0, INF, 1),
)
def test_mass_far_from_the_origin_is_found_or_reported_as_unresolved(case):
    *arguments, expected = case
    assert_right_or_unresolved(integrate(*arguments, rtol=1e-6), expected)


@cases(
    right=(lambda x: (-x).exp(), 2, INF, math.exp(-2)),
    left=(torch.exp, -INF, -2, math.exp(-2)),
    backwards=(lambda x: (-x).exp(), INF, 2, -math.exp(-2)),
    power=(lambda x: x**-2, 1e4, INF, 1e-4),
    slow_power=(lambda x: x**-1.5, 1, INF, 2),
    slow_decay=(lambda x: (-x / 300).exp(), 0, INF, 300),
    damped_wave=(lambda x: (-x).exp() * x.cos(), 0, INF, 0.5),
    cauchy=(lambda x: 1 / (1 + x**2), -INF, INF, PI),
    plane=(lambda X: (-X.square().sum(-1)).exp(), [-INF, -INF], [INF, INF], PI),
    strip=(lambda X: (-X.prod(-1)).exp(), [1, 0], [2, INF], math.log(2)),
)
def test_infinite_limits(case):
    *arguments, expected = case
    assert_right_on_each([0], *arguments, expected=expected, rtol=1e-4)


def test_a_strip_is_not_taken_for_a_polynomial_in_its_deep_tail():
    """On these seeds, `SoftLog` of the first points looks linear across the strip."""
    strip = (lambda X: (-X.prod(-1)).exp(), [1, 0], [2, INF])
    assert_right_on_each([33, 63, 67], *strip, expected=math.log(2), rtol=1e-4)


@cases(
    log_over_root=(lambda x: x.log() / x**0.25, 0, 1, -16 / 9),
    inverse_root=(lambda x: x.rsqrt(), 0, 4, 4),
    upper_end=(lambda x: (1 - x).log(), 0, 1, -1),
)
def test_a_singular_end_is_integrated_and_never_evaluated(case):
    f, lower, upper, expected = case
    result = integrate(f, lower, upper, rtol=1e-4)
    assert_right(result, expected)
    assert lower < result.X.min() <= result.X.max() < upper


@cases(cosine=(torch.cos, 0, PI), odd=(lambda X: X[:, 0] ** 3 * X[:, 1], [-1, 0], [1, 2]))
def test_a_zero_integral_stops_without_claiming_a_relative_tolerance(case):
    result = integrate(*case, rtol=1e-6)
    assert_right(result, 0)
    assert result.status is hbq.Status.ROUND_OFF
    assert result.num_evaluations < BUDGET


@pytest.mark.parametrize("constant", [7.0, 0.0, -1e-30])
def test_a_constant_gives_its_multiple_of_the_volume(constant):
    result = integrate(lambda X: torch.full_like(X[:, 0], constant), [0, 0], [2, 3])
    assert_right(result, 6 * constant)


@cases(point=(2, 2), flat=([0, 1], [3, 1]), at_infinity=(INF, INF), flat_strip=([0, 1], [INF, 1]))
def test_empty_limits_give_zero_without_evaluating(case):
    result = integrate(pytest.fail, *case)
    assert (result.mean, result.std, result.num_evaluations) == (0, 0, 0)


@cases(once=(1, 0, -0.5), one_of_two=([0, 2], [1, 0], -1), twice=([1, 2], [0, 0], 1))
def test_each_reversed_axis_changes_the_sign(case):
    *limits, expected = case
    assert_right(integrate(lambda X: X[:, 0], *limits, rtol=1e-6), expected)


@cases(
    tensors=(torch.tensor(0), torch.tensor(3)),
    arrays=(np.array([0]), np.array([3], dtype=np.uint8)),
    mixed=(0, torch.tensor([3], dtype=torch.int32)),
)
def test_integer_limits_give_float64_points(case):
    result = integrate(torch.square, *case, rtol=1e-6)
    assert_right(result, 9)
    assert result.X.dtype == torch.float64


@cases(
    limits=(torch.zeros(1), torch.ones(1), {}),
    keyword=(0, 1, {"dtype": torch.float32}),
)
def test_a_float32_module_is_right_to_its_precision_and_reports_round_off(case):
    lower, upper, options = case
    module = torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Tanh())
    module.load_state_dict({"0.weight": torch.tensor([[2.0]]), "0.bias": torch.tensor([0.5])})
    result = integrate(module, lower, upper, rtol=1e-10, **options)
    assert_right(result, math.log(math.cosh(2.5) / math.cosh(0.5)) / 2, tolerance=5e-7)
    assert result.status is hbq.Status.ROUND_OFF


@pytest.mark.parametrize("scale", [1e-200, 1e200, -1e300])
def test_extreme_units_scale_the_value_and_its_error_bar(scale):
    result = integrate(lambda x: scale * x.exp(), 0, 1)
    assert_right(result, scale * (E - 1))
    assert 0 < result.std < 1e-4 * abs(scale)


@pytest.mark.parametrize("offset", [1e9, -1e7])
def test_a_large_offset_does_not_drown_the_variation(offset):
    assert_right(integrate(lambda x: offset + x.sin(), 0, PI), offset * PI + 2, tolerance=1e-4)


@cases(
    wide_and_narrow=(lambda X: (X @ tensor([1e-6, 1e6])).exp(), [0, 0], [1e6, 1e-6], (E - 1) ** 2),
    far_from_zero=(lambda x: (x - 1e6).exp(), 1e6, 1e6 + 1, E - 1),
)
def test_the_units_of_the_axes_do_not_matter(case):
    *arguments, expected = case
    assert_right(integrate(*arguments, rtol=1e-6), expected)


@pytest.mark.parametrize(("axis", "dim"), [(0, 3), (4, 5)])
def test_axes_may_do_nothing(axis, dim):
    result = integrate(lambda X: (3 * X[:, axis]).sin(), [0] * dim, [1] * dim, rtol=1e-5)
    assert_right(result, (1 - math.cos(3)) / 3)


@cases(
    twice=lambda X: X.repeat(2, 1),
    five_times=lambda X: X.repeat_interleave(5, 0),
    nearly=lambda X: torch.cat([X, X * (1 - 1e-15)]),
)
def test_repeated_points_leave_a_positive_variance(case):
    X = case(points(60, 1))
    result = hbq.from_data(X, X.exp(), 0, 1)
    assert_right(result, E - 1)
    assert result.std > 0


def test_repeats_that_disagree_suggest_noise():
    X = points(60, 1)
    with pytest.raises(ValueError, match="noise="):
        hbq.from_data(X.repeat(2, 1), torch.cat([X.exp(), X.exp() + 1e-3]), 0, 1)


@pytest.mark.parametrize("bad", [math.nan, INF, -INF])
def test_a_value_that_is_not_finite_is_named_and_the_others_are_kept(bad):
    seen = []

    def f(x):
        seen.extend(x.flatten().tolist())
        return x.where(x <= 0.7, bad)

    with pytest.raises(hbq.IntegrandError) as caught:
        integrate(f, 0, 1)
    assert any(str(x) in str(caught.value) for x in seen if x > 0.7)
    kept = caught.value.result.X.flatten().tolist()
    assert kept
    assert sorted(kept) == sorted(x for x in seen if x <= 0.7)


@cases(
    step=(lambda x: torch.where(x < 0.25, 0 * x, -INF), td.Uniform(0, 1), math.log(0.25)),
    slope=(lambda x: torch.where(x > 0.6, -x, -INF), td.Uniform(0, 1), math.log(E**-0.6 - 1 / E)),
    tail=(lambda x: torch.where(x > 1, 0 * x, -INF), td.Normal(0, 1), special.log_ndtr(-1)),
)
def test_a_log_likelihood_may_be_minus_infinity(case):
    *arguments, expected = case
    assert_right(hbq.log_evidence(*arguments, budget=BUDGET, rtol=1e-4), expected)


@pytest.mark.parametrize("shift", [-1e5, 1e5, -1e9])
def test_a_huge_log_likelihood_needs_no_shift(shift):
    result = hbq.log_evidence(lambda x: shift - x**2 / 2, td.Normal(0, 1), budget=BUDGET)
    assert_right(result, shift - math.log(2) / 2, tolerance=1e-4)


@cases(
    broadcast=(lambda X: X + X[:, 0], r"shape \((\d+), \1\)"),
    one_number=(lambda X: X.sum(), r"shape \(\)"),
    python_number=(lambda X: 1.0, r"shape \(\)"),
    transposed=(lambda X: X.T, r"shape \(1, \d+\)"),
)
def test_a_wrong_shape_is_named_beside_the_accepted_ones(case):
    f, received = case
    with pytest.raises(ValueError, match=rf"returned {received}, but it must be \(\d+,\), \("):
        integrate(f, 0, 1)


def test_gradients_reach_a_limit_and_a_parameter():
    p, b = parameter(2.0), parameter(1.0)
    integrate(lambda x: (p * x).exp(), 0, b).mean.backward()
    assert [float(b.grad), float(p.grad)] == near([E**2, (E**2 + 1) / 4], rel=1e-4)


def test_gradients_reach_the_finite_limit_of_a_half_line():
    p, a = parameter(2.0), parameter(1.0)
    integrate(lambda x: (-p * x).exp(), a, INF, rtol=1e-7).mean.backward()
    assert [float(a.grad), float(p.grad)] == near([-(E**-2), -0.75 * E**-2], rel=1e-4)


@cases(
    finite=(torch.cos, 4, math.sin),
    half_line=(lambda x: (-x).exp(), INF, lambda t: -math.expm1(-t)),
)
def test_a_running_integral_takes_no_new_evaluation(case):
    f, upper, antiderivative = case
    sizes = []
    result = integrate(lambda x: sizes.append(len(x)) or f(x), 0, upper, rtol=1e-7)
    for t in (0.0, 0.3, 1.0, 2.5, 3.9, upper):
        assert_right(result.integral_over(0, t), antiderivative(t))
    assert sum(sizes) == result.num_evaluations


@pytest.mark.parametrize(("budget", "dim"), [(5, 3), (1, 1), (5, 10)])
def test_a_tiny_budget_gives_a_wide_interval(budget, dim):
    sizes = []
    result = integrate(
        lambda X: sizes.append(len(X)) or X.mean(-1).exp(), [0] * dim, [1] * dim, budget=budget
    )
    low, high = result.interval(0.999)
    assert -INF < low < (dim * math.expm1(1 / dim)) ** dim < high < INF
    assert high - low > 1e-3
    assert sum(sizes) <= budget
