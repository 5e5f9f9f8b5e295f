"""Tensor-product kernels whose integrals over boxes have closed forms."""

from torch_hbq.kernels.base import IntegrableKernel
from torch_hbq.kernels.chebyshev import Chebyshev
from torch_hbq.kernels.hermite import Hermite
from torch_hbq.kernels.matern import Matern
from torch_hbq.kernels.per_axis import PerAxis
from torch_hbq.kernels.product import ProductKernel
from torch_hbq.kernels.rbf import RBF
from torch_hbq.kernels.wendland import Wendland

__all__ = [
    "RBF",
    "Chebyshev",
    "Hermite",
    "IntegrableKernel",
    "Matern",
    "PerAxis",
    "ProductKernel",
    "Wendland",
]
