"""Fit an energy-based density by maximum likelihood; its normaliser is an integral."""

import torch
from torch import nn

import torch_hbq as hbq


class Energy(nn.Module):
    """A polynomial, so that the best fit is known: it has the samples' mean and variance."""

    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(2, 1, bias=False, dtype=torch.float64)
        nn.init.zeros_(self.linear.weight)

    def forward(self, X):
        return self.linear(torch.cat([X, X.square()], -1))


torch.manual_seed(0)
samples = (0.3 + 0.4 * torch.randn(500, 1, dtype=torch.float64)).clamp(-1, 1)
energy = Energy()
optimiser = torch.optim.LBFGS(energy.parameters(), max_iter=12)


def negative_log_likelihood():
    optimiser.zero_grad()
    normaliser = hbq.integrate(lambda X: (-energy(X)).exp(), -1, 1, budget=16)
    loss = energy(samples).mean() + normaliser.mean.log()
    loss.backward()
    return loss


optimiser.step(negative_log_likelihood)

with torch.no_grad():
    moments = hbq.integrate(lambda X: (-energy(X)).exp() * X ** torch.arange(3), -1, 1, budget=32)
mass, first, second = moments.mean.tolist()
print(f"model:   mean {first / mass:.4f}, mean square {second / mass:.4f}")
print(f"samples: mean {samples.mean():.4f}, mean square {samples.square().mean():.4f}")
