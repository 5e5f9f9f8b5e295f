"""The partition of the domain, and the recombination of its leaves' integrals."""

from torch_hbq.tree.tree import Claim, Cut, Node, Probe, Tree

__all__ = ["Claim", "Cut", "Node", "Probe", "Tree"]
