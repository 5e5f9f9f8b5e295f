"""What a run with many outputs and one tree returns."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torch_hbq.analysis import Estimate
from torch_hbq.analysis.shared.limits import change_with_region, moved_faces
from torch_hbq.analysis.shared.spread import OutputSample
from torch_hbq.coordinates.region import Region
from torch_hbq.run.complex_parts import joined_moments
from torch_hbq.run.evaluation_log import EvaluationLog
from torch_hbq.run.leaf_summary import LeafSummary, summaries, table_of
from torch_hbq.run.result import Result
from torch_hbq.run.shared.findings import Findings, OwnEstimates
from torch_hbq.run.shared.hint import FEW_OUTPUTS
from torch_hbq.run.shared.statuses import STATUSES
from torch_hbq.support.autodiff import untracked
from torch_hbq.support.status import Status
from torch_hbq.support.validation import check_count, check_number
from torch_hbq.tree import Tree

__all__ = ["SharedResult"]


@dataclass(frozen=True, eq=False, repr=False)
class SharedResult(Result):
    """The `Result` of a run with ``shared=True``.

    `leaves` and `trace` describe the shared tree. `model`, `integral_over`, sensitivities and
    quantiles fit each output that they need on its own, in the shared leaves.
    """

    _findings: Findings | None = field(default=None, repr=False)

    @classmethod
    def of_findings(cls, findings: Findings, log: EvaluationLog, status: Status) -> SharedResult:
        """A snapshot of a run that has some values."""
        domain, Y = log.domain, log.Y.reshape(len(log), *log.output_shape)
        if isinstance(domain, Region):
            change = change_with_region(findings.members.estimate, domain, log.X)
            findings = (
                findings if change is None else replace(findings, values=findings.values + change)
            )
        mean, std = joined_moments(findings.moments(moved_faces(domain)), Y)
        estimates = OwnEstimates(findings, range(len(findings.codes)), domain)
        X, history = log.X.to(domain.dtype), findings.history(0)
        return cls(
            mean,
            std,
            status,
            X,
            Y,
            history,
            domain,
            estimates,
            (findings.trace,),
            _findings=findings,
        )

    @property
    def statuses(self) -> tuple[Status, ...]:
        """Each output's own status. `status` is the one that most needs attention."""
        if self._findings is None:
            return (self.status,) * self.mean.numel()
        return tuple(map(STATUSES.__getitem__, self._codes().tolist()))

    def _codes(self) -> Tensor:
        findings = self._known("statuses")
        # Where one output's value ended the run, the others have not failed.
        spared = self.status is Status.FAILED and bool(findings.members.data.failed.any())
        return findings.codes_of(self.mean.numel(), Status.RUNNING if spared else self.status)

    def output(self, index: int) -> Result:
        """The result of one output alone, for its model, its table or its plots."""
        findings, count = self._known("a single output"), self.mean.numel()
        index = check_count("index", index, least=0, most=count - 1)
        status, Y = STATUSES[int(self._codes()[index])], self.Y.reshape(len(self.Y), -1)[:, index]
        places = (
            () if findings.members.data.failed[index] else range(index, len(findings.codes), count)
        )
        return Result(
            self.mean.flatten()[index],
            self.std.flatten()[index],
            status,
            self.X,
            Y,
            findings.history(index) if self.history else (),
            self._domain,
            OwnEstimates(findings, places, self._domain),
            self._decisions,
            self._failures,
        )

    @untracked()
    def covariance(self) -> Tensor:
        """The ``m x m`` covariance of the estimates' errors. Its diagonal is ``std ** 2``.

        It gives the error bar of a sum or a difference of outputs, and has no gradient.
        """
        correlation = self._whole_run("a covariance").members.estimate.correlation()
        return correlation * self.std.flatten().outer(self.std.flatten())

    def output_covariance(self) -> Tensor:
        """The ``m x m`` covariance of the outputs themselves, as the inputs vary.

        The inputs of `torch_hbq.integrate` count as uniform. It has no gradient and no error bar.
        """
        with untracked():
            return self._sample("the outputs' covariance").covariance()

    def output_interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends of the central intervals in which the outputs lie with probability ``level``."""
        tail = (1 - check_number("level", level, above=0, below=1)) / 2
        with untracked():
            lower, upper = self._sample("the outputs' intervals").quantiles([tail, 1 - tail])
        return lower.view_as(self.mean), upper.view_as(self.mean)

    def _sample(self, wanted: str) -> OutputSample:
        findings, domain = self._whole_run(wanted), self._domain
        if domain.law is None and not domain.box.width.isfinite().all():
            raise ValueError(
                f"this result cannot give {wanted}: inputs cannot be uniform between infinite "
                "limits; use expectation with their laws"
            )
        sample = OutputSample(findings.members.estimate, domain.chart)
        sample.values *= domain.signs(sample.X)[:, None] if isinstance(domain, Region) else 1
        sample.values.masked_fill_(findings.members.data.failed, torch.nan)
        return sample

    def _known(self, wanted: str) -> Findings:
        self._require_fit(wanted)
        assert self._findings is not None
        return self._findings

    def _whole_run(self, wanted: str) -> Findings:
        findings = self._known(wanted)
        if self.Y.is_complex():
            raise ValueError(
                f"this result cannot give {wanted}: its values are complex; return the real and "
                "imaginary parts as outputs of their own"
            )
        if not self.history:
            raise ValueError(
                f"this result cannot give {wanted}: it is the integral over a part of a run's box"
            )
        return findings

    @property
    def logarithmic(self) -> bool:
        return False

    @property
    def leaves(self) -> list[LeafSummary]:
        """The boxes of the shared tree, with the models of the mixture that grew it."""
        guides = (Estimate(tree, self._domain, tree.data.Y) for tree in self._trees)
        return [leaf for guide in guides for leaf in summaries(guide, 0)]

    def table(self) -> str:
        return table_of(self.leaves, False, self._domain.names)

    def _reasons(self) -> list[str]:
        if self._findings is None:
            return []
        places = [k for k, status in enumerate(self.statuses) if status is Status.UNRESOLVED]
        members = self._findings.members
        reason = members.reviews[-1].advice or members.guide.history[-1].advice
        reason = reason or Status.UNRESOLVED.advice
        return [
            f"in {len(places)} of {self.mean.numel()} outputs, first in {k}, {reason}"
            for k in places[:1]
        ]

    @property
    def _trees(self) -> tuple[Tree, ...]:
        return () if self._findings is None else (self._findings.members.guide.tree,)

    def __repr__(self) -> str:
        if self.mean.numel() <= FEW_OUTPUTS:
            return super().__repr__()
        counts = ", ".join(f"{count} {status}" for status, count in Counter(self.statuses).items())
        leaves = len(self.leaves)
        return (
            f"SharedResult({self.mean.numel()} outputs, {self.num_evaluations} evaluations, "
            f"{leaves} {'leaf' if leaves == 1 else 'leaves'}; {counts}: {self.advice})"
        )
