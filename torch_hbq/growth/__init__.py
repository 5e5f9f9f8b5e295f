"""Keeping a tree's models, cuts and error bars in step with its data."""

from torch_hbq.growth.grower import Grower

__all__ = ["Grower"]
