"""What a fit is asked, and what it answers."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

from gpytorch.means import Mean

from torch_hbq.coordinates.box import Box
from torch_hbq.kernels.ordering import smoothness
from torch_hbq.models.priors import Array, LengthscalePrior
from torch_hbq.models.sample import AxisKernels, Engine, Hypothesis, Sample
from torch_hbq.models.template import KernelTemplate, Template, is_plain

__all__ = ["Effort", "Engine", "Fit", "FitProblem", "ModelSpace"]


@dataclass(frozen=True)
class ModelSpace:
    """The kernels among which a leaf chooses. See `torch_hbq.Method` for the fields.

    It takes any GPyTorch kernels, and keeps them in order from rough to smooth. A `KernelTemplate`
    stands in for each that the fast engine cannot fit.
    """

    kernels: AxisKernels
    lengthscale_per_axis: bool
    order_per_axis: bool
    thin: bool = False
    mean: Mean | None = None
    engine: Engine = "auto"

    def __post_init__(self) -> None:
        kernels = [
            kernel
            if isinstance(kernel, KernelTemplate) or is_plain(kernel)
            else KernelTemplate(kernel, self.lengthscale_per_axis)
            for kernel in self.kernels
        ]
        if len(kernels) > 1:
            kernels.sort(
                key=lambda k: k.smoothness if isinstance(k, KernelTemplate) else smoothness(k)
            )
        object.__setattr__(self, "kernels", tuple(kernels))

    @cached_property
    def mean_template(self) -> Template | None:
        """The private copy of `mean`."""
        return None if self.mean is None else Template(self.mean)


class Effort(Enum):
    """How far a fit may move from its starting points."""

    KEEP = auto()  # take the best start as it is
    TUNE = auto()  # optimise the lengthscales of the best starts
    SEARCH = auto()  # try every kernel and warp too


@dataclass(frozen=True, eq=False)
class FitProblem:
    """One sample to fit.

    Attributes:
        sample: The data.
        space: The kernels to choose from.
        prior: The prior on the lengthscales.
        anchor: ``d`` log lengthscales on which the prior may centre.
        starts: Hypotheses that did well before. Without any, the effort is `Effort.SEARCH`.
        effort: How far to look.
    """

    sample: Sample
    space: ModelSpace
    prior: LengthscalePrior
    anchor: Array
    starts: tuple[Hypothesis, ...] = ()
    effort: Effort = Effort.SEARCH

    @property
    def constant_mean(self) -> bool:
        """Whether the GP's mean is an unknown constant. A GPyTorch mean takes its place."""
        return self.sample.constant_mean and self.space.mean is None

    def log_prior(self, log_lengthscale: Array) -> tuple[Array, Array]:
        """The log prior of ``... x d`` values, and its gradient. A shared one counts once."""
        density, gradient = self.prior.log_density(log_lengthscale, self.anchor)
        share = 1.0 if self.space.lengthscale_per_axis else 1 / density.shape[-1]
        return share * density.sum(-1), share * gradient


@dataclass(frozen=True, eq=False)
class Fit:
    """A hypothesis and how well it explains a problem's data.

    Attributes:
        log_likelihood: The profile log likelihood of the raw values, without the prior.
        score: That plus the log prior; fits are ranked by it.
    """

    problem: FitProblem
    hypothesis: Hypothesis
    log_likelihood: float
    score: float

    @property
    def box(self) -> Box:
        """The box that was fitted, in the unit cube of the whole domain."""
        return self.problem.sample.box

    @property
    def size(self) -> int:
        """The number of points."""
        return len(self.problem.sample)

    @property
    def num_parameters(self) -> int:
        """The continuous parameters: those of the kernel, the output scale, and the mean's."""
        dim, space, kernel = self.problem.sample.dim, self.problem.space, self.hypothesis.kernels[0]
        mean = space.mean_template
        count = int(self.problem.constant_mean) if mean is None else len(mean.variables(dim))
        if isinstance(kernel, KernelTemplate):
            return count + kernel.num_parameters(dim)
        return count + (dim if space.lengthscale_per_axis else 1) + 1
