"""BoTorch acquisition functions for integration, on the ``model`` of a result."""

from torch_hbq.acquisition.functions import (
    IntegralVarianceReduction,
    MutualInformation,
    UncertaintySampling,
)

__all__ = ["IntegralVarianceReduction", "MutualInformation", "UncertaintySampling"]
