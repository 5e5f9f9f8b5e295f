"""What differs on devices other than the CPU."""

from __future__ import annotations

import torch
from torch import Tensor

__all__ = ["algebra_device", "cholesky_ex", "cumsum"]


def algebra_device(device: torch.device) -> torch.device:
    """``device`` if it has float64, and else, as for Apple's MPS, the CPU."""
    if device.type not in ("cpu", "cuda"):
        try:
            torch.empty(1, dtype=torch.float64, device=device)
        except (TypeError, RuntimeError):
            return torch.device("cpu")
    return device


def cholesky_ex(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """As `torch.linalg.cholesky_ex`: factors, and the order of the first minor that fails, or 0.

    CUDA may report success for a factor that holds NaN, so there the pivots are looked at too.
    """
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if matrix.device.type == "cpu":
        return factor, failed
    bad = ~(factor.diagonal(dim1=-2, dim2=-1) > 0)
    first = (bad.int().argmax(-1) + 1) * bad.any(-1)
    return factor, failed.where(failed != 0, first.to(failed.dtype))


def cumsum(tensor: Tensor, dim: int) -> Tensor:
    """As `torch.cumsum`, which CUDA refuses for real numbers under deterministic algorithms."""
    if tensor.device.type == "cpu" or not torch.are_deterministic_algorithms_enabled():
        return tensor.cumsum(dim)
    return tensor.cpu().cumsum(dim).to(tensor.device)
