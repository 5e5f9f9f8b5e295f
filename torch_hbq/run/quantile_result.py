"""What `torch_hbq.quantile` returns."""

from __future__ import annotations

from dataclasses import fields
from typing import NoReturn

from torch import Tensor

from torch_hbq.coordinates.domain import Limits
from torch_hbq.run.result import Result
from torch_hbq.support.status import Step

__all__ = ["QuantileResult"]


class QuantileResult(Result):
    """A `Result` whose ``mean`` and ``std`` are a quantile's. All else describes the run."""

    @classmethod
    def of(cls, run: Result, mean: Tensor, std: Tensor) -> QuantileResult:
        """The result of a run, with a quantile of each output in place of its mean."""
        resolved = all(step.resolved for step in run.history[-1:])
        first = (float(each.flatten()[0]) for each in (mean, std))
        step = Step(
            len(run.X), next(first), next(first), 0.0, len(run._trees[0].leaves()), resolved
        )
        if run.mean.requires_grad:
            # Left out of the graph, a quantile would pass for a constant in a larger loss.
            mean, std = (each + 0 * run.mean for each in (mean, std))
            for each in (mean, std):
                each.register_hook(_refuse_gradient)
        kept = {each.name: getattr(run, each.name) for each in fields(Result)}
        return cls(**{**kept, "mean": mean, "std": std, "history": (step,)})

    def integral_over(self, lower: Limits, upper: Limits) -> Result:
        raise ValueError("a quantile has no integral over a box; ask the result of the run itself")


def _refuse_gradient(gradient: Tensor) -> NoReturn:
    raise RuntimeError("a quantile has no gradient; detach it")
