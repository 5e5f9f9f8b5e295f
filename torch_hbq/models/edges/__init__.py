"""The family of GPs with smooth sides and a learnt boundary between them."""

from torch_hbq.models.edges.family import Edges

__all__ = ["Edges"]
