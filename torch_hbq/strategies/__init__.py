"""The decisions of the algorithm, each an object with a small interface."""

from torch_hbq.models.priors import AnchoredLogNormal, LengthscalePrior, PenalisedComplexity
from torch_hbq.strategies.acquisition_refinement import AcquisitionRefinement
from torch_hbq.strategies.context import Context
from torch_hbq.strategies.design import GridDesign, InitialDesign, SobolDesign
from torch_hbq.strategies.refinement import GridMidpoints, Refinement, SobolRefinement
from torch_hbq.strategies.selection import BestLeaf, LeafSelection
from torch_hbq.strategies.split_search import (
    Candidate,
    CoordinateSearch,
    MidpointSplit,
    SplitSearch,
)
from torch_hbq.strategies.split_test import BIC, Split, SplitTest
from torch_hbq.strategies.stopping import Budget, Goal, RoundOff, StoppingRule, Tolerance
from torch_hbq.tree import Cut

__all__ = [
    "BIC",
    "AcquisitionRefinement",
    "AnchoredLogNormal",
    "BestLeaf",
    "Budget",
    "Candidate",
    "Context",
    "CoordinateSearch",
    "Cut",
    "Goal",
    "GridDesign",
    "GridMidpoints",
    "InitialDesign",
    "LeafSelection",
    "LengthscalePrior",
    "MidpointSplit",
    "PenalisedComplexity",
    "Refinement",
    "RoundOff",
    "SobolDesign",
    "SobolRefinement",
    "Split",
    "SplitSearch",
    "SplitTest",
    "StoppingRule",
    "Tolerance",
]
