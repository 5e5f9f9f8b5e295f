"""Integrate a family of problems at once, on a GPU if there is one, and differentiate them all."""

import torch

import torch_hbq as hbq

device = "cuda" if torch.cuda.is_available() else "cpu"
rate = torch.linspace(0.5, 4, 8, dtype=torch.float64, device=device, requires_grad=True)
upper = torch.linspace(1, 2, 8, dtype=torch.float64, device=device).unsqueeze(-1)


def f(x: torch.Tensor) -> torch.Tensor:
    """Row b of the 8 x n x 1 points belongs to problem b."""
    return torch.exp(-rate.unsqueeze(-1) * x.squeeze(-1) ** 2)


result = hbq.integrate_batch(f, 0, upper, budget=24)
(gradient,) = torch.autograd.grad(result.mean.sum(), rate)

exact = (torch.pi / rate).sqrt() / 2 * torch.erf(rate.sqrt() * upper.squeeze(-1))
(exact_gradient,) = torch.autograd.grad(exact.sum(), rate)

print(result)
print("the first problem:", result[0])
print(f"largest error of an integral: {(result.mean - exact).abs().max():.0e}")
print(f"largest error of a gradient:  {(gradient - exact_gradient).abs().max():.0e}")
