"""When a shared run's loop sees new values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from torch import Tensor

from torch_hbq.coordinates.failure_map import FailureMap
from torch_hbq.coordinates.observations import Observations
from torch_hbq.run.loop import propose
from torch_hbq.run.progress import Progress
from torch_hbq.run.result import Result
from torch_hbq.run.shared.findings import Findings
from torch_hbq.run.shared.guide import check_method
from torch_hbq.run.shared.log import MemberValues, SharedLog
from torch_hbq.run.shared.members import Members, first_members, updated
from torch_hbq.run.shared.result import SharedResult
from torch_hbq.run.shared.statuses import RUNNING, STATUSES, final_codes
from torch_hbq.run.state import Job, State
from torch_hbq.strategies import Context
from torch_hbq.support.autodiff import untracked
from torch_hbq.support.status import Status

__all__ = ["SharedProgress"]


@dataclass(frozen=True, eq=False)
class _Guided(State):
    """The guide's state, with the members as the last values left them."""

    members: Members = field(kw_only=True)

    @classmethod
    def of(cls, guide: State, members: Members) -> _Guided:
        own: dict[str, Any] = {each.name: getattr(guide, each.name) for each in fields(State)}
        return cls(**own, members=members)


class SharedProgress(Progress):
    """It has one state, that of the guide, however many outputs there are."""

    _log: SharedLog

    def __init__(self, job: Job, log: SharedLog, seed: int) -> None:
        super().__init__(job, log)
        check_method(job.method)
        self._seed, self._over, log.budget = seed, False, job.goal.budget

    def _current(self) -> _Guided:
        (state,) = self.states()
        assert isinstance(state, _Guided)
        return state

    @untracked()
    def _codes(self) -> Tensor:
        members = self._current().members
        return (
            final_codes(members.codes, members.reviews[-1], members.job)
            if self._over
            else members.codes
        )

    def status(self, exhausted: bool) -> Status:
        self._over = exhausted
        codes = self._codes()
        return STATUSES[int(codes.where(~(codes == RUNNING).any(), RUNNING).min())]

    def findings(self) -> Findings | None:
        """All that is known of the members, if there is any value."""
        if not self.states():
            return None
        state = self._current()
        return Findings(state.members, self._log.member_values().Y, self._codes(), state.trace)

    def result(self, status: Status) -> Result:
        findings = self.findings()
        if findings is None:
            return SharedResult.of_run(self._log, (), status)
        return SharedResult.of_findings(findings, self._log, status)

    def propose(self, context: Context, pending: Tensor) -> Tensor:
        self.end_batch()
        old = self._current()
        new, points = propose(old, context, pending)
        self._announce(old, new, 0)
        self._states = [_Guided.of(new, old.members)]
        return points

    def _judged(self, states: Sequence[State]) -> Sequence[State]:
        return states

    def _updated(self, outputs: list[Observations], gaps: FailureMap) -> list[State]:
        (data,), old = outputs, next(iter(self._states), None)
        assert isinstance(data, MemberValues)
        data = replace(data, Y=data.Y.detach())
        # Imaginary parts start late if the first values were real.
        if isinstance(old, _Guided) and old.members.data.paired == data.paired:
            members = updated(old.members, old, data, gaps)
        else:
            members = first_members(self._job, data, gaps, self._seed)
        self._announce(old or replace(members.guide, trace=()), members.guide, 0)
        return [_Guided.of(members.guide, members)]
