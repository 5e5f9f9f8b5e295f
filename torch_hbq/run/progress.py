"""When the loop sees new values, so that looking at a run cannot change it."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hbq.coordinates.observations import Observations
from torch_hbq.run.evaluation_log import EvaluationLog
from torch_hbq.run.loop import propose, status_of, update
from torch_hbq.run.recipes import initial_state
from torch_hbq.run.state import Job, State
from torch_hbq.run.trace import announce
from torch_hbq.strategies import Context
from torch_hbq.support.status import Status

__all__ = ["Progress"]

# Values that nobody asked for are a batch once they have grown the data by this factor.
UNASKED_GROWTH = 1.25


class Progress:
    """The states of a run's outputs, which are updated once for each batch of values.

    Only asking and telling end a batch. Updates wait until a state is needed. Values of a batch
    that has not ended go into a preview, which is dropped if more values join them.
    """

    def __init__(self, job: Job, log: EvaluationLog) -> None:
        self._job, self._log = job, log
        self._states: Sequence[State] = ()
        self._waiting: deque[list[Observations]] = deque()
        self._ended_at, self._turn = 0, 0
        self._preview: Sequence[State] = ()

    def told(self, before: int) -> None:
        """Note that the log has grown from ``before`` values, which may end a batch."""
        # Single values add up to a batch only where a tolerance needs a history to confirm it.
        start = self._ended_at if self._job.setting.tolerance else before
        if len(self._log) >= UNASKED_GROWTH * start and not len(self._log.pending):
            self.end_batch()

    @torch.no_grad()
    def end_batch(self) -> None:
        """Take the values so far as known together."""
        if len(self._log) == self._ended_at or self._log.domain.empty:
            return
        self._log.end_batch()
        if self._previewed:
            self._states = self._preview
        else:
            self._waiting.append(self._log.observations())
        self._ended_at, self._preview = len(self._log), ()

    @torch.no_grad()
    def states(self) -> Sequence[State]:
        """One state per output that has seen every value; none if there is no value."""
        while self._waiting:
            self._states = self._updated(self._waiting[0])
            self._waiting.popleft()  # only now, since an interrupt must lose no batch
        if len(self._log) == self._ended_at or self._log.domain.empty:
            return self._states
        if not self._previewed:
            self._preview = self._updated(self._log.observations())
        return self._preview

    def propose(self, context: Context, pending: Tensor) -> Tensor:
        """The next ``q x d`` points. The outputs that are not finished take turns."""
        self.end_batch()
        states, self._turn = list(self.states()), self._turn + 1
        running = [k for k, state in enumerate(states) if status_of(state) is Status.RUNNING]
        running = running or list(range(len(states)))
        output = running[self._turn % len(running)]
        old = states[output]
        states[output], points = propose(old, context, pending)
        self._announce(old, states[output], output)
        self._states = states
        return points

    @property
    def _previewed(self) -> bool:
        return bool(self._preview) and len(self._preview[0].tree.data) == len(self._log)

    def _updated(self, outputs: list[Observations]) -> list[State]:
        old = self._states or [initial_state(self._job, outputs[0])] * len(outputs)
        new = [update(state, data) for state, data in zip(old, outputs, strict=True)]
        for output, pair in enumerate(zip(old, new, strict=True)):
            self._announce(*pair, output)
        return new

    def _announce(self, old: State, new: State, output: int) -> None:
        announce(new.trace[len(old.trace) :], self._job.setting.chart, output)
