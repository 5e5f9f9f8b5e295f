"""What a batch of runs returns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torch_hbq.run.result import Result, central_interval
from torch_hbq.support.autodiff import CopiedWithoutGraph
from torch_hbq.support.status import Status

__all__ = ["BatchResult"]


class BatchResult(CopiedWithoutGraph):
    """``B`` integrals with their error bars. ``result[b]`` is the `Result` of problem ``b``.

    Attributes:
        mean: ``B`` estimates, or ``B x m`` for ``m`` integrands. They backpropagate as those of a
            `Result` do.
        std: Their standard deviations.
    """

    def __init__(self, results: Iterable[Result]) -> None:
        self._results = tuple(results)
        # A problem without any value does not know how many outputs it has.
        self.mean = torch.stack(torch.broadcast_tensors(*(each.mean for each in self)))
        self.std = torch.stack(torch.broadcast_tensors(*(each.std for each in self)))

    def __len__(self) -> int:
        return len(self._results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self._results)

    def __getitem__(self, problem: int) -> Result:
        return self._results[problem]

    @property
    def status(self) -> tuple[Status, ...]:
        """Why each run stopped."""
        return tuple(each.status for each in self)

    @property
    def converged(self) -> Tensor:
        """``B`` booleans: whether each run met the requested tolerance."""
        return torch.tensor([each.converged for each in self], device=self.mean.device)

    @property
    def num_evaluations(self) -> int:
        """The evaluations per problem: the most that any estimate rests on."""
        return max(each.num_evaluations for each in self)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends of the central intervals that each hold an integral with this probability."""
        return central_interval(self.mean, self.std, level)

    def _stopped(self) -> BatchResult:
        """This result, once a callback has ended the problems that were still running."""
        return self._marked(Status.STOPPED, [s is Status.RUNNING for s in self.status])

    def _failed(self, problems: Collection[int] | None) -> BatchResult:
        """This result, with some problems marked as failed, or else all."""
        return self._marked(
            Status.FAILED, [problems is None or b in problems for b in range(len(self))]
        )

    def _marked(self, status: Status, marks: list[bool]) -> BatchResult:
        pairs = zip(self, marks, strict=True)
        return BatchResult(replace(each, status=status) if mark else each for each, mark in pairs)

    def __repr__(self) -> str:
        statuses = ", ".join(f"{count} {status}" for status, count in Counter(self.status).items())
        return (
            f"BatchResult({len(self)} {'problem' if len(self) == 1 else 'problems'}, "
            f"{self.num_evaluations} evaluations each; {statuses})"
        )
