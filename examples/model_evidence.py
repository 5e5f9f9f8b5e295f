"""Which of two growth curves do the data favour? Compare their evidence, then predict."""

import torch
from torch.distributions import LogNormal, Normal, Uniform

import torch_hbq as hbq

DAYS = torch.arange(1, 9, dtype=torch.float64)
SIZES = torch.tensor([2.1, 3.9, 4.7, 6.1, 6.4, 7.2, 7.3, 7.8], dtype=torch.float64)
ERROR = 0.25


def saturating(X, days):
    """``n x 2`` final sizes and rates give ``n`` curves."""
    return -X[:, :1] * torch.expm1(-X[:, 1:] * days)


def power_law(X, days):
    """``n x 2`` first sizes and exponents give ``n`` curves."""
    return X[:, :1] * days ** X[:, 1:]


def evidence(curve, prior):
    return hbq.log_evidence(
        lambda X: Normal(curve(X, DAYS), ERROR).log_prob(SIZES).sum(-1), prior, budget=150
    )


first = evidence(saturating, [Uniform(5, 15), LogNormal(-1, 0.5)])
second = evidence(power_law, [Uniform(1, 5), Uniform(0, 1)])
for name, result in [("saturating", first), ("power law", second)]:
    print(f"{name}: log Z = {result.mean:.3f} +/- {result.std:.1g}, {result.posterior}")
print(f"Bayes factor for saturating growth: {(first.mean - second.mean).exp():.0f}")

sizes = saturating(first.posterior.sample(4000), 20.0)
print(f"size on day 20: {sizes.mean():.2f} +/- {sizes.std():.2f}")
