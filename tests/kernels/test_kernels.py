import copy
import gc
import itertools
import math
import pickle
import weakref
from functools import cache

import gpytorch
import mpmath
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.autograd import gradcheck

from torch_hbq.coordinates.box import Box
from torch_hbq.kernels import RBF, IntegrableKernel, Matern, PerAxis, Wendland

mp = mpmath.mp.clone()
mp.dps = 50
EPS = 2.0**-52
LENGTHSCALES = [1e-4, 1e-2, 0.1, 0.3, 0.66, 0.67, 1.0, 3.0, 1e2, 1e4]
POINTS = [-2.0, -1e-3, 0.0, 1e-5, 0.3, 0.5, 1.0, 1.7]
# Against [0, 1]: equal, adjacent, disjoint, overlapping, inside, and a sliver on a face.
INTERVALS = [(0.0, 1.0), (1.0, 1.5), (-3.0, -2.0), (0.6, 1.4), (0.2, 0.3), (1.0, 1.000001)]
# The polynomial beside (1 - r)^(smoothness + 1), from the constant term up.
WENDLAND_FACTORS = {
    0: [1],
    2: [1, 3],
    4: [1, 5, 8],
    6: [1, 7, 19, 21],
    8: [7, 63, 237, 453, 384],
}


class Cauchy(IntegrableKernel):
    """A user's kernel, with a constructor argument and no analytic slope."""

    def __init__(self, rate, **kwargs):
        super().__init__(**kwargs)
        self.rate = rate

    def profile(self, r):
        return 1 / (1 + (self.rate * r) ** 2)

    def profile_integral(self, r):
        return torch.atan(self.rate * r) / self.rate

    def profile_double_integral(self, r):
        return r * self.profile_integral(r) - torch.log1p((self.rate * r) ** 2) / (2 * self.rate**2)


def matern_reference(nu):
    p, rate, factorial = int(nu), mp.sqrt(2 * nu), math.factorial
    terms = [
        mp.mpf(2**j * math.comb(p, j) * factorial(2 * p - j)) / factorial(2 * p)
        for j in range(p + 1)
    ]

    @cache
    def gamma(order, r):
        return mp.gammainc(order, 0, rate * r) if r else 0

    def moment(n, r):
        return sum(a * gamma(j + n + 1, r) for j, a in enumerate(terms)) / rate ** (n + 1)

    return lambda r: mp.polyval(terms[::-1], rate * r) * mp.exp(-rate * r), moment


def wendland_reference(smoothness):
    factor, power = WENDLAND_FACTORS[smoothness], smoothness + 1
    terms = [
        (i + j, mp.mpf(a * (-1) ** j * math.comb(power, j)) / factor[0])
        for i, a in enumerate(factor)
        for j in range(power + 1)
    ]
    return (
        lambda r: max(1 - r, 0) ** power * mp.polyval(factor[::-1], r) / factor[0],
        lambda n, r: sum(a * min(r, 1) ** (i + n + 1) / (i + n + 1) for i, a in terms),
    )


def rbf_moment(n, r):
    return -mp.expm1(-(r**2) / 2) if n else mp.sqrt(mp.pi / 2) * mp.erf(r / mp.sqrt(2))


# Each kernel with its profile k(r) and its moments, the integrals of t^n k(t) from 0 to r.
CASES = [
    *((Matern(nu), *matern_reference(nu)) for nu in (0.5, 1.5, 2.5, 4.5, 24.5)),
    *((Wendland(order), *wendland_reference(order)) for order in WENDLAND_FACTORS),
    (RBF(), lambda r: mp.exp(-(r**2) / 2), rbf_moment),
]
each_case = pytest.mark.parametrize(
    ("kernel", "profile", "moment"), CASES, ids=[case[0].name for case in CASES]
)
FACTORIES = {
    "matern-1/2": lambda **kwargs: Matern(0.5, ard_num_dims=2, **kwargs),
    "matern-5/2": lambda **kwargs: Matern(2.5, ard_num_dims=2, **kwargs),
    "wendland-0": lambda **kwargs: Wendland(0, ard_num_dims=2, **kwargs),
    "wendland-4": lambda **kwargs: Wendland(4, ard_num_dims=2, **kwargs),
    "rbf": lambda **kwargs: RBF(ard_num_dims=2, **kwargs),
    "per-axis": lambda **kwargs: PerAxis([Matern(1.5), Wendland(2)], **kwargs),
    "custom": lambda **kwargs: Cauchy(2.0, ard_num_dims=2, **kwargs),
}
each_factory = pytest.mark.parametrize("make", FACTORIES.values(), ids=FACTORIES)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def uniform(*shape, seed=0):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def assert_close(actual, expected, rtol=1e-13, atol=1e-15):
    torch.testing.assert_close(actual, expected, rtol=rtol, atol=atol)


