"""A batch of problems as the outputs of one shared run on the unit cube."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from copy import copy
from dataclasses import replace
from operator import index
from typing import Any

import torch
from torch import Tensor

from torch_hbq.coordinates.batch_limits import BatchLimits
from torch_hbq.coordinates.domain import Domain
from torch_hbq.coordinates.failure_map import FailureMap
from torch_hbq.models.linearisation import displacement
from torch_hbq.run.batch_result import BatchResult
from torch_hbq.run.complex_parts import joined_moments
from torch_hbq.run.errors import IntegrandError
from torch_hbq.run.evaluation_log import Noise, cause_of
from torch_hbq.run.failure_log import FailureLog, OnFailure
from torch_hbq.run.failures import FailureReport
from torch_hbq.run.integrator import Integrator
from torch_hbq.run.result import Result
from torch_hbq.run.shared.findings import Findings, OwnEstimates
from torch_hbq.run.shared.log import MemberValues, SharedLog
from torch_hbq.run.shared.progress import SharedProgress
from torch_hbq.run.shared.statuses import RUNNING, STATUSES, code_of
from torch_hbq.support.autodiff import is_tracked
from torch_hbq.support.status import Status

__all__ = ["SharedRounds"]


class _BatchLog(SharedLog):
    """Its outputs are those of all problems in turn, and it weights them by their own charts."""

    def __init__(self, limits: BatchLimits, noise: Noise) -> None:
        corner = limits.box.lower.new_zeros(limits.box.dim)
        super().__init__(Domain(corner, corner + 1), noise, logarithmic=False)
        # The points that the integrand gets are rounded, while the model takes them as exact.
        self.limits, self.value_dtype = limits, limits.dtype

    def keepable(self, values: Tensor) -> Tensor:
        return values.new_ones(len(values), dtype=torch.bool)

    usable = keepable  # the problems that fail are named by the caller

    def member_values(self) -> MemberValues:
        data, limits = super().member_values(), self.limits
        outputs, parts = self.Y.shape[1] // len(limits), 1 + data.paired
        weights = limits.weights(data.X).repeat_interleave(outputs, 1).repeat(1, parts)
        noise = None if data.noise is None else data.noise * weights.abs()
        empty = limits.empty.repeat_interleave(outputs).repeat(parts)
        return replace(data, Y=data.Y * weights, noise=noise, empty=empty)


class _CubeRun(Integrator):
    _progress: SharedProgress

    def __init__(self, log: _BatchLog, **settings: Any) -> None:
        self._start(log, **settings)

    def findings(self) -> Findings | None:
        _ = self.status  # which settles the problems that have no new point left
        return self._progress.findings()


class SharedRounds:
    """Asks and tells problems that share a tree, as `Lockstep` does those with their own.

    Args:
        limits: Their limits.
        batch_size: The points per problem and round, or None to let the method choose.
        noise: As for an `Integrator`.
        on_failure: The same.
        settings: Its budget, tolerances, seed and method.
    """

    def __init__(
        self,
        limits: BatchLimits,
        batch_size: int | None,
        noise: Noise,
        on_failure: OnFailure,
        **settings: Any,
    ) -> None:
        if FailureLog(on_failure).policy == "missing":
            raise ValueError(
                'on_failure="missing" would give each problem other points, which shared=True does '
                'not allow; leave out one of the two, or use on_failure="zero"'
            )
        self._run = _CubeRun(_BatchLog(limits, noise), **settings)
        self._limits, self._batch_size, self._zeroes = limits, batch_size, on_failure == "zero"
        self._bad = limits.empty.new_empty(0, len(limits))

    def ask(self) -> Tensor | None:
        """The next ``B x n x d`` points, or None once all problems are finished."""
        if self._limits.empty.all() or not len(unit := self._run.ask(self._batch_size)):
            return None
        return self._limits.from_unit(unit)

    def tell(self, X: Tensor, Y: Tensor) -> tuple[list[int], IntegrandError] | None:
        """Take in ``B x n x m`` values. Returns any problems that fail, and the first's error."""
        bad, empty = ~Y.isfinite().all(-1), self._limits.empty[:, None]
        values = Y.masked_fill((empty | (bad & self._zeroes))[..., None], 0.0)
        self._run.tell(self._run.pending, values.transpose(0, 1).flatten(1))
        self._bad = torch.cat([self._bad, (bad := bad & ~empty).T])
        if self._zeroes or not bad.any():
            return None
        problem, row = bad.nonzero()[0].tolist()
        point = X[problem, row]
        message = (
            f"{cause_of(Y[problem, row])} at {point.tolist()}; to count such values as zero and go "
            'on, set on_failure="zero"'
        )
        return bad.any(1).nonzero()[:, 0].tolist(), IntegrandError(message, point)

    def result(self) -> BatchResult:
        """The estimates from everything told so far."""
        log = self._run.ledger
        Y = log.Y.unflatten(1, (len(self._limits), -1)) if len(log) else None
        zeroed = self._bad if self._zeroes else None
        return SharedBatchResult(self._limits, self._run.findings(), Y, zeroed)


