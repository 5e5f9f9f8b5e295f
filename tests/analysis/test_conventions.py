"""Results follow PyTorch's other ways to differentiate, to copy and to switch off autograd."""

import copy
import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.autograd import forward_ad
from torch.distributions import Gamma, Normal
from torch.testing import assert_close

import torch_hbq as hbq
from tests.surrogate_cases import tensor

P = tensor([0.7, 1.5])


def box(p, **keywords):
    return hbq.integrate(lambda X: (p[0] * X).exp(), 0, p[1], budget=14, **keywords).mean


def batch(p, **keywords):
    upper = p[1].expand(2, 1)
    return hbq.integrate_batch(lambda X: (p[0] * X).exp(), 0, upper, budget=14, **keywords).mean[1]


def box_exact(p):
    return (p[0] * p[1]).expm1() / p[0]


def region(p, **keywords):
    upper = [1, lambda X: p[1] * X[:, 0]]
    return hbq.integrate(lambda X: p[0] + X[:, 1], [0, 0], upper, budget=16, **keywords).mean


def normal(p, **keywords):
    return hbq.expectation(
        lambda X: p[0] * X.square(), Normal(p[1], 1.0), budget=14, **keywords
    ).mean


def evidence(p):
    return hbq.log_evidence(lambda X: -(X - p[0]).square() / 2, Normal(p[1], 1.0), budget=16).mean


CASES = {
    "box": (box, box_exact),
    "shared box": (lambda p: box(p, shared=True), box_exact),
    "batch": (batch, box_exact),
    "shared batch": (lambda p: batch(p, shared=True), box_exact),
    "region": (region, lambda p: p[0] * p[1] / 2 + p[1] ** 2 / 6),
    "shared region": (lambda p: region(p, shared=True), lambda p: p[0] * p[1] / 2 + p[1] ** 2 / 6),
    "normal": (normal, lambda p: p[0] * (p[1] ** 2 + 1)),
    "shared normal": (lambda p: normal(p, shared=True), lambda p: p[0] * (p[1] ** 2 + 1)),
    "evidence": (evidence, lambda p: -((p[0] - p[1]) ** 2) / 4),
}


def by_dual(function):
    def tangent(p):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(function(forward_ad.make_dual(p, P.flip(0)))).tangent

    return tangent


@pytest.mark.parametrize("mode", [torch.func.jacrev, by_dual])
@pytest.mark.parametrize("name", CASES)
def test_every_mode_gives_the_derivatives_in_the_integrand_and_its_domain(name, mode):
    function, exact = CASES[name]
    assert_close(mode(function)(P), mode(exact)(P), rtol=1e-2, atol=0)


@pytest.mark.parametrize("name", ["box", "shared batch"])
def test_jacfwd_may_map_over_the_tangents(name):
    function, exact = CASES[name]
    assert_close(torch.func.jacfwd(function)(P), torch.func.jacfwd(exact)(P), rtol=1e-2, atol=0)


def test_grad_and_jvp_pass_through_a_distribution_that_scipy_serves():
    def mean(p):
        return hbq.expectation(lambda X: X, Gamma(*(5 * p)), budget=14).mean

    assert_close(torch.func.grad(mean)(P), tensor([1 / 1.5, -0.7 / 1.5**2]), rtol=1e-2, atol=0)
    assert torch.func.jvp(box, (P,), (P,))[1].item() == pytest.approx(
        1.5 * math.exp(1.05) * 2 - box_exact(P).item(), rel=1e-3
    )


def test_an_outer_transform_is_seen_through_an_inner_one():
    def inner(rate):
        return torch.func.grad(lambda s: s * box(torch.stack([rate, P[1]])))(tensor(1.0))

    slope = torch.func.jvp(inner, (P[0],), (tensor(1.0),))[1]
    assert_close(slope, torch.func.grad(box_exact)(P)[0], rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    "function",
    [box, normal, lambda p: hbq.integrate(lambda X: p[0] * X, 0, 1, budget=8).mean],
    ids=["limit", "distribution", "values"],
)
def test_vmap_is_refused_with_a_pointer_to_shared(function):
    with pytest.raises(RuntimeError, match=r"vmap cannot map .* shared=True"):
        torch.vmap(function)(P.expand(3, 2))


def test_workers_that_would_lose_a_transforms_derivative_are_refused():
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="leave out executor="):
        torch.func.grad(box)(P, executor=pool)


@pytest.mark.parametrize("shared", [False, True])
def test_a_result_with_gradients_can_be_copied(shared):
    p = P.clone().requires_grad_()
    one = hbq.integrate(lambda X: (p[0] * X).exp(), 0, 2 * p[1], budget=12, shared=shared)
    many = hbq.integrate_batch(lambda X: p[0] * X, 0, p[:, None], budget=8, shared=shared)
    one.model.posterior(one.X)
    twin, twins = copy.deepcopy([one, many])
    assert torch.equal(twin.mean, one.mean)
    assert torch.equal(twins[1].mean, many.mean[1])
    assert not twin.mean.requires_grad
    assert_close(twin.integral_over(0, 1).mean, one.integral_over(0, 1).mean)
    (one.mean + many.mean.sum()).backward()
    assert p.grad.abs().min() > 0


@pytest.mark.parametrize("law", [False, True])
def test_a_model_from_inference_mode_backpropagates(law):
    with torch.inference_mode():
        inputs = (Normal(0.0, 1.0),) if law else (0, 1)
        model = (hbq.expectation if law else hbq.integrate)(torch.sin, *inputs, budget=20).model
    X = tensor([[0.3]]).requires_grad_()
    posterior = model.posterior(X)
    (posterior.mean + posterior.variance).sum().backward()
    assert X.grad.item() == pytest.approx(math.cos(0.3), rel=1e-2)
