"""The interface of a model family."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from torch_hbq.models.fit_problem import Effort
from torch_hbq.models.fitting import fit
from torch_hbq.models.leaf import Leaf, leaves_of
from torch_hbq.models.leaf_model import Setting
from torch_hbq.models.sample import Sample
from torch_hbq.warps import Warp

__all__ = ["ModelFamily"]


class ModelFamily(ABC):
    """A kind of model that competes, leaf by leaf, with the GP of the method's kernels.

    A model that wins becomes the leaf's: it gives the estimate, the error bar and the predictions,
    and chooses the points. One instance serves many runs, so it keeps no state.

    Attributes:
        yields_to: Names of fields of `torch_hbq.Method` that the family would ignore. It steps
            aside if one of them differs from the default method's.
    """

    yields_to: Sequence[str] = ()

    def applies(self, setting: Setting) -> bool:
        """Whether it takes part in such a run."""
        return True

    @abstractmethod
    def fit(self, leaves: Sequence[Leaf]) -> list[Leaf | None]:
        """For each leaf, a model of the same box and data, or None to pass.

        Args:
            leaves: The best GPs of the method's kernels, for boxes whose data have changed.
        """

    def margin(self, model: Leaf, leaf: Leaf) -> float:
        """By how much a model from `fit` is better than the leaf. It wins if this is positive.

        By default this is the Bayesian information criterion, in units of log likelihood.
        """
        added = model.fit.num_parameters - leaf.fit.num_parameters
        gain = model.fit.log_likelihood - leaf.fit.log_likelihood
        return gain - added / 2 * math.log(len(leaf))

    @staticmethod
    def fit_gp(
        leaf: Leaf,
        *,
        kernels: Sequence[Kernel] | None = None,
        mean: Mean | None = None,
        warps: Sequence[Warp] | None = None,
    ) -> Leaf:
        """The most likely GP for a leaf's data, with other parts in place of the method's.

        Args:
            leaf: The leaf.
            kernels: The kernels to choose from. They see the leaf's own unit cube.
            mean: The prior mean.
            warps: The warps to choose from.
        """
        problem = leaf.fit.problem
        parts: dict[str, Any] = {} if mean is None else {"mean": mean}
        if kernels is not None:
            parts["kernels"] = tuple(kernels)
        sample, space = problem.sample, replace(problem.space, **parts)
        if warps is not None:
            sample = Sample(leaf.box, leaf.data, warps, sample.constant_mean)
        problem = replace(problem, sample=sample, space=space, starts=(), effort=Effort.SEARCH)
        return leaves_of(fit([problem]))[0]
