"""The partition of the domain, and the recombination of its leaves' integrals."""

from torch_hbq.models.leaf_model import Cut
from torch_hbq.tree.node import Node, Probe
from torch_hbq.tree.tree import Claim, Tree

__all__ = ["Claim", "Cut", "Node", "Probe", "Tree"]
