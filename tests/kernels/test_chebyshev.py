import mpmath
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.autograd import gradcheck
from torch.testing import assert_close

from tests.core_cases import cube, gauss_rule
from tests.surrogate_cases import near, parameter, points, tensor
from torch_hbq import Box
from torch_hbq.kernels import Chebyshev
from torch_hbq.models import LeafGP

TERMS = 24
each_spectrum = pytest.mark.parametrize(
    ("decay", "lengthscale"), [(1, 1e-3), (1, 0.4), (2, 0.1), (3, 0.2), (3, 1e4), (8, 0.1)]
)


def kernel_of(decay, lengthscale, terms=TERMS):
    return Chebyshev(decay, terms).with_lengthscale(tensor(lengthscale))


def series(decay, lengthscale, x, y, terms=TERMS):
    with mpmath.workdps(30):
        base = 1 + (mpmath.sqrt(2) * lengthscale) ** decay
        weights = [base ** -(m**decay) for m in range(terms)]
        s, t = 2 * mpmath.mpf(x) - 1, 2 * mpmath.mpf(y) - 1
        total = sum(w * mpmath.chebyt(m, s) * mpmath.chebyt(m, t) for m, w in enumerate(weights))
        return total / sum(weights)


@each_spectrum
def test_values_match_the_series_at_the_ends_and_outside(decay, lengthscale):
    x = tensor([[-0.02], [0.0], [0.3], [1.0], [1.01]])
    expected = tensor(
        [[float(series(decay, lengthscale, a, b)) for b in x[:, 0].tolist()] for (a,) in x.tolist()]
    )
    kernel = kernel_of(decay, lengthscale)
    assert_close(kernel.gram(x, x), expected, rtol=1e-12, atol=1e-14)
    assert_close(kernel.variance(x), expected.diagonal(), rtol=1e-12, atol=1e-14)


def test_the_terms_that_are_left_out_are_below_round_off():
    found = kernel_of(1, 0.5, terms=256).gram(tensor([[0.2]]), tensor([[0.9]]))
    assert found.item() == near(float(series(1, 0.5, 0.2, 0.9, terms=256)), abs=1e-15)


@each_spectrum
def test_both_integrals_match_a_gauss_rule_that_is_exact_for_the_series(decay, lengthscale):
    kernel, x = kernel_of(decay, [lengthscale, 0.3]), points(4, 2)
    boxes = [cube(2), *cube(2).split(0, 0.3), Box(tensor([0.2, 0.5]), tensor([0.6, 1.01]))]
    for box in boxes:
        nodes, weights = gauss_rule(box, TERMS // 2)
        expected = kernel.gram(x, nodes) @ weights
        assert_close(kernel.mean_embedding(x, box), expected, rtol=0, atol=1e-14)
        for other in boxes:
            others, other_weights = gauss_rule(other, TERMS // 2)
            expected = weights @ kernel.gram(nodes, others) @ other_weights
            assert_close(kernel.box_covariance(box, other), expected, rtol=0, atol=1e-14)


@each_spectrum
def test_the_slope_is_the_logarithmic_derivative_in_the_lengthscale(decay, lengthscale):
    _, slope = Chebyshev(decay, TERMS).factor_with_slope(
        tensor([[0.2], [0.7]]), tensor([[lengthscale]])
    )
    with mpmath.workdps(30):
        above, below = (
            series(decay, lengthscale * mpmath.exp(step), 0.2, 0.7) for step in (1e-9, -1e-9)
        )
        expected = float(mpmath.log(above / below) / 2e-9)
    assert slope[0, 1].item() == near(expected, rel=1e-9, abs=1e-14)


@pytest.mark.parametrize("x", [-0.05, 0.0, 0.4, 1.0, 1.05])
def test_gradients_match_finite_differences_at_the_ends_and_outside(x):
    kernel, other = Chebyshev(2, TERMS), tensor([[0.3]])

    def outputs(x, lengthscale):
        faces = torch.cat([x, other], -1)
        return (
            kernel.factor(x, x, lengthscale),
            kernel.factor(x, other, lengthscale),
            kernel.factor_integral(x, faces, lengthscale),
            kernel.factor_double_integral(faces, faces, lengthscale),
        )

    assert gradcheck(outputs, [parameter([[x]]), parameter([[0.3]])], rtol=1e-5)


def test_far_outside_twenty_axes_stay_finite():
    x = tensor([[-1e6] * 20, [1e6] * 20])
    assert kernel_of(1, 1e-3, terms=256).gram(x, x).isfinite().all()


def test_on_gauss_nodes_a_band_limited_kernel_has_the_doubled_degree():
    nodes, _ = gauss_rule(cube(1), 6)
    gp = LeafGP(nodes, nodes**11, kernel_of(1, 0.1, terms=12))
    assert gp.integral(cube(1))[0].item() == near(1 / 12, rel=1e-11)


def all_outputs(kernel, x):
    box = Box.unit(2, x.device)
    return (
        kernel.gram(x, x),
        kernel.variance(x),
        kernel.mean_embedding(x, box),
        kernel.box_covariance(box, box),
        *kernel.factor_with_slope(x.mT.unsqueeze(-1), x.new_ones(2, 1, 1)),
    )


def test_the_default_device_is_never_used():
    x, lengthscale = points(3, 2).requires_grad_(), tensor([0.3, 0.5])

    def outputs():
        found = all_outputs(Chebyshev().with_lengthscale(lengthscale), x)
        return *found, *torch.autograd.grad(found[2].sum(), x)

    expected = outputs()
    with torch.device("meta"):
        actual = outputs()
    assert_close(actual, expected)


def test_outputs_stay_on_a_fake_gpu_without_synchronising():
    original = Chebyshev()
    with FakeTensorMode(), torch.no_grad():
        x = torch.empty(3, 2, dtype=torch.float64, device="cuda")
        outputs = all_outputs(original.with_lengthscale(x.new_ones(2)), x)
    assert {output.device.type for output in outputs} == {"cuda"}


@pytest.mark.parametrize("arguments", [{"decay": 0.5}, {"decay": 16}, {"terms": 1}])
def test_a_bad_argument_is_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        Chebyshev(**arguments)
