"""Kinds of model that compete with the method's kernels."""

from torch_hbq.models.families.band_limited import BandLimited
from torch_hbq.models.families.base import ModelFamily
from torch_hbq.models.families.radial import Radial
from torch_hbq.models.families.shortened import Shortened
from torch_hbq.models.families.tree_family import Region, TreeFamily

__all__ = ["BandLimited", "ModelFamily", "Radial", "Region", "Shortened", "TreeFamily"]
