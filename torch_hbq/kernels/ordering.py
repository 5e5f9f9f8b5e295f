"""An order of kernels from rough to smooth, which does not depend on how they were listed."""

from __future__ import annotations

import math
from copy import deepcopy

import torch
from gpytorch.kernels import Kernel

from torch_hbq.kernels.axes import fewest_axes
from torch_hbq.kernels.chebyshev import Chebyshev
from torch_hbq.kernels.hermite import Hermite
from torch_hbq.kernels.matern import Matern
from torch_hbq.kernels.per_axis import PerAxis
from torch_hbq.kernels.product import ProductKernel
from torch_hbq.kernels.wendland import Wendland

__all__ = ["smoothness"]

# A fourth difference tells Matérn orders below 4 apart. A higher one would drown in round-off.
DIFFERENCE = (1.0, -4.0, 6.0, -4.0, 1.0)
# The variance of that difference is clear of round-off above this share of the kernel's values.
RESOLVED_SHARE = 1e-11
# The differences start at a point of the unit interval where no kernel is likely to be special.
START = 0.37
STEPS = tuple(2.0**power for power in range(-30, 10))


def smoothness(kernel: Kernel) -> tuple[float, float, str]:
    """A key that sorts any GPyTorch kernels from rough to smooth.

    Returns:
        The order of the Matérn kernel that is as smooth, which may be infinite; a rank among
        kernels of infinite order; and a description of the kernel, which breaks ties.
    """
    return (*_order_and_rank(kernel), _description(kernel))


def _order_and_rank(kernel: Kernel) -> tuple[float, float]:
    if isinstance(kernel, PerAxis):
        return min(map(_order_and_rank, kernel.kernels))
    if isinstance(kernel, Matern):
        return kernel.nu, 0.0
    if isinstance(kernel, Wendland):
        return (kernel.smoothness + 1) / 2, 0.0
    if isinstance(kernel, Chebyshev):
        return math.inf, kernel.decay
    if isinstance(kernel, Hermite):
        return math.inf, math.inf
    if isinstance(kernel, ProductKernel) and kernel.analytic:
        return math.inf, 0.0
    return _measured_order(deepcopy(kernel).to("cpu", torch.float64).eval()), 0.0


@torch.no_grad()
def _measured_order(kernel: Kernel) -> float:
    """At the order ``nu``, a difference with a small step ``h`` has variance like ``h^(2 nu)``."""
    weights = torch.tensor(DIFFERENCE, dtype=torch.float64, device="cpu")
    line = torch.arange(len(weights)).to(weights).unsqueeze(-1)
    dim = fewest_axes(kernel) or 0

    def variance(step: float) -> float:
        gram = kernel(START + step * line.repeat(1, dim)).to_dense()
        value = float((gram @ weights @ weights).max())
        return value if value > RESOLVED_SHARE * float(gram.abs().max()) else 0.0

    for step in STEPS if dim else ():
        try:
            if (fine := variance(step)) and (coarse := variance(2 * step)):
                order = round(math.log2(coarse / fine)) / 2
                return order if order < len(DIFFERENCE) - 1 else math.inf
        except (RuntimeError, ValueError):  # the steps have left the kernel's domain
            break
    return math.inf


def _description(kernel: Kernel) -> str:
    """The types, settings and parameters of a kernel and of its parts."""
    parts: list[object] = [getattr(kernel, "name", type(kernel).__name__)]
    for module in kernel.modules():
        settings = sorted(
            (name, value)
            for name, value in vars(module).items()
            if isinstance(value, (int, float, str)) and name != "training"
        )
        tensors = (*module.parameters(recurse=False), *module.buffers(recurse=False))
        parts += [type(module), settings, [tensor.tolist() for tensor in tensors]]
    if isinstance(kernel, PerAxis):
        parts += map(_description, kernel.kernels)
    return " ".join(map(str, parts))
