import itertools

import mpmath
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.autograd import gradcheck

from torch_hbq.coordinates.box import Box
from torch_hbq.kernels import RBF, Matern
from torch_hbq.recombination import IndependentSum, TreeConditioning

mp = mpmath.mp.clone()
mp.dps = 100
each_rule = pytest.mark.parametrize(
    "rule", [IndependentSum(), TreeConditioning()], ids=lambda rule: type(rule).__name__
)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def problem(m, batch=(), seed=0):
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*batch, *shape, dtype=torch.float64, generator=generator)

    root = normal(m, m + 2)
    return normal(m), normal(m).exp(), root @ root.mT, normal(m)


def dense_posterior(means, variances, covariance, prior_mean):
    """Condition the joint Gaussian of (total, estimates) on the estimates, with 100 digits."""
    m = len(means)
    functionals = mp.matrix([[1] * m, *torch.eye(m).tolist()])
    joint = functionals * mp.matrix(covariance.tolist()) * functionals.T
    joint += mp.diag([0, *variances.tolist()])
    centre = functionals * mp.matrix(prior_mean.tolist())
    gain = joint[0, 1:] * joint[1:, 1:] ** -1
    mean = centre[0] + (gain * (mp.matrix(means.tolist()) - centre[1:, 0]))[0]
    return tensor(float(mean)), tensor(float(joint[0, 0] - (gain * joint[1:, 0])[0]))


def assert_close(actual, expected, rtol=1e-12, atol=0.0):
    torch.testing.assert_close(actual, expected, rtol=rtol, atol=atol)


def test_independent_sum_adds_and_needs_no_prior():
    assert not IndependentSum.uses_prior
    actual = IndependentSum()(tensor([1.0, 2.0, -0.5]), tensor([0.25, 0.0, 1.0]), None)
    assert_close(actual, (tensor(2.5), tensor(1.25)))


def test_tree_conditioning_needs_a_prior():
    assert TreeConditioning.uses_prior
    with pytest.raises(ValueError, match="prior_covariance"):
        TreeConditioning()(tensor([1.0]), tensor([1.0]), None)


@pytest.mark.parametrize("m", [1, 2, 5])
@pytest.mark.parametrize("ratio", [1e-40, 1e-12, 1.0, 1e12, 1e40])
def test_tree_conditioning_matches_a_dense_joint_gaussian(m, ratio):
    means, variances, covariance, prior_mean = problem(m)
    arguments = means, ratio * variances, covariance, prior_mean
    assert_close(TreeConditioning()(*arguments), dense_posterior(*arguments))


@pytest.mark.parametrize("variances", [[0.0, 1.0, 0.5], [1e-30, 1e30, 0.0], [1e-20, 0.0, 1e-9]])
def test_children_may_differ_in_certainty_by_any_factor(variances):
    means, _, covariance, _ = problem(3)
    expected = dense_posterior(means, tensor(variances), covariance, 0 * means)
    assert_close(TreeConditioning()(means, tensor(variances), covariance), expected)


@pytest.mark.parametrize("unit", [1e-120, 1e120])
def test_units_do_not_matter(unit):
    means, variances, covariance, prior_mean = arguments = problem(3)
    mean, variance = TreeConditioning()(
        unit * means, unit**2 * variances, unit**2 * covariance, unit * prior_mean
    )
    assert_close((mean / unit, variance / unit**2), dense_posterior(*arguments))


def test_error_and_variance_shrink_at_the_rates_of_the_theorem():
    truth, variances, covariance, direction = problem(3)
    sizes = tensor([1e-3, 1e-4, 1e-5])[:, None]
    rule = TreeConditioning()

    def assert_order(values, order):
        assert_close(-values.abs().log10().diff(), tensor([order, order]), rtol=1e-2)

    mean, variance = rule(truth, sizes**2 * variances, covariance)
    assert_order(mean - truth.sum(), 2)
    assert_order(variance, 2)
    mean, _ = rule(truth + sizes * direction, sizes**2 * variances, covariance)
    assert_order(mean - truth.sum(), 1)


@pytest.mark.parametrize("kernel", [RBF(), Matern(4.5)], ids=lambda kernel: kernel.name)
@pytest.mark.parametrize("cuts", [[0, 0.5, 1], [0, 1e-7, 1], [0, 0.1, 0.35, 0.4, 0.9, 1]])
def test_singular_prior_gives_a_variance_between_zero_and_the_sum(kernel, cuts):
    lower, upper = tensor(cuts[:-1])[:, None], tensor(cuts[1:])[:, None]
    lengthscales = torch.logspace(0, 12, 25, dtype=torch.float64).reshape(-1, 1, 1, 1, 1)
    covariance = kernel.with_lengthscale(lengthscales).box_covariance(
        Box(lower[:, None], upper[:, None]), Box(lower, upper)
    )
    widths = (upper - lower)[:, 0]
    for size, first in itertools.product([0.0, 1e-40, 1e-20, 1e-15, 1e-10], [0.0, 1.0]):
        variances = torch.full_like(widths, size)
        variances[0] *= first
        mean, variance = TreeConditioning()(3 * widths, variances, covariance)
        # The prior may pull a constant integrand by a few of the children's standard deviations.
        assert ((mean - 3).abs() <= 1e-14 + 5 * variances.sum().sqrt()).all()
        assert ((variance >= 0) & (variance <= 1.01 * variances.sum())).all()


@pytest.mark.parametrize("prior", [0.0, 1.0])
def test_certain_children_are_summed_exactly(prior):
    inputs = [tensor([1.0, 2.5]), tensor([0.0, 0.0]), tensor([[prior] * 2] * 2)]
    mean, variance = TreeConditioning()(*(value.requires_grad_() for value in inputs))
    assert (mean.item(), variance.item()) == (3.5, 0.0)
    assert all(g.isfinite().all() for g in torch.autograd.grad(mean + variance, inputs))


def test_certain_prior_overrules_only_uncertain_children():
    actual = TreeConditioning()(
        tensor([1.0, 2.0]), tensor([0.0, 4.0]), tensor([[0.0] * 2] * 2), tensor([10.0, 20.0])
    )
    assert_close(actual, (tensor(21.0), tensor(0.0)))


@each_rule
def test_gradients_match_finite_differences(rule):
    means, variances, covariance, prior_mean = problem(3, batch=(2,))
    inputs = means, variances * tensor([0.1, 1.0, 30.0]), covariance, prior_mean
    assert gradcheck(rule, [value.requires_grad_() for value in inputs])


@each_rule
def test_batches_broadcast_and_match_a_loop(rule):
    means, *_ = problem(2, batch=(3, 1))
    _, variances, *_ = problem(2, batch=(2,))
    *_, covariance, prior_mean = problem(2)
    mean, variance = rule(means, variances, covariance, prior_mean)
    assert mean.shape == variance.shape == (3, 2)
    for i, j in itertools.product(range(3), range(2)):
        expected = rule(means[i, 0], variances[j], covariance, prior_mean)
        assert_close((mean[i, j], variance[i, j]), expected)


@each_rule
def test_default_device_is_never_used(rule):
    arguments = problem(3)
    with torch.device("meta"):
        actual = rule(*arguments)
    assert_close(actual, rule(*arguments))


@each_rule
def test_outputs_stay_on_a_fake_gpu_without_synchronising(rule):
    with FakeTensorMode():
        means = torch.empty(4, 3, dtype=torch.float64, device="cuda")
        outputs = rule(means, means, means.new_empty(4, 3, 3), means)
    assert all(output.device.type == "cuda" and output.shape == (4,) for output in outputs)
