"""What a shared run has found, tied to the graph of its values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import torch
from torch import Tensor

from torch_hbq.analysis import Estimate
from torch_hbq.analysis.shared.limits import change_with_faces
from torch_hbq.coordinates.domain import Domain
from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.linearisation import displacement
from torch_hbq.run.assess import assess
from torch_hbq.run.shared.guide import planted, replanted
from torch_hbq.run.shared.members import Members
from torch_hbq.run.shared.statuses import RUNNING, code_of
from torch_hbq.run.trace import Decision
from torch_hbq.support.autodiff import is_tracked, untracked
from torch_hbq.support.status import Status, Step

__all__ = ["Findings", "OwnEstimates"]


@dataclass(frozen=True, eq=False)
class Findings:
    """A snapshot of a shared run, for ``m`` real members.

    Attributes:
        members: Their models and figures.
        values: Their ``n x m`` values as the tree has them, with their graph.
        codes: Their statuses, as places in `STATUSES`.
        trace: The decisions on the shared tree.
    """

    members: Members
    values: Tensor
    codes: Tensor
    trace: tuple[Decision, ...]

    def moments(self, moves: Tensor | None) -> Tensor:
        """The ``2 x m`` means and standard deviations, with their gradients.

        Args:
            moves: ``2 x k x m`` or ``2 x k x 1`` zeros with the derivatives of the cube's faces.
        """
        members, measure = self.members, self.members.job.measure
        review, estimate, data = members.reviews[-1], members.estimate, members.data
        mean, std = review.mean, review.std
        if is_tracked(self.values):
            with untracked():
                weights, slopes = estimate.slopes()
                weights = weights if review.masses is None else review.masses[:, None]
                # Noise of a known size does not grow with the integrand, and it sets the error.
                slopes *= std / estimate.scale * (data.noise is None or data.fit_noise)
            change = displacement(self.values)
            mean = mean + measure * (weights * change).sum(0)
            std = std + (slopes.nan_to_num(0.0, 0.0, 0.0) * change).sum(0)
        if moves is not None:
            mean = mean + measure * change_with_faces(estimate, moves)
        std = std.masked_fill(data.empty, 0.0).masked_fill(data.failed, math.inf)
        return torch.stack([mean.masked_fill(data.failed, math.nan), std])

    def codes_of(self, count: int, ending: Status) -> Tensor:
        """The statuses of ``count`` outputs or problems, which have equally many members in turn.

        Those that are still running get the status ``ending``.
        """
        codes = self.codes.view(1 + self.members.data.paired, count, -1).amin((0, 2))
        return codes.masked_fill(codes == RUNNING, code_of(ending))

    def history(self, member: int) -> tuple[Step, ...]:
        """One member's estimate at each review."""
        return tuple(review.step(member) for review in self.members.reviews)

    def estimate(self, member: int, domain: Domain) -> Estimate:
        """One member with models of its own in the shared leaves, for a `Result`'s questions."""
        members, data = self.members, self.members.data
        factor = members.job.measure / domain.measure  # a batch has folded the measure in
        with torch.enable_grad():
            values = factor * self.values[:, member]
        with untracked():
            noise = (
                None
                if data.noise is None
                else abs(factor) * data.noise.expand_as(data.Y)[:, member]
            )
            own = Observations(
                data.X, values.detach(), False, noise, data.fit_noise, data.precision
            )
            own = replace(own, zero_log_scale=own.values.log_scale)
            fresh = planted(members.job, own, warped=True)
            (growth,) = replanted(fresh, members.guide, own).growths
            growth.recipe.fitter.refit(growth)
            assess(growth)
        return Estimate(growth.tree, domain, values, members.reviews[-1].step(member))


class OwnEstimates(Sequence[Estimate]):
    """The estimates of some members. Each costs a fit, so it is made when it is first needed."""

    def __init__(self, findings: Findings, places: Sequence[int], domain: Domain) -> None:
        self._findings, self._places, self._domain = findings, places, domain
        self._made: dict[int, Estimate] = {}

    def __len__(self) -> int:
        return len(self._places)

    @overload
    def __getitem__(self, index: int) -> Estimate: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Estimate]: ...
    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return OwnEstimates(self._findings, self._places[index], self._domain)
        if (member := self._places[index]) not in self._made:
            self._made[member] = self._findings.estimate(member, self._domain)
        return self._made[member]
