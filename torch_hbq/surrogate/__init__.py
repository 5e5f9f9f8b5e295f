"""What a fitted tree says in the user's units: values, integrals over boxes, and gradients."""

from torch_hbq.surrogate.estimate import Estimate
from torch_hbq.surrogate.model import TreeModel
from torch_hbq.surrogate.parameters import ParameterPosterior

__all__ = ["Estimate", "ParameterPosterior", "TreeModel"]
