"""The variants of ``python -m benchmarks ablation``: the default, less one ingredient each."""

from dataclasses import replace

from torch_hbq import Method
from torch_hbq.kernels import Chebyshev, Matern
from torch_hbq.strategies import (
    BandLimit,
    Calibration,
    GaussLattice,
    GreedyRefinement,
    HiddenSingularity,
    LeaveOneOut,
    RadialEstimate,
    Revision,
    RoughRival,
    Seams,
    SharedBatch,
    ShorterLengthscale,
    SobolRefinement,
    TrackRecord,
    UnseenPeak,
)
from torch_hbq.warps import Identity, Log, SquareRoot

__all__ = ["ABLATIONS"]

DEFAULT = Method.default()


def without(*kinds: type[Calibration]) -> Method:
    return replace(DEFAULT, calibration=[c for c in DEFAULT.calibration if type(c) not in kinds])


ABLATIONS: dict[str, Method] = {
    "no splits": replace(DEFAULT, split_test=None),
    "no revision": replace(DEFAULT, revision=None),
    "no sliding cuts": replace(DEFAULT, revision=Revision(slide=False, variance_ratio=0.5)),
    "no Chebyshev kernels": replace(
        DEFAULT, kernels=[k for k in DEFAULT.kernels if not isinstance(k, Chebyshev)]
    ),
    "Matern kernels only": replace(
        DEFAULT, kernels=[k for k in DEFAULT.kernels if isinstance(k, Matern)]
    ),
    "no order per axis": replace(DEFAULT, order_per_axis=False),
    "no constant mean": replace(DEFAULT, constant_mean=False),
    "no warps": replace(DEFAULT, warps=[Identity()]),
    "no soft log": replace(DEFAULT, warps=[Identity(), Log()]),
    "square root for log": replace(DEFAULT, warps=[Identity(), SquareRoot()]),
    "no greedy points": replace(DEFAULT, refinement=SobolRefinement(growth=1.0), lattice=None),
    "no focus": replace(DEFAULT, refinement=GreedyRefinement(focus=0)),
    "no radial model": replace(without(RadialEstimate), refinement=GreedyRefinement(radial=False)),
    "no Gauss nodes": replace(without(BandLimit), lattice=None),
    "no pull to Gauss nodes": replace(DEFAULT, lattice=GaussLattice(pull=0)),
    "no shorter lengthscale": without(ShorterLengthscale),
    "no exploration": replace(DEFAULT, selection=SharedBatch(exploration=0)),
    "no seams": without(Seams),
    "no hidden singularity": without(HiddenSingularity),
    "no rough rival": without(RoughRival),
    "no other calibration": without(LeaveOneOut, TrackRecord, UnseenPeak),
}
