"""Conformance checks to run on a kernel or a strategy of your own, in a script or a test."""

from torch_hbq.testing.errors import ConformanceError
from torch_hbq.testing.kernels import check_kernel
from torch_hbq.testing.strategies import check_strategy

__all__ = ["ConformanceError", "check_kernel", "check_strategy"]
