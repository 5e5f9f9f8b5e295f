"""Conformance checks to run on a kernel, a strategy or a model family of your own."""

from torch_hbq.testing.errors import ConformanceError
from torch_hbq.testing.families import check_family
from torch_hbq.testing.kernels import check_kernel
from torch_hbq.testing.strategies import check_strategy

__all__ = ["ConformanceError", "check_family", "check_kernel", "check_strategy"]
