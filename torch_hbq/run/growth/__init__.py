"""Keeping a tree's models, cuts and error bars in step with its data."""

from torch_hbq.run.growth.family_grower import FamilyGrower
from torch_hbq.run.growth.grower import Grower
from torch_hbq.run.growth.kernel_grower import KernelGrower

__all__ = ["FamilyGrower", "Grower", "KernelGrower"]
