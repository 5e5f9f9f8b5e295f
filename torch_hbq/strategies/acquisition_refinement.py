"""Refinement by any BoTorch acquisition function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.optim import optimize_acqf
from torch import Tensor

from torch_hbq.acquisition import IntegralVarianceReduction
from torch_hbq.analysis import TreeModel
from torch_hbq.models.leaf import Leaf
from torch_hbq.strategies.context import Context
from torch_hbq.strategies.refinement import Refinement
from torch_hbq.support.validation import check_count, check_instance

__all__ = ["AcquisitionRefinement"]

# Points stay this share of the leaf's width off its faces, where an integrand may be singular.
MARGIN = 1e-6


@dataclass(frozen=True)
class AcquisitionRefinement(Refinement):
    """The points that `botorch.optim.optimize_acqf` finds in a leaf.

    Attributes:
        acquisition: Makes the acquisition function from a model, as its class does. That model is
            the leaf alone, on the unit cube and with values of order one, which are its
            ``train_Y``. Pending points are in it already, with their predicted values.
        size: The number of points per step.
        sequential: Optimise one point after another, rather than all together.
        num_restarts: The number of local optimisations.
        raw_samples: The number of random batches among which their starts are chosen.
        max_iterations: The most steps in each of them.
    """

    acquisition: Callable[[TreeModel], AcquisitionFunction] = IntegralVarianceReduction
    size: int = 8
    sequential: bool = False
    num_restarts: int = 2
    raw_samples: int = 64
    max_iterations: int = 25

    def __post_init__(self) -> None:
        if isinstance(self.acquisition, AcquisitionFunction) or not callable(self.acquisition):
            raise TypeError(
                "acquisition must make an acquisition function from a model, as its class or a "
                f"lambda does; got an object of type {type(self.acquisition).__name__}"
            )
        check_instance("sequential", self.sequential, bool)
        for name in ("size", "num_restarts", "max_iterations"):
            check_count(name, getattr(self, name))
        check_count("raw_samples", self.raw_samples, least=self.num_restarts)

    def propose(self, leaf: Leaf, count: int, context: Context) -> Tensor:
        model = TreeModel.of_leaf(leaf)
        bounds = model.train_X.new_tensor([[MARGIN], [1 - MARGIN]]).repeat(1, leaf.box.dim)
        device, seed = bounds.device, int(2**31 * context.sampler.shifted(1)[0, 0])
        # BoTorch draws from the global generators, so they are seeded from the run, then restored.
        others = [] if device.type == "cpu" else [device]
        with torch.random.fork_rng(others, device_type=device.type), torch.enable_grad():
            torch.default_generator.manual_seed(seed)
            if others:
                torch.get_device_module(device).manual_seed(seed)
            function = self.acquisition(model)
            check_instance("the result of acquisition", function, AcquisitionFunction)
            with torch.device("cpu"):  # where BoTorch expects its own bookkeeping to be
                points, _ = optimize_acqf(
                    function,
                    bounds,
                    q=min(count, self.size),
                    num_restarts=self.num_restarts,
                    raw_samples=self.raw_samples,
                    options={"maxiter": self.max_iterations},
                    sequential=self.sequential,
                    # A line search that ends in round-off has still found good points.
                    retry_on_optimization_warning=False,
                )
        return context.fresh(leaf.box.from_unit(points.detach()))