def exact_embedding(moment, lengthscale, x):
    def primitive(t):
        return mp.sign(t) * lengthscale * moment(0, abs(t) / lengthscale)

    return primitive(1 - mp.mpf(x)) + primitive(mp.mpf(x))


def exact_covariance(moment, lengthscale, lower, upper):
    def primitive(t):
        r = abs(t) / lengthscale
        return lengthscale**2 * (r * moment(0, r) - moment(1, r))

    lower, upper = mp.mpf(lower), mp.mpf(upper)
    return primitive(1 - lower) + primitive(upper) - primitive(lower) - primitive(1 - upper)


def integrals_over_the_unit_interval(kernel):
    limits, unit = tensor(INTERVALS), Box.unit(1, "cpu")
    embeddings = kernel.mean_embedding(tensor(POINTS)[:, None], unit)
    covariances = kernel.box_covariance(unit, Box(limits[:, :1], limits[:, 1:]))
    return embeddings.tolist(), covariances.tolist()


def all_outputs(kernel, x, box):
    return (
        kernel.gram(x, x),
        kernel.axis_factors(x, x),
        kernel.forward(x, x, diag=True),
        kernel.mean_embedding(x, box),
        kernel.box_covariance(box, box),
    )


@each_case
def test_profile_and_slope_match_mpmath(kernel, profile, moment):
    distances = [0.0, 1e-9, 0.01, 0.4, 0.999, 1.0, 1.3, 6.0]
    values = [profile(mp.mpf(r)) for r in distances]
    slopes = [
        -r * mp.diff(profile, r) / k if k else 0 for r, k in zip(distances, values, strict=True)
    ]
    expected = tensor([float(k) for k in values]), tensor([float(s) for s in slopes])
    r = tensor(distances)
    assert_close(kernel.profile(r), expected[0], atol=0)
    assert_close(kernel.profile_with_slope(r), expected, atol=0)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert_close(IntegrableKernel.profile_with_slope(kernel, r.clone()), expected)
    assert r.tolist() == distances


@pytest.mark.parametrize("nu", [0.5, 3.5, 100.5])
def test_matern_agrees_with_its_bessel_form(nu):
    for r in (0.2, 2.5):
        z = mp.sqrt(2 * nu) * r
        expected = 2 ** (1 - mp.mpf(nu)) / mp.gamma(nu) * z**nu * mp.besselk(nu, z)
        assert Matern(nu).profile(tensor(r)).item() == pytest.approx(float(expected), rel=1e-13)


@each_case
def test_far_profile_is_negligible_but_never_tiny(kernel, profile, moment):
    r = torch.logspace(2, 200, 50, dtype=torch.float64)
    value, slope = kernel.profile_with_slope(r)
    assert ((value == 0) | ((value > 1e-31) & (value < 2e-30))).all()
    assert slope.isfinite().all()
    assert torch.equal(kernel.profile(r), value)


