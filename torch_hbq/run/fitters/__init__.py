"""Giving leaves their models."""

from torch_hbq.run.fitters.family import FamilyFitter
from torch_hbq.run.fitters.kernels import KernelFitter

__all__ = ["FamilyFitter", "KernelFitter"]