class SharedBatchResult(BatchResult):
    """It holds tensors for all problems, and makes a problem's `Result` only on request."""

    def __init__(
        self,
        limits: BatchLimits,
        findings: Findings | None,
        Y: Tensor | None,
        zeroed: Tensor | None,
    ) -> None:
        self._limits, self._findings, self._zeroed, count = limits, findings, zeroed, len(limits)
        if findings is None or Y is None:
            self._Y, zeros = limits.measure.new_empty(0, count), 0 * limits.measure
            self.mean, self.std = (zeros.where(limits.empty, x) for x in (math.nan, math.inf))
            self._codes = torch.where(limits.empty, code_of(Status.CONVERGED), RUNNING)
            return
        self._Y, self._codes = Y.squeeze(2), findings.codes_of(count, Status.RUNNING)
        moves = _moved_faces(limits)
        if moves is not None:
            moves = moves.repeat_interleave(Y.shape[2], 2).repeat(1, 1, 1 + Y.is_complex())
        self.mean, self.std = joined_moments(findings.moments(moves), self._Y)

    def __len__(self) -> int:
        return len(self._limits)

    def __iter__(self) -> Iterator[Result]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, problem: int) -> Result:
        problem, findings = range(len(self))[index(problem)], self._findings
        domain, status = self._limits.domain(problem), STATUSES[int(self._codes[problem])]
        mean, std, Y = self.mean[problem], self.std[problem], self._Y[:, problem]
        if findings is None or domain.empty:
            X = domain.box.lower.new_empty(0, domain.dim).to(domain.dtype)
            return Result(mean, std, status, X, Y[:0], (), domain, ())
        data, outputs = findings.members.data, mean.numel()
        X, first = domain.from_unit(data.X), problem * outputs
        parts = range(0, len(findings.codes), len(self) * outputs)
        places = [part + first + k for part in parts for k in range(outputs)]
        if data.failed[places].any():
            kept = Y.reshape(len(Y), -1).isfinite().all(1)
            return Result(mean, std, status, X[kept], Y[kept], (), domain, ())
        failures = None
        if self._zeroed is not None and (bad := self._zeroed[:, problem]).any():
            regions = FailureMap(domain.chart, False, data.X[~bad], data.X[bad])
            causes = ("the integrand is not finite",) * int(bad.sum())
            failures = FailureReport(X[bad], causes, regions, len(X), True, False)
        estimates, history = OwnEstimates(findings, places, domain), findings.history(first)
        return Result(
            mean, std, status, X, Y, history, domain, estimates, (findings.trace,), failures
        )

    @property
    def status(self) -> tuple[Status, ...]:
        return tuple(map(STATUSES.__getitem__, self._codes.tolist()))

    @property
    def converged(self) -> Tensor:
        return self._codes == code_of(Status.CONVERGED)

    @property
    def num_evaluations(self) -> int:
        return len(self._Y)

    def _stopped(self) -> BatchResult:
        return self._with(self._codes.masked_fill(self._codes == RUNNING, code_of(Status.STOPPED)))

    def _failed(self, problems: Collection[int] | None) -> BatchResult:
        codes = self._codes.clone()
        codes[slice(None) if problems is None else list(problems)] = code_of(Status.FAILED)
        return self._with(codes)

    def _with(self, codes: Tensor) -> BatchResult:
        result = copy(self)
        result._codes = codes
        return result


def _moved_faces(limits: BatchLimits) -> Tensor | None:
    """``2 x d x B`` zeros with the derivatives of the cube's faces, if the limits have any."""
    ends = torch.stack([limits.lower, limits.upper])
    if not is_tracked(ends):
        return None
    ordered = ends.where(ends[0] <= ends[1], ends.flip(0))
    # At a finite limit, each chart's slope is its volume.
    return (displacement(ordered) / limits.volumes.masked_fill(limits.empty[:, None], math.inf)).mT
