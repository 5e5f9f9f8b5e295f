"""The family for evidence: a GP on the log density, in a frame that follows the posterior."""

from torch_hbq.models.density.family import LogDensity
from torch_hbq.models.density.leaf import DensityLeaf
from torch_hbq.models.density.summed import SummedDensity

__all__ = ["DensityLeaf", "LogDensity", "SummedDensity"]
