"""What a fitted tree says in the user's units: values, integrals over boxes, and gradients."""

from torch_hbq.analysis.estimate import Estimate
from torch_hbq.analysis.model import TreeModel
from torch_hbq.analysis.parameters import ParameterPosterior

__all__ = ["Estimate", "ParameterPosterior", "TreeModel"]
