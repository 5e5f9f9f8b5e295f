"""The family of GPs that are a smooth background plus a few features with fitted shapes."""

from torch_hbq.models.features.family import Features

__all__ = ["Features"]
