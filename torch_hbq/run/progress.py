"""When the loop sees new values, so that looking at a run cannot change it."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

from torch import Tensor

from torch_hbq.coordinates.cells import Cells
from torch_hbq.coordinates.failure_map import FailureMap
from torch_hbq.coordinates.observations import Observations
from torch_hbq.run.complex_parts import paired
from torch_hbq.run.evaluation_log import EvaluationLog
from torch_hbq.run.failures import with_gaps
from torch_hbq.run.loop import propose, status_of, update
from torch_hbq.run.recipes import initial_state
from torch_hbq.run.result import Result
from torch_hbq.run.state import Job, State
from torch_hbq.run.trace import announce
from torch_hbq.strategies import Context, Tolerance
from torch_hbq.support.autodiff import untracked
from torch_hbq.support.status import Status

__all__ = ["Progress"]

# Values that nobody asked for are a batch once they have grown the data by this factor.
UNASKED_GROWTH = 1.25
# The status of several outputs is that of the one that most needs attention.
URGENCY = (Status.RUNNING, Status.BUDGET, Status.UNRESOLVED, Status.ROUND_OFF, Status.CONVERGED)


class Progress:
    """The states of a run's outputs, which are updated once for each batch of values.

    Only asking and telling end a batch. Updates wait until a state is needed. Values of a batch
    that has not ended go into a preview, which is dropped if more values join them.
    """

    def __init__(self, job: Job, log: EvaluationLog) -> None:
        self._job, self._log = job, log
        self._states: Sequence[State] = ()
        self._waiting: deque[tuple[list[Observations], FailureMap]] = deque()
        self._ended_at, self._turn = 0, 0
        self._preview: Sequence[State] = ()
        # The log's revisions when the last batch ended, and when the preview was made.
        self._ended, self._previewed = 0, 0

    def told(self, before: int) -> None:
        """Note that the log has grown from ``before`` values, which may end a batch."""
        # Single values add up to a batch only where a tolerance needs a history to confirm it.
        start = self._ended_at if self._job.setting.tolerance else before
        if len(self._log) >= UNASKED_GROWTH * start and not len(self._log.pending):
            self.end_batch()

    @untracked()
    def end_batch(self) -> None:
        """Take the values so far as known together."""
        log = self._log
        if not self._has_news:
            return
        log.end_batch()
        if self._previewed == log.revision:
            self._states = self._preview
        else:
            self._waiting.append((log.observations(), log.gaps))
        self._ended_at, self._ended, self._preview = len(log), log.revision, ()

    @untracked()
    def states(self) -> Sequence[State]:
        """One state per real output that has seen every value; none if there is no value."""
        log = self._log
        while self._waiting:
            self._states = self._updated(*self._waiting[0])
            self._waiting.popleft()  # only now, since an interrupt must lose no batch
        if not self._has_news:
            return self._judged(self._states)
        if self._previewed != log.revision:
            self._preview = self._updated(log.observations(), log.gaps)
            self._previewed = log.revision
        return self._judged(self._preview)

    def status(self, exhausted: bool) -> Status:
        """That of the output which most needs attention. An ``exhausted`` run has no new point."""
        status = min(map(status_of, self.states()), key=URGENCY.index)
        if status is not Status.RUNNING or not exhausted:
            return status
        steps = [state.history[-1] for state in self.states()]
        if not all(step.resolved for step in steps):
            return Status.UNRESOLVED
        met = all(Tolerance().check([step], self._job.goal) for step in steps)
        summed = Cells(self._job.setting.chart.steps).fill_cube
        return Status.CONVERGED if met and summed else Status.ROUND_OFF

    def result(self, status: Status) -> Result:
        """The estimate from every value."""
        return Result.of_run(self._log, self.states(), status)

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
    def _has_news(self) -> bool:
        log = self._log
        return log.revision != self._ended and len(log) > 0 and not log.domain.empty

    def _judged(self, states: Sequence[State]) -> Sequence[State]:
        return paired(states, self._log.Y)

    def _updated(self, outputs: list[Observations], gaps: FailureMap) -> list[State]:
        # Imaginary parts start late if the first values were real.
        old = [*self._states, *(initial_state(self._job, d) for d in outputs[len(self._states) :])]
        new = [
            update(with_gaps(state, self._job, gaps, data), data)
            for state, data in zip(old, outputs, strict=True)
        ]
        for output, pair in enumerate(zip(old, new, strict=True)):
            self._announce(*pair, output)
        return new

    def _announce(self, old: State, new: State, output: int) -> None:
        announce(new.trace[len(old.trace) :], self._job.setting.chart, output)
