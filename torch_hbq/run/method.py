"""A method: the models that a leaf may choose from, and one object per decision."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache

from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import nn

from torch_hbq.kernels import RBF, Chebyshev, Matern
from torch_hbq.models.density import LogDensity, SummedDensity
from torch_hbq.models.edges import Edges
from torch_hbq.models.families import BandLimited, ModelFamily, Radial, Shortened
from torch_hbq.models.features import Features
from torch_hbq.models.fit_problem import Engine, ModelSpace
from torch_hbq.models.gpytorch_prior import as_lengthscale_prior
from torch_hbq.models.leaf_model import Setting
from torch_hbq.models.polynomial import Polynomials
from torch_hbq.models.template import is_plain
from torch_hbq.models.threshold import Threshold
from torch_hbq.recombination import IndependentSum, Recombination, TreeConditioning
from torch_hbq.strategies import (
    BIC,
    AnchoredLogNormal,
    BestLeaf,
    Calibration,
    GapSearch,
    GaussLattice,
    GreedyRefinement,
    HiddenSingularity,
    InitialDesign,
    LeafSelection,
    LeaveOneOut,
    LengthscalePrior,
    LoneValue,
    PenalisedComplexity,
    Refinement,
    Revision,
    RoughRival,
    RoundOff,
    Seams,
    SearchOrHalve,
    SharedBatch,
    SobolDesign,
    SobolRefinement,
    SplitSearch,
    SplitTest,
    StoppingRule,
    Tolerance,
    TrackRecord,
    UnseenPeak,
)
from torch_hbq.support.validation import check_count, check_instance, check_number
from torch_hbq.warps import Identity, Log, SoftLog, Warp

__all__ = ["Method"]

PRESETS = ("default", "paper", "bq")


@dataclass(frozen=True, kw_only=True)
class Method:
    """Everything that shapes a run. Start from a preset and `dataclasses.replace` its parts.

    The fields' own defaults are those of `paper`.

    Attributes:
        kernels: The GPyTorch kernels, ours or any others, among which each leaf chooses.
        warps: The warps among which each leaf chooses.
        lengthscale_per_axis: Whether each axis has its own lengthscale.
        order_per_axis: Whether each axis may choose its own kernel.
        constant_mean: Whether a leaf's prior mean is an unknown constant, rather than zero.
        root_prior: The prior on the root's lengthscales.
        child_prior: The prior on those of all other nodes.
        recombination: How a branch combines its children's integrals.
        initial_design: The first points.
        selection: Which leaves get the next points.
        refinement: Which points a leaf takes.
        split_search: Where a leaf might be cut.
        split_test: Whether it is. None never splits.
        eager_splits: Try to split every leaf that has new data, not only a selected one.
        max_leaf_size: A leaf with more points is split whatever the test says. If the whole
            budget is within twice this size, it is the limit instead.
        search_after: By what factor a leaf's data must grow before it chooses its model anew and
            is tried for a split, unless new values surprise it.
        thinned_search: Whether to save time in searches: a large leaf compares kernels and cuts on
            a share of its points, and rough kernels are tried at fewer lengthscales.
        revision: How cuts move and splits are taken back. None keeps them as they were made.
        lattice: When Gauss nodes take the place of the refinement's points. None for never.
        calibration: Checks that correct the leaves' error bars.
        stopping: The rules that end a run before its budget does.
        families: Other kinds of model, which compete with the kernels. Those of the default step
            aside if a part that they would ignore was replaced.
        mean: A GPyTorch mean for each leaf's GP. It overrides ``constant_mean``.
        engine: ``"gpytorch"`` runs every fit and prediction through an `ExactGP`. ``"auto"`` uses
            the faster batched algebra wherever that can take the kernels and the mean.
        face_depth: After the initial design, one point is put this close to each finite limit, in
            widths of the box, or as close as a smaller ``rtol``. None puts no point there.
    """

    kernels: Sequence[Kernel] = (Matern(0.5), Matern(1.5), Matern(2.5))
    warps: Sequence[Warp] = (Identity(),)
    lengthscale_per_axis: bool = True
    order_per_axis: bool = False
    constant_mean: bool = False
    root_prior: LengthscalePrior = field(default_factory=PenalisedComplexity)
    child_prior: LengthscalePrior = field(default_factory=AnchoredLogNormal)
    recombination: Recombination = field(default_factory=TreeConditioning)
    initial_design: InitialDesign = field(default_factory=SobolDesign)
    selection: LeafSelection = field(default_factory=BestLeaf)
    refinement: Refinement = field(default_factory=SobolRefinement)
    split_search: SplitSearch = field(default_factory=SearchOrHalve)
    split_test: SplitTest | None = field(default_factory=BIC)
    eager_splits: bool = False
    max_leaf_size: int | None = None
    search_after: float = 1.0
    thinned_search: bool = False
    revision: Revision | None = None
    lattice: GaussLattice | None = None
    calibration: Sequence[Calibration] = ()
    stopping: Sequence[StoppingRule] = (Tolerance(), RoundOff())
    families: Sequence[ModelFamily] = ()
    mean: Mean | None = None
    engine: Engine = "auto"
    face_depth: float | None = None

    def __post_init__(self) -> None:
        for name, kind in _SEQUENCES.items():
            items = getattr(self, name)
            if isinstance(items, str) or not isinstance(items, Sequence):
                raise TypeError(f"{name} must be a list of {kind.__name__} objects, got {items!r}")
            for item in items:
                check_instance(f"each of {name}", item, kind)
            object.__setattr__(self, name, tuple(items))
        if not (self.kernels and self.warps):
            raise ValueError("a method needs at least one kernel and one warp")
        for name in ("root_prior", "child_prior"):
            object.__setattr__(self, name, as_lengthscale_prior(name, getattr(self, name)))
        for name, kind in _PARTS.items():
            check_instance(name, getattr(self, name), kind, optional=name in _OPTIONAL)
        names = {each.name for each in fields(self)}
        for family in self.families:
            if isinstance(family.yields_to, str) or not names.issuperset(family.yields_to):
                raise ValueError(
                    f"yields_to of {type(family).__name__} must be a list of fields of Method, "
                    f"got {family.yields_to!r}"
                )
        check_instance("mean", self.mean, Mean, optional=True)
        if self.engine not in ("auto", "gpytorch"):
            raise ValueError(f'engine must be "auto" or "gpytorch", got {self.engine!r}')
        check_number("search_after", self.search_after, least=1)
        if self.face_depth is not None:
            check_number("face_depth", self.face_depth, above=0, below=0.1)
        if self.max_leaf_size is not None:
            check_count("max_leaf_size", self.max_leaf_size, least=8)

    @property
    def model_space(self) -> ModelSpace:
        """The GPs among which a leaf chooses."""
        return ModelSpace(
            tuple(self.kernels),
            self.lengthscale_per_axis,
            self.order_per_axis,
            self.thinned_search,
            self.mean,
            self.engine,
        )

    def families_for(self, setting: Setting) -> list[ModelFamily]:
        """Those of `families` that take part in a run. For an event, a stand-in does."""
        if setting.event is not None:
            able = (isinstance(f, Polynomials) and not self.overrules(f) for f in self.families)
            return [Threshold(setting.event)] if any(able) else []
        return [f for f in self.families if f.applies(setting) and not self.overrules(f)]

    def overrules(self, family: ModelFamily) -> list[str]:
        """The replaced fields for which a family steps aside. Any tree can do without splits."""
        obeyed = "split_test" if self.split_test is None else None
        return [name for name in family.yields_to if name != obeyed and self.replaces(name)]

    def replaces(self, name: str) -> bool:
        """Whether a field differs from the default method's."""
        return _describe(getattr(self, name)) != _default_description()[name]

    @classmethod
    def default(cls) -> Method:
        """The best method that we know."""
        return cls(
            kernels=(
                Matern(0.5),
                Matern(1.5),
                Matern(2.5),
                RBF(),
                Chebyshev(1),
                Chebyshev(1.5),
                Chebyshev(3),
            ),
            warps=(Identity(), Log(), SoftLog()),
            constant_mean=True,
            child_prior=PenalisedComplexity(),
            recombination=IndependentSum(),
            initial_design=SobolDesign(8, per_axis=4),
            selection=SharedBatch(),
            refinement=GreedyRefinement(),
            split_search=GapSearch(least_gain=-0.5),
            split_test=BIC(min_child_size=2, per_axis=2, face_penalty=2),
            eager_splits=True,
            max_leaf_size=512,
            search_after=1.4,
            thinned_search=True,
            revision=Revision(variance_ratio=0.5),
            lattice=GaussLattice(),
            calibration=(
                LeaveOneOut(),
                HiddenSingularity(),
                RoughRival(),
                Seams(),
                UnseenPeak(),
                LoneValue(),
                TrackRecord(),
            ),
            stopping=(Tolerance(confirmations=1), RoundOff(patience=4, explore=True)),
            families=(
                Radial(),
                BandLimited(),
                Shortened(),
                Edges(),
                Features(),
                LogDensity(),
                SummedDensity(),
                Polynomials(),
            ),
            face_depth=1e-5,
        )

    @classmethod
    def paper(cls) -> Method:
        """Algorithm 1 of Weiland, Karvonen and Hennig (2026)."""
        return cls()

    @classmethod
    def bq(cls) -> Method:
        """Plain Bayesian quadrature: one stationary GP on Sobol points."""
        return replace(cls.paper(), split_test=None, refinement=SobolRefinement(growth=1.0))

    @classmethod
    def preset(cls, name: str) -> Method:
        """The preset called ``"default"``, ``"paper"`` or ``"bq"``."""
        if name not in PRESETS:
            raise ValueError(
                f"method must be one of {', '.join(PRESETS)} or a Method, got {name!r}"
            )
        method: Method = getattr(cls, name)()
        return method


