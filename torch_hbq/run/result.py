"""What a run returns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import NormalDist

import torch
from torch import Tensor

from torch_hbq.analysis import Estimate, ParameterPosterior, TreeModel
from torch_hbq.analysis.probability import ProbabilityEstimate
from torch_hbq.coordinates.domain import Domain, Limits, as_real_tensor
from torch_hbq.coordinates.posterior.survey import usual_budget
from torch_hbq.coordinates.region import Region
from torch_hbq.run.complex_parts import joined_moments, real_columns
from torch_hbq.run.evaluation_log import EvaluationLog
from torch_hbq.run.failures import FailureReport
from torch_hbq.run.leaf_summary import LeafSummary, summaries, table_of
from torch_hbq.run.moving_limits import following_limits
from torch_hbq.run.state import State
from torch_hbq.run.trace import Decision, Event
from torch_hbq.support.autodiff import CopiedWithoutGraph
from torch_hbq.support.digits import significant_digits
from torch_hbq.support.status import Status, Step
from torch_hbq.support.validation import check_number
from torch_hbq.tree import Tree

__all__ = ["Result", "central_interval"]


@dataclass(frozen=True, eq=False)
class Result(CopiedWithoutGraph):
    """An integral with its error bar.

    ``mean`` and ``std`` backpropagate to the values, and so to whatever the integrand closes over,
    and to the limits. The points, the tree and the lengthscales are held fixed.

    A complex integrand has a complex ``mean``. In `model` and `leaves`, ``m`` of them are ``2 m``
    outputs: first the real parts, then the imaginary ones.

    Attributes:
        mean: The estimate: a float64 scalar, or ``m`` of them for ``m`` integrands.
        std: Its standard deviation. For a complex mean, the root mean square of the error.
        status: Why the run stopped. `advice` says what to do next.
        X: ``n x d`` points that have a value.
        Y: Their ``n`` (or ``n x m``) values.
        history: The estimate after each batch. With several integrands, that of the first, and
            of its real part.
    """

    mean: Tensor
    std: Tensor
    status: Status
    X: Tensor
    Y: Tensor
    history: tuple[Step, ...]
    _domain: Domain = field(repr=False)
    _estimates: Sequence[Estimate] = field(repr=False)
    _decisions: tuple[tuple[Decision, ...], ...] = field(default=(), repr=False)
    _failures: FailureReport | None = field(default=None, repr=False)

    @classmethod
    def of_run(cls, ledger: EvaluationLog, states: Sequence[State], status: Status) -> Result:
        """A snapshot of a run."""
        domain, shape = ledger.domain, ledger.output_shape
        kind = ProbabilityEstimate if states and states[0].job.setting.event else Estimate
        estimates = tuple(
            kind(
                state.tree,
                domain,
                following_limits(data.Y, state.tree, domain, ledger.X),
                state.history[-1],
            )
            for state, data in zip(states, ledger.observations(), strict=False)
        )
        history = states[0].history if states else ()
        X, Y = ledger.X.to(domain.dtype), ledger.Y.reshape(len(ledger), *shape)
        result = cls.of_estimates(estimates, domain, status, X, Y, history)
        return replace(result, _decisions=tuple(state.trace for state in states))

    @classmethod
    def of_estimates(
        cls,
        estimates: Sequence[Estimate],
        domain: Domain,
        status: Status,
        X: Tensor,
        Y: Tensor,
        history: tuple[Step, ...] = (),
    ) -> Result:
        """The integrals over the whole domain: one estimate per output, or none without data."""
        shape = Y.shape[1:]
        if estimates:
            mean, std = joined_moments(torch.stack([each.whole() for each in estimates], -1), Y)
        else:
            nothing = (0.0, 0.0) if domain.empty else (math.nan, math.inf)
            mean, std = (domain.lower.new_full(shape, value) for value in nothing)
        return cls(mean, std, status, X, Y, history, domain, tuple(estimates))

    @property
    def _trees(self) -> tuple[Tree, ...]:
        return tuple(estimate.tree for estimate in self._estimates)

    def _as_real(self) -> Result:
        """This result, with the parts of complex integrands as outputs of their own."""
        if not self.Y.is_complex():
            return self
        Y = real_columns(self.Y.reshape(len(self.Y), -1))
        parts = Result.of_estimates(self._estimates, self._domain, self.status, self.X, Y)
        return replace(self, mean=parts.mean, std=parts.std, Y=Y)

    @property
    def failed(self) -> Tensor:
        """The ``k x d`` points at which the integrand gave no value."""
        return self.X[:0] if self._failures is None else self._failures.X

    @property
    def failure_causes(self) -> tuple[str, ...]:
        """For each of the `failed` points, what went wrong."""
        return () if self._failures is None else self._failures.causes

    @property
    def failed_share(self) -> float:
        """The share of the volume, or the probability, of the regions that failures fill.

        Scattered failures fill none.
        """
        return 0.0 if self._failures is None else self._failures.regions.share

    @property
    def logarithmic(self) -> bool:
        """Whether the values and the estimate are logarithms, as in `torch_hbq.log_evidence`."""
        return any(tree.data.logarithmic for tree in self._trees)

    @property
    def converged(self) -> bool:
        """Whether the requested tolerance was met."""
        return self.status is Status.CONVERGED

    @property
    def advice(self) -> str:
        """What the status means for this run, and what to do next."""
        unresolved = self.status is Status.UNRESOLVED
        advice = next(iter(self._reasons() if unresolved else ()), self.status.advice)
        dim, spent = self._domain.dim, unresolved or self.status is Status.BUDGET
        if self.logarithmic and spent and dim > 2 and self.num_evaluations < usual_budget(dim):
            advice += f" ({dim} parameters usually need {usual_budget(dim)} evaluations or more)"
        return advice if self._failures is None else self._failures.advice(advice)

    def _reasons(self) -> list[str]:
        """Why the run is unresolved, if it knows more than its status."""
        steps = (estimate.reported for estimate in self._estimates)
        return [step.advice for step in steps if step is not None and step.advice]

    @property
    def num_evaluations(self) -> int:
        """How many evaluations the estimate rests on."""
        return len(self.X)

    @property
    def leaves(self) -> list[LeafSummary]:
        """The boxes of the final partition."""
        return [leaf for k, each in enumerate(self._estimates) for leaf in summaries(each, k)]

    @cached_property
    def trace(self) -> list[Event]:
        """The run's decisions in order, each with its ``kind``, ``reason`` and ``numbers``."""
        events = [
            decision.event(self._domain.chart, output)
            for output, decisions in enumerate(self._decisions)
            for decision in decisions
        ]
        return sorted(events, key=lambda event: event.num_evaluations)

    @cached_property
    def model(self) -> TreeModel:
        """The posterior of the integrand, as a BoTorch model in the user's units."""
        self._require_fit("a model")
        processes = [estimate.process() for estimate in self._estimates]
        return TreeModel(processes, self.X, real_columns(self.Y.detach().reshape(len(self.Y), -1)))

    @cached_property
    def posterior(self) -> ParameterPosterior:
        """After `torch_hbq.log_evidence`: the parameters' moments, draws and density."""
        self._require_fit("a posterior")
        if not self.logarithmic or self.mean.dim():
            raise AttributeError(
                "only a result of log_evidence, for one likelihood, has a posterior of parameters; "
                "the posterior of the integrand is its model"
            )
        return ParameterPosterior(self._trees[0], self._domain)

    def integral_over(self, lower: Limits, upper: Limits) -> Result:
        """The integral over a box within the limits, with no new evaluation.

        Args:
            lower: The lower limits: a number, or one per axis.
            upper: The upper limits. As in `torch_hbq.integrate`, they may be the smaller ones.

        Returns:
            A result whose ``mean`` and ``std`` are those of the box, differentiable in these limits
            and in the values. It has no history. All else, such as the status, describes the run.
        """
        self._require_fit("an integral over a box")
        if isinstance(self._domain, Region):
            raise ValueError(
                "this result cannot give an integral over a box: where limits are functions, the "
                "leaves are not aligned with the axes; make a run with the limits of that part"
            )
        if not self._domain.independent:
            raise ValueError(
                "this result cannot give an integral over a box: under correlated or dependent "
                "inputs the leaves are not aligned with the axes; multiply the density into "
                "the integrand, and integrate over the box"
            )
        limits = self._limit("lower", lower), self._limit("upper", upper)
        if self.logarithmic and (limits[0] > limits[1]).any():
            raise ValueError("lower must not exceed upper: a negative integral has no logarithm")
        moments = torch.stack([estimate.over(*limits) for estimate in self._estimates], -1)
        mean, std = joined_moments(moments, self.Y)
        return replace(self, mean=mean, std=std, history=())

    def _require_fit(self, wanted: str) -> None:
        if not self._estimates:
            why = "the limits enclose nothing" if self._domain.empty else "nothing was evaluated"
            raise ValueError(f"this result cannot give {wanted}: {why}")

    def _limit(self, name: str, value: Limits) -> Tensor:
        """One corner of a box within the domain, as ``d`` float64 numbers."""
        domain = self._domain
        limit = as_real_tensor(name, value, domain.device)
        if limit.shape not in ((), (domain.num_columns,)):
            raise ValueError(
                f"{name} must be a number or have shape ({domain.num_columns},), "
                f"got {tuple(limit.shape)}"
            )
        limit = limit.expand(domain.num_columns)
        coarsest = limit if limit.dtype == torch.float32 else limit.to(domain.dtype)
        if not domain.contains(coarsest.detach().unsqueeze(0), infinite=True):
            raise ValueError(
                f"{name}, {limit.tolist()}, lies outside the limits of the run, "
                f"{domain.lower.tolist()} to {domain.upper.tolist()}"
            )
        return limit.double()

    def table(self) -> str:
        """The tree as a table to print: each leaf's box, points, model and share of variance."""
        return table_of(self.leaves, len(self._estimates) > 1, self._domain.names)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends of the central interval that holds the integral with probability ``level``.

        For a complex mean they are opposite corners of a square, which holds it at least as often.
        """
        return central_interval(self.mean, self.std, level)

    def __repr__(self) -> str:
        pairs = zip(self.mean.reshape(-1).tolist(), self.std.reshape(-1).tolist(), strict=True)
        estimates = ", ".join(_rounded(mean, std) for mean, std in pairs)
        leaves = sum(len(tree.leaves()) for tree in self._trees)
        return (
            f"Result({estimates}; {self.num_evaluations} evaluations, "
            f"{leaves} {'leaf' if leaves == 1 else 'leaves'}; {self.status}: {self.advice})"
        )


def central_interval(mean: Tensor, std: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """The ends of the intervals that hold normal variables with probability ``level``."""
    check_number("level", level, above=0, below=1)
    half_width = NormalDist().inv_cdf((1 + level) / 2) * std
    half_width = half_width * (1 + 1j) if mean.is_complex() else half_width
    return mean - half_width, mean + half_width


def _rounded(mean: complex, std: float) -> str:
    if isinstance(mean, complex):
        return f"({mean:.{significant_digits(abs(mean), std)}g}) +/- {std:.2g}"
    return f"{mean:.{significant_digits(mean, std)}g} +/- {std:.2g}"
