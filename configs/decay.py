"""The log-likelihood of decay.toml."""

import torch

HOURS = torch.arange(6, dtype=torch.float64)
COUNTS = torch.tensor([52, 31, 26, 14, 9, 8], dtype=torch.float64)


def log_likelihood(x: torch.Tensor) -> torch.Tensor:
    """Poisson counts of a decaying source, for ``n x 2`` first activities and hourly rates."""
    expected = x[:, :1] * torch.exp(-x[:, 1:] * HOURS)
    return (COUNTS * expected.log() - expected - torch.lgamma(COUNTS + 1)).sum(-1)