_SEQUENCES: dict[str, type] = {
    "kernels": Kernel,
    "warps": Warp,
    "calibration": Calibration,
    "stopping": StoppingRule,
    "families": ModelFamily,
}
_PARTS: dict[str, type] = {
    "lengthscale_per_axis": bool,
    "order_per_axis": bool,
    "constant_mean": bool,
    "root_prior": LengthscalePrior,
    "child_prior": LengthscalePrior,
    "recombination": Recombination,
    "initial_design": InitialDesign,
    "selection": LeafSelection,
    "refinement": Refinement,
    "split_search": SplitSearch,
    "split_test": SplitTest,
    "eager_splits": bool,
    "thinned_search": bool,
    "revision": Revision,
    "lattice": GaussLattice,
}
_OPTIONAL = {"split_test", "revision", "lattice"}


@cache
def _default_description() -> dict[str, object]:
    default = Method.default()
    return {each.name: _describe(getattr(default, each.name)) for each in fields(default)}


def _describe(part: object) -> object:
    """What two parts share if they act alike. Kernels and recombinations have no equality."""
    if isinstance(part, Kernel) and not is_plain(part):
        return id(part)  # its priors or parameters set it apart from a default kernel of its name
    if isinstance(part, tuple):
        return Counter(repr(_describe(each)) for each in part)  # their order means nothing
    return (type(part), getattr(part, "name", None)) if isinstance(part, nn.Module) else part


def as_method(method: str | Method) -> Method:
    """The `Method` that a ``method=`` argument stands for."""
    if isinstance(method, str):
        return Method.preset(method)
    check_instance("method", method, Method)
    return method
