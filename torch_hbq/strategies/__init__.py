"""The decisions of the algorithm, each an object with a small interface."""

from torch_hbq.models.priors import AnchoredLogNormal, LengthscalePrior, PenalisedComplexity
from torch_hbq.strategies.acquisition_refinement import AcquisitionRefinement
from torch_hbq.strategies.calibration import Calibration, Doubt, Memo
from torch_hbq.strategies.checks.hidden_singularity import HiddenSingularity
from torch_hbq.strategies.checks.leave_one_out import LeaveOneOut
from torch_hbq.strategies.checks.lone_value import LoneValue
from torch_hbq.strategies.checks.rough_rival import RoughRival
from torch_hbq.strategies.checks.seams import Seams
from torch_hbq.strategies.checks.track_record import TrackRecord
from torch_hbq.strategies.checks.unseen_peak import UnseenPeak
from torch_hbq.strategies.context import Context
from torch_hbq.strategies.design import GridDesign, InitialDesign, SobolDesign
from torch_hbq.strategies.greedy import GreedyRefinement
from torch_hbq.strategies.lattice import GaussLattice
from torch_hbq.strategies.refinement import GridMidpoints, Refinement, SobolRefinement
from torch_hbq.strategies.released.second_opinion import (
    BandLimit,
    RadialEstimate,
    ShorterLengthscale,
)
from torch_hbq.strategies.revision import Revision
from torch_hbq.strategies.selection import BestLeaf, LeafSelection
from torch_hbq.strategies.shared_batch import SharedBatch
from torch_hbq.strategies.split_search import (
    Candidate,
    CoordinateSearch,
    GapSearch,
    MidpointSplit,
    SearchOrHalve,
    SplitSearch,
)
from torch_hbq.strategies.split_test import BIC, Split, SplitTest
from torch_hbq.strategies.stopping import Goal, RoundOff, StoppingRule, Tolerance
from torch_hbq.support.sampling import Sampler
from torch_hbq.support.status import Step
from torch_hbq.tree import Cut, Node, Probe, Tree

__all__ = [
    "BIC",
    "AcquisitionRefinement",
    "AnchoredLogNormal",
    "BandLimit",
    "BestLeaf",
    "Calibration",
    "Candidate",
    "Context",
    "CoordinateSearch",
    "Cut",
    "Doubt",
    "GapSearch",
    "GaussLattice",
    "Goal",
    "GreedyRefinement",
    "GridDesign",
    "GridMidpoints",
    "HiddenSingularity",
    "InitialDesign",
    "LeafSelection",
    "LeaveOneOut",
    "LengthscalePrior",
    "LoneValue",
    "Memo",
    "MidpointSplit",
    "Node",
    "PenalisedComplexity",
    "Probe",
    "RadialEstimate",
    "Refinement",
    "Revision",
    "RoughRival",
    "RoundOff",
    "Sampler",
    "Seams",
    "SearchOrHalve",
    "SharedBatch",
    "ShorterLengthscale",
    "SobolDesign",
    "SobolRefinement",
    "Split",
    "SplitSearch",
    "SplitTest",
    "Step",
    "StoppingRule",
    "Tolerance",
    "TrackRecord",
    "Tree",
    "UnseenPeak",
]
