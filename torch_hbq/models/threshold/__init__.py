"""The family that estimates the probability that the integrand passes a threshold."""

from torch_hbq.models.threshold.family import Threshold

__all__ = ["Threshold"]