@each_case
def test_integrals_match_mpmath_at_every_lengthscale(kernel, profile, moment):
    for value in LENGTHSCALES:
        scaled = kernel.with_lengthscale(tensor([value]))
        lengthscale = mp.mpf(scaled.lengthscale.item())
        embeddings, covariances = integrals_over_the_unit_interval(scaled)
        scale = exact_embedding(moment, lengthscale, 0.5)
        for x, actual in zip(POINTS, embeddings, strict=True):
            error = abs(actual - exact_embedding(moment, lengthscale, x)) / scale
            assert error < (16 * EPS if 0 <= x <= 1 else 1e-13)
        scale = exact_covariance(moment, lengthscale, 0, 1)
        for limits, actual in zip(INTERVALS, covariances, strict=True):
            error = abs(actual - exact_covariance(moment, lengthscale, *limits)) / scale
            assert error < (16 * EPS if limits == (0, 1) else 1e-13)


@pytest.mark.parametrize("case", [CASES[1], CASES[6], CASES[-1]], ids=lambda case: case[0].name)
def test_integrals_match_direct_quadrature(case):
    kernel, profile, _ = case
    lengthscale = 0.75
    embeddings, covariances = integrals_over_the_unit_interval(
        kernel.with_lengthscale(tensor([lengthscale]))
    )

    def integrate(weight, corners):
        kinks = [t for t in (-lengthscale, 0, lengthscale) if min(corners) < t < max(corners)]
        return mpmath.fp.quad(
            lambda t: weight(t) * float(profile(abs(t) / lengthscale)), sorted({*corners, *kinks})
        )

    for x, actual in zip(POINTS, embeddings, strict=True):
        assert actual == pytest.approx(integrate(lambda t: 1, [-x, 1 - x]), abs=1e-13)
    for (a, b), actual in zip(INTERVALS, covariances, strict=True):
        # The weight of an offset t is the length of the x in [0, 1] with x + t in [a, b].
        expected = integrate(
            lambda t, a=a, b=b: min(1, b - t) - max(0, a - t), [a - 1, a, b - 1, b]
        )
        assert actual == pytest.approx(expected, abs=1e-13)


def test_per_axis_multiplies_the_integrals_of_its_axes():
    kernels, profiles, moments = zip(CASES[0], CASES[7], CASES[-1], strict=True)
    lengthscales, point = [0.3, 2.0, 0.7], [0.2, 1.1, 0.0]
    kernel = PerAxis(kernels).with_lengthscale(tensor(lengthscales))
    x, unit = tensor([point]), Box.unit(3, "cpu")
    exact = [mp.mpf(value) for value in lengthscales]
    pairs = [
        (kernel.gram(x, 0 * x), [k(t / s) for k, s, t in zip(profiles, exact, point, strict=True)]),
        (kernel.mean_embedding(x, unit), map(exact_embedding, moments, exact, point)),
        (
            kernel.box_covariance(unit, Box(unit.lower, x[0] + 1)),
            map(exact_covariance, moments, exact, [0] * 3, [t + 1 for t in point]),
        ),
    ]
    for actual, factors in pairs:
        assert actual.item() == pytest.approx(float(mp.fprod(factors)), rel=1e-13)


def test_per_axis_borrows_only_profiles():
    kernel = PerAxis([Matern(0.5), RBF()])
    assert [tuple(parameter.shape) for parameter in kernel.parameters()] == [(1, 2)]
    assert_close(kernel.with_lengthscale(tensor([0.5])).lengthscale, tensor([[0.5, 0.5]]))
    x = uniform(3, 2)
    r = (x.unsqueeze(1) - x).abs()
    expected = torch.stack([(-r[..., 0]).exp(), (-(r[..., 1] ** 2) / 2).exp()])
    assert_close(kernel.axis_factors(x, x), expected)


def test_close_points_far_from_the_origin_keep_their_distance():
    x = tensor([[1024.0], [1024.0 + 2.0**-30]])
    assert Matern(0.5)(x).to_dense()[0, 1].item() == pytest.approx(math.exp(-(2.0**-30)), abs=EPS)


