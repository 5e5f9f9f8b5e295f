"""The variants of ``python -m benchmarks ablation``: the default, less one ingredient each."""

from dataclasses import replace

from torch_hbq import Method
from torch_hbq.kernels import Chebyshev, Matern
from torch_hbq.models import BandLimited, Edges, Features, Radial, Shortened
from torch_hbq.strategies import (
    GaussLattice,
    GreedyRefinement,
    HiddenSingularity,
    LeaveOneOut,
    LoneValue,
    Revision,
    RoughRival,
    Seams,
    SharedBatch,
    SobolRefinement,
    TrackRecord,
    UnseenPeak,
)
from torch_hbq.warps import Identity, Log, SquareRoot

__all__ = ["ABLATIONS"]

DEFAULT = Method.default()


def without(*kinds: type) -> Method:
    checks = [check for check in DEFAULT.calibration if type(check) not in kinds]
    families = [family for family in DEFAULT.families if type(family) not in kinds]
    return replace(DEFAULT, calibration=checks, families=families)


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
    "with order per axis": replace(DEFAULT, order_per_axis=True),
    "no constant mean": replace(DEFAULT, constant_mean=False),
    "no warps": replace(DEFAULT, warps=[Identity()]),
    "no soft log": replace(DEFAULT, warps=[Identity(), Log()]),
    "square root for log": replace(DEFAULT, warps=[Identity(), SquareRoot()]),
    "no greedy points": replace(DEFAULT, refinement=SobolRefinement(growth=1.0), lattice=None),
    "no focus": replace(DEFAULT, refinement=GreedyRefinement(focus=0)),
    "no edges": without(Edges),
    "no features": without(Features),
    "no lone values": without(LoneValue),
    "no points at the faces": replace(DEFAULT, face_depth=None),
    "no radial model": without(Radial),
    "no Gauss nodes": replace(without(BandLimited), lattice=None),
    "no pull to Gauss nodes": replace(DEFAULT, lattice=GaussLattice(pull=0)),
    "no shorter lengthscale": without(Shortened),
    "no exploration": replace(DEFAULT, selection=SharedBatch(exploration=0)),
    "no seams": without(Seams),
    "no hidden singularity": without(HiddenSingularity),
    "no rough rival": without(RoughRival),
    "no other calibration": without(LeaveOneOut, TrackRecord, UnseenPeak),
}
