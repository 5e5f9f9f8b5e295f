"""How many axes a kernel takes, which a GPyTorch kernel need not say."""

from __future__ import annotations

import torch
from gpytorch.kernels import Kernel

__all__ = ["fewest_axes"]

MOST_AXES = 64


@torch.no_grad()
def fewest_axes(kernel: Kernel) -> int | None:
    """The fewest axes on which a float64 kernel on the CPU can be evaluated, if there are any."""
    line = torch.linspace(0.1, 0.9, 5, dtype=torch.float64, device="cpu").unsqueeze(-1)
    for dim in range(1, MOST_AXES + 1):
        try:
            kernel(line.repeat(1, dim)).to_dense()
        except (AssertionError, IndexError, RuntimeError, ValueError):
            continue
        return dim
    return None
