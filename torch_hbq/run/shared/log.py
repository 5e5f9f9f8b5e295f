"""The record of a shared run, in which one member may fail while the others keep their values."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_hbq.coordinates.observations import Observations
from torch_hbq.run.evaluation_log import EvaluationLog, cause_of
from torch_hbq.run.memory import check_shared_size
from torch_hbq.support.validation import check_instance

__all__ = ["MemberValues", "SharedLog", "log_for"]


@dataclass(frozen=True, eq=False)
class MemberValues(Observations):
    """Observations with ``n x m`` values, and ``n x m`` or ``n x 1`` standard deviations of noise.

    Attributes:
        failed: ``m`` marks on the members that lack a value. All of theirs count as zero.
        empty: The same for those whose limits enclose nothing.
        paired: Whether the second half holds the imaginary parts of the first.
    """

    failed: Tensor = field(kw_only=True)
    empty: Tensor = field(kw_only=True)
    paired: bool = field(kw_only=True)


class SharedLog(EvaluationLog):
    """Hands all outputs to the loop as one matrix.

    Attributes:
        budget: The run's, by which the number of outputs is held to the memory limit.
    """

    budget = 1

    def check_kind(self, name: str, values: Tensor) -> None:
        outputs = values.shape[-1] if values.dim() > 1 else 1
        check_shared_size(outputs * (1 + values.is_complex()), self.budget, "outputs")

    def keepable(self, values: Tensor) -> Tensor:
        return values.isfinite().any(1) if self.on_failure == "raise" else self.usable(values)

    def cause_of(self, values: Tensor) -> str:
        if len(values) == 1:
            return cause_of(values)
        bad = (~values.isfinite()).nonzero()[:, 0]
        others = f" (and {len(bad) - 1} more failed)" if len(bad) > 1 else ""
        return f"in output {int(bad[0])}{others}, {cause_of(values[bad[0]])}"

    def observations(self) -> list[Observations]:
        return [self.member_values()]

    def member_values(self) -> MemberValues:
        """What the shared tree is fitted to. The values keep their graph."""
        data, paired = self._all_outputs(), self.Y.is_complex()
        failed = ~self.Y.isfinite().all(0).repeat(1 + paired)
        noise = None if data.noise is None else data.noise[:, None]
        fields: dict[str, Any] = vars(data) | {"Y": data.Y.masked_fill(failed, 0.0), "noise": noise}
        return MemberValues(**fields, failed=failed, empty=torch.zeros_like(failed), paired=paired)


def log_for(shared: bool | None) -> type[EvaluationLog]:
    """The kind of log that a ``shared=`` argument stands for."""
    check_instance("shared", shared, bool, optional=True)
    return SharedLog if shared else EvaluationLog
