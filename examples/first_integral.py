"""A first integral, one over an infinite range, and an expectation."""

import math

import torch

import torch_hbq as hbq


def ripple(X):
    """Maps ``n x 2`` points to ``n`` values."""
    return torch.exp(-X[:, 0]) * torch.cos(3 * X[:, 1])


result = hbq.integrate(ripple, [0, 0], [1, 2], budget=100)
low, high = result.interval(0.95)
print(result)
print(f"95% interval [{low:.8f}, {high:.8f}], exact {(1 - 1 / math.e) * math.sin(6) / 3:.8f}")

print(hbq.integrate(lambda X: X * torch.exp(-X), 0, math.inf, rtol=1e-4), "exact 1")

normal = torch.distributions.Normal(torch.zeros(2), 1)
print(hbq.expectation(lambda X: X.sum(-1).cos(), normal, budget=100), f"exact {1 / math.e:.8f}")
