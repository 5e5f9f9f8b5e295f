"""The main calls on the simulated device. Prints, as JSON, what each found or why it failed."""

import json
import math
import traceback

import torch
from torch.distributions import Normal

import torch_hbq as hbq
from tests.second_device import DEVICE, simulated
from torch_hbq.support.devices import cholesky_ex


def put(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype).to(DEVICE)


def on_device(X):
    assert X.device == DEVICE
    return X


def integrate(dtype):
    rate, upper = (put(each, dtype).requires_grad_() for each in (2.0, 1.0))
    result = hbq.integrate(lambda X: (rate * on_device(X)).exp(), 0, upper, budget=16)
    result.mean.backward()
    middle = result.model.posterior(result.X.new_tensor([[0.5]])).mean.squeeze()
    return [result.mean, rate.grad, upper.grad, middle]


def integrate_a_jump(dtype):
    result = hbq.integrate(lambda X: (X > 0.5) + 0 * X, 0, put(1.0, dtype), budget=16)
    return [result.mean, result.leaves[0].upper[0]]


def batch(dtype, shared=False):
    upper = put([[1.0], [2.0]], dtype).requires_grad_()
    result = hbq.integrate_batch(lambda X: on_device(X).exp(), 0, upper, budget=12, shared=shared)
    result.mean.sum().backward()
    return [*result.mean, result[1].mean, upper.grad[1, 0]]


def shared_batch(dtype):
    return batch(dtype, shared=True)


def shared_expectation(dtype):
    law, signs = Normal(put(1.0, dtype), put(2.0, dtype)), put([1.0, -1.0], dtype)
    result = hbq.expectation(lambda X: signs * on_device(X), law, budget=12, shared=True)
    return [*result.mean, result.output_covariance()[0, 1], result.output_interval(0.5)[1][0]]


def evidence(dtype):
    prior = Normal(put(0.0, dtype), put(1.0, dtype))
    result = hbq.log_evidence(lambda X: -on_device(X).square() / 2, prior, budget=10)
    return [result.mean, result.posterior.covariance[0, 0]]


def probability(dtype):
    law = Normal(put(0.0, dtype), put(1.0, dtype))
    return [hbq.probability(on_device, law, below=1, budget=10).mean]


def failed_factor(dtype):
    return list(cholesky_ex(put([[[1.0, 0.0], [0.0, 1.0]], [[1.0, 2.0], [2.0, 1.0]]]))[1])


def mixing(dtype):
    return [put([1.0]) + torch.ones(1)]


CALLS = [integrate, batch, shared_batch, shared_expectation, evidence, probability]


def outcome(call, has_float64):
    with simulated(has_float64):
        try:
            numbers = call(torch.float64 if has_float64 else torch.float32)
            return {"numbers": [each.item() for each in numbers], "device": numbers[0].device.type}
        except Exception:
            return {"error": traceback.format_exc()}


def work(problems):
    rates = torch.linspace(1, math.pi, problems, dtype=torch.float64).to(DEVICE).requires_grad_()
    upper = put([[1.0]] * problems).requires_grad_()
    with simulated() as counts:
        result = hbq.integrate_batch(
            lambda X: (rates[:, None] * X[..., 0]).cos(), 0, upper, budget=20, shared=True
        )
        result.mean.sum().backward()
        assert len(result.status) == problems
    return counts


if __name__ == "__main__":
    torch.use_deterministic_algorithms(True)
    more = [integrate_a_jump, failed_factor, mixing]
    found = {
        "cuda": {call.__name__: outcome(call, True) for call in CALLS + more},
        "mps": {call.__name__: outcome(call, False) for call in CALLS},
        "work": [work(10), work(10_000)],
    }
    print(json.dumps(found))
