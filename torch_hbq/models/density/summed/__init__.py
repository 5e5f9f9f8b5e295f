"""The family for an evidence with discrete parameters, which sums over their values."""

from torch_hbq.models.density.summed.family import SummedDensity

__all__ = ["SummedDensity"]
