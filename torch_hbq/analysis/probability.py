"""The estimate of a run for the probability of an event."""

from __future__ import annotations

from typing import Any, NoReturn

import torch
from torch import Tensor

from torch_hbq.analysis.estimate import Estimate

__all__ = ["ProbabilityEstimate"]


class ProbabilityEstimate(Estimate):
    """It has no gradient, and says so: a detached one would leave a loss's gradient incomplete."""

    def whole(self) -> Tensor:
        assert self.reported is not None
        reported = self.domain.lower.new_tensor([self.reported.mean, self.reported.std])
        graph = self.values, self.domain.lower, self.domain.upper
        guarded: Tensor = _WithoutGradient.apply(reported, *graph)
        return guarded


class _WithoutGradient(torch.autograd.Function):
    """The first argument, which raises if it is differentiated in the others."""

    @staticmethod
    def forward(value: Tensor, *graph: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is kept, but `torch.func` wants this method."""

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> NoReturn:
        _WithoutGradient.backward(ctx)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> NoReturn:
        raise RuntimeError(
            "a probability has no gradient; detach it, or differentiate the expectation of a "
            "smooth step such as sigmoid((threshold - f) / width)"
        )
