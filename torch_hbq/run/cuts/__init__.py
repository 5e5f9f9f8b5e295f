"""The one place that splits leaves, moves cuts and merges subtrees."""

from torch_hbq.run.cuts.family import FamilyCuts
from torch_hbq.run.cuts.tested import TestedCuts

__all__ = ["FamilyCuts", "TestedCuts"]