@each_factory
def test_every_route_gives_the_same_matrix(make):
    kernel = make().with_lengthscale(tensor([0.6, 1.4]))
    x1, x2 = uniform(3, 4, 2), uniform(4, 2, seed=1)
    gram = kernel.gram(x1, x2)
    assert type(gram) is torch.Tensor
    assert_close(kernel(x1, x2).to_dense(), gram)
    assert_close(kernel.axis_factors(x1, x2).prod(-3), gram)
    assert_close(kernel(x1, x2, diag=True), gram.diagonal(dim1=-2, dim2=-1))


def test_kernel_works_inside_a_gpytorch_composite():
    x = uniform(5, 1)
    ours = gpytorch.kernels.ScaleKernel(Matern(2.5)).double()
    theirs = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(2.5)).double()
    ours.base_kernel.lengthscale = theirs.base_kernel.lengthscale = 0.5
    assert_close(ours(x).to_dense(), theirs(x).to_dense(), rtol=1e-10)


@each_factory
def test_batches_match_a_loop(make):
    lengthscales, x, lower = uniform(3, 1, 2) + 0.3, uniform(2, 1, 4, 2), uniform(2, 1, 2, seed=1)
    kernel = make(batch_shape=torch.Size([3]))
    kernel.lengthscale = lengthscales
    assert make().with_lengthscale(lengthscales).batch_shape == (3,)
    batched = all_outputs(kernel, x, Box(lower, lower + 1))
    for i, j in itertools.product(range(2), range(3)):
        single = make().with_lengthscale(lengthscales[j, 0])
        expected = all_outputs(single, x[i, 0], Box(lower[i, 0], lower[i, 0] + 1))
        assert_close([output[i, j] for output in batched], expected)


@each_factory
def test_gradients_are_right_on_faces_and_for_touching_boxes(make):
    kernel = make()

    def outputs(raw_lengthscale, x, lower, upper, other_lower, other_upper):
        kernel._parameters["raw_lengthscale"] = raw_lengthscale
        box = Box(lower, upper)
        return (
            kernel.gram(x, x),
            kernel.mean_embedding(x, box),
            kernel.box_covariance(box, Box(other_lower, other_upper)),
        )

    inputs = [
        [[-0.8, 0.4]],
        [[0.0, 1.0], [0.3, 0.6], [1.2, 0.0]],
        [0.0, 0.0],
        [1.0, 1.0],
        [[0.0, 0.0], [1.0, 0.0]],
        [[1.0, 1.0], [1.7, 1.0]],
    ]
    # Central differences are only first-order accurate where a rough kernel has its kink.
    assert gradcheck(outputs, [tensor(v).requires_grad_() for v in inputs], atol=1e-5, rtol=0)


@each_factory
def test_slope_is_differentiable(make):
    r = tensor([0.1, 0.7, 1.5, 3.0]).reshape(2, 2, 1).requires_grad_()
    assert gradcheck(make().along(1).profile_with_slope, [r])


@each_factory
@pytest.mark.parametrize("lengthscale", [1e-12, 1.0, 1e12])
def test_gradients_are_finite_at_extreme_lengthscales(make, lengthscale):
    kernel = make().with_lengthscale(tensor([lengthscale]))
    x = tensor([[0.0, 1.0], [1.0, 0.5]]).requires_grad_()
    total = sum(output.sum() for output in all_outputs(kernel, x, Box.unit(2, "cpu")))
    assert all(g.isfinite().all() for g in torch.autograd.grad(total, [x, kernel.raw_lengthscale]))


def test_lengthscale_never_passes_through_float32():
    kernel = Matern(1.5, ard_num_dims=2)
    kernel.lengthscale = 0.1
    assert_close(kernel.lengthscale, tensor([[0.1, 0.1]]), rtol=4 * EPS, atol=0)
    kernel.initialize(lengthscale=[0.3, 0.7])
    assert_close(kernel.raw_lengthscale.data, tensor([[math.log(0.3), math.log(0.7)]]))
    assert kernel.gram(uniform(2, 2).float(), uniform(2, 2).float()).dtype == torch.float64


