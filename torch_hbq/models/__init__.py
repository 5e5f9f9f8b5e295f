"""The leaf model: its likelihood, its fit, its GP and its integral."""

from torch_hbq.models.density import LogDensity, SummedDensity
from torch_hbq.models.edges import Edges
from torch_hbq.models.families import BandLimited, ModelFamily, Radial, Shortened
from torch_hbq.models.features import Features
from torch_hbq.models.gp import LeafGP
from torch_hbq.models.leaf import Leaf
from torch_hbq.models.polynomial import Polynomials

__all__ = [
    "BandLimited",
    "Edges",
    "Features",
    "Leaf",
    "LeafGP",
    "LogDensity",
    "ModelFamily",
    "Polynomials",
    "Radial",
    "Shortened",
    "SummedDensity",
]