@each_factory
def test_with_lengthscale_shares_nothing_with_the_original(make):
    original, lengthscale = make(), tensor([0.2, 0.4])
    kernel = original.with_lengthscale(lengthscale)
    assert (type(kernel), kernel.name) == (type(original), original.name)
    for clone in (kernel, copy.deepcopy(kernel), pickle.loads(pickle.dumps(kernel))):
        assert_close(clone.lengthscale, lengthscale[None])
    kernel.lengthscale = 5.0
    kernel.register_buffer("extra", tensor(1.0))
    assert original.lengthscale.tolist() == [[1.0, 1.0]]
    assert list(original.state_dict()) == ["raw_lengthscale"]
    assert lengthscale.tolist() == [0.2, 0.4]


def test_with_lengthscale_lets_the_original_go():
    original = RBF()
    reference, kernel = weakref.ref(original), original.with_lengthscale(tensor([2.0]))
    del original
    gc.collect()
    assert reference() is None
    kernel.load_state_dict(RBF().state_dict())
    assert kernel.lengthscale.item() == 1


def test_with_lengthscale_copies_the_buffers_of_a_subclass():
    original = Cauchy(2.0)
    original.register_buffer("table", tensor([1.0]))
    kernel = original.with_lengthscale(tensor([0.5]))
    kernel.table.zero_()
    assert (kernel.rate, original.table.item()) == (2.0, 1.0)


@each_factory
def test_default_device_is_never_used(make):
    x, box, lengthscale = uniform(3, 2), Box.unit(2, "cpu"), tensor([0.5, 0.5])
    expected = all_outputs(make().with_lengthscale(lengthscale), x, box)
    with torch.device("meta"):
        kernel = make()
        kernel.lengthscale = 0.5
        actual = all_outputs(kernel, x, box)
        pair = kernel.with_lengthscale(lengthscale).along(1).profile_with_slope(x.mT[..., None])
    assert_close(actual, expected)
    assert all(output.device.type == "cpu" for output in pair)


@each_factory
def test_outputs_stay_on_a_fake_gpu_without_synchronising(make):
    original = make()
    with FakeTensorMode(), torch.no_grad():
        x = torch.empty(3, 2, dtype=torch.float64, device="cuda")
        kernel = original.with_lengthscale(x.new_ones(2))
        outputs = all_outputs(kernel, x, Box.unit(2, x.device))
        if not isinstance(kernel, Cauchy):  # Autograd needs a real CUDA runtime.
            outputs += kernel.along(1).profile_with_slope(x.new_ones(2, 3, 3))
    assert all(output.device.type == "cuda" for output in outputs)


def test_names_are_short_labels():
    kernels = [Matern(2.5), RBF(), Wendland(2), Cauchy(1.0), PerAxis([Matern(0.5), RBF()])]
    names = ["Matern(5/2)", "RBF", "Wendland(2)", "Cauchy", "Matern(1/2) x RBF"]
    assert [kernel.name for kernel in kernels] == names


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *((lambda nu=nu: Matern(nu), "half-integer") for nu in (2, -0.5, math.inf, math.nan, "2")),
        (lambda: Matern(5000.5), "RBF"),
        *((lambda order=order: Wendland(order), "one of") for order in (1, -2, 2.5)),
        (lambda: PerAxis([]), "none"),
        (lambda: PerAxis([RBF(), RBF()]).gram(uniform(3, 3), uniform(3, 3)), "2 axes"),
        (lambda: PerAxis([RBF(), RBF()]).with_lengthscale(uniform(3)), "1 or 2"),
        (lambda: RBF().with_lengthscale(uniform(3, 2)), "shape"),
        (lambda: RBF(ard_num_dims=3).gram(uniform(2, 2), uniform(2, 2)), "3 axes"),
        (lambda: RBF().mean_embedding(uniform(2, 2), Box.unit(1, "cpu")), "numbers of axes"),
        (lambda: RBF().box_covariance(Box.unit(1, "cpu"), Box.unit(2, "cpu")), "numbers of axes"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_per_axis_rejects_a_kernel_without_integrals():
    with pytest.raises(TypeError, match="RBFKernel"):
        PerAxis([gpytorch.kernels.RBFKernel()])
