"""The adaptive loop, turned inside out. It never calls the integrand."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_hbq.coordinates.cells import Cells
from torch_hbq.coordinates.region import VariableLimits, domain_of
from torch_hbq.models.event import Event
from torch_hbq.models.families import TreeFamily
from torch_hbq.models.leaf_model import Setting
from torch_hbq.models.template import check_modules
from torch_hbq.run.errors import IntegrandError
from torch_hbq.run.evaluation_log import MAX_EVALUATIONS, EvaluationLog, Noise
from torch_hbq.run.faces import faces_of
from torch_hbq.run.failure_log import OnFailure
from torch_hbq.run.failures import FailureReport
from torch_hbq.run.method import Method, as_method
from torch_hbq.run.progress import Progress
from torch_hbq.run.result import Result
from torch_hbq.run.shared.hint import suggest_sharing
from torch_hbq.run.shared.log import SharedLog, log_for
from torch_hbq.run.shared.progress import SharedProgress
from torch_hbq.run.state import Job
from torch_hbq.strategies import Context, Goal
from torch_hbq.support.autodiff import CopiedWithoutGraph, untracked
from torch_hbq.support.sampling import Sampler
from torch_hbq.support.status import Status, Step
from torch_hbq.support.validation import check_count, check_number

__all__ = ["Integrator"]

# Beside a failing region, spare points are picked from this many times as many.
SPARE_FACTOR = 8


class _LogGoal(Goal):
    """A goal for log Z, whose absolute error is the relative error of Z."""

    def tolerance(self, step: Step) -> float:
        return self.atol + self.rtol


class Integrator(CopiedWithoutGraph):
    """Hands out points and takes in values, for callers who evaluate the integrand themselves.

    Example:
        >>> run = Integrator([0, 0], [1, 1], budget=64)
        >>> while not run.done:
        ...     X = run.ask()
        ...     run.tell(X, X.sum(-1).exp())
        >>> result = run.result()

    Args:
        lower: The lower limits: a number, or one per axis. Limits may be infinite, or
            functions of the ``n x k`` coordinates of the earlier axes.
        upper: The upper limits.
        budget: The most points that `ask` will hand out, counting all that were told.
        rtol: Stop once the 95% half-width is below ``atol + rtol * abs(mean)``.
        atol: See ``rtol``. If both are zero, the default method spends the whole budget.
        seed: The same seed and the same values give the same points.
        method: ``"default"``, ``"paper"``, ``"bq"`` or a `Method`.
        noise: The standard deviation of the values, or ``"fit"``. None takes them as exact.
        dtype: The dtype of the points. By default that of the limits, or float64.
        on_failure: What NaN, infinity or a call of `fail` means: ``"raise"`` an error, a
            ``"missing"`` value that the model bridges, or a ``"zero"``.
        shared: Whether all outputs share one tree, which makes thousands of them cheap.
            None is False, with a warning if there are many.
    """

    _may_hint = False

    def __init__(
        self,
        lower: VariableLimits,
        upper: VariableLimits,
        *,
        budget: int = 256,
        rtol: float = 0.0,
        atol: float = 0.0,
        seed: int = 0,
        method: str | Method = "default",
        noise: Noise = None,
        dtype: torch.dtype | None = None,
        on_failure: OnFailure = "raise",
        shared: bool | None = False,
    ) -> None:
        ledger = log_for(shared)(domain_of(lower, upper, dtype), noise, False, on_failure)
        self._may_hint = shared is None
        self._start(ledger, budget, rtol, atol, seed, method)

    @untracked()
    def _start(
        self,
        ledger: EvaluationLog,
        budget: int,
        rtol: float,
        atol: float,
        seed: int,
        method: str | Method,
        start: Tensor | None = None,
        event: Event | None = None,
    ) -> None:
        self.method = as_method(method)
        self._preset = method if isinstance(method, str) else None
        self._goal = (_LogGoal if ledger.logarithmic else Goal)(
            check_count("budget", budget, most=MAX_EVALUATIONS),
            check_number("rtol", rtol, least=0),
            check_number("atol", atol, least=0),
        )
        self._log, self._domain = ledger, ledger.domain
        ledger.real_only |= event is not None
        check_modules(self.method.kernels, self.method.mean, self._domain.dim)
        seed = check_count("seed", seed, least=0)
        self._seed = seed
        self._sampler = Sampler(self._domain.dim, seed, self._domain.device)
        domain, goal = self._domain, self._goal
        self._start_points = ledger.X if start is None else start
        start = domain.to_unit(self._start_points).detach()
        self._setting = Setting(
            domain.chart,
            ledger.logarithmic,
            domain.law is not None,
            budget,
            goal.atol + goal.rtol,
            start,
            event,
        )
        if event is not None and not self.method.families_for(self._setting):
            raise ValueError(
                "this method cannot estimate a probability, which needs the family Polynomials "
                "and the default's models; of the default method, replace only initial_design "
                "or stopping"
            )
        self._cells = Cells(domain.chart.steps)
        self._check_discrete_axes()
        self._design = torch.cat([start, self._first_points()])[:budget]
        self._warn_if_sidelined()
        job = Job(self.method, goal, self._setting, domain.measure)
        ledger.faces = faces_of(job)
        self._progress = (
            SharedProgress(job, ledger, seed)
            if isinstance(ledger, SharedLog)
            else Progress(job, ledger)
        )
        self._exhausted = False

    def _first_points(self) -> Tensor:
        """The initial design: a family's own, unless the user has chosen one."""
        method, setting = self.method, self._setting
        for family in method.families_for(setting):
            if isinstance(family, TreeFamily) and not method.replaces("initial_design"):
                points = family.design(setting, self._sampler)
                if points is not None:
                    return points
        return method.initial_design.points(self._sampler, self.budget)

    def _check_discrete_axes(self) -> None:
        """Raise if there is a discrete axis, and no family that can sum over its values."""
        families = self.method.families_for(self._setting)
        if self._cells.axes and not any(
            isinstance(family, TreeFamily) and family.takes_discrete for family in families
        ):
            raise ValueError(
                "no model family of this method takes discrete inputs, and its kernels cannot sum "
                "over their values; use the default method, or make a run for each value"
            )

    def _warn_if_sidelined(self) -> None:
        """Say so if a replaced part keeps out a family without which the run may be far off."""
        method, setting = self.method, self._setting
        for family in method.families:
            if not (isinstance(family, TreeFamily) and family.applies(setting)):
                continue
            if not family.rivalled(setting) and (parts := method.overrules(family)):
                warnings.warn(
                    f"the method replaces {', '.join(parts)}, so {type(family).__name__} steps "
                    f"aside, and {family.need}; set families=() to accept it",
                    stacklevel=6,
                )

    @property
    def budget(self) -> int:
        """The most points that `ask` will hand out, counting all that were told."""
        return self._goal.budget

    @property
    def ledger(self) -> EvaluationLog:
        """The run's domain, points and values. Read it; change it only through the run."""
        return self._log

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords that make such a run again, as plain values. Only presets have a name."""
        goal, event, log = self._goal, self._setting.event, self._log
        changed = any(self.method.replaces(part.name) for part in fields(Method))
        settings: dict[str, Any] = {
            "budget": goal.budget,
            "rtol": goal.rtol,
            "atol": goal.atol,
            "seed": self._seed,
            "method": self._preset or (None if changed else "default"),
            "noise": log.stated_noise,
            "dtype": str(self._domain.dtype).removeprefix("torch."),
            "on_failure": log.on_failure,
        }
        if isinstance(log, SharedLog):
            settings["shared"] = True
        if event is not None:
            settings["above" if event.side > 0 else "below"] = event.threshold
        if len(self._start_points):
            settings["start"] = self._start_points.tolist()
        return settings

    @property
    def num_evaluations(self) -> int:
        """How many evaluations have a value."""
        return len(self._log)

    @property
    def pending(self) -> Tensor:
        """``p x d`` points that were asked for and not yet told."""
        return self._log.pending.to(self._domain.dtype)

    @property
    @untracked()
    def status(self) -> Status:
        """`Status.RUNNING`, or why the run is over."""
        if self._domain.empty:
            return Status.CONVERGED
        log = self._log
        exhausted = self._exhausted or self._has_every_value()
        if log.failures.hopeless(log.spent, self.budget) or (exhausted and not len(log)):
            return Status.FAILED
        if not len(log) or (log.spent < len(self._design) and not exhausted):
            return Status.RUNNING
        return self._progress.status(exhausted)

    def _has_every_value(self) -> bool:
        """Whether the inputs are all discrete, and each combination of them has been evaluated."""
        cells, ledger = self._cells, self._log
        if not cells.fill_cube or ledger.spent < cells.count or len(ledger.pending):
            return False
        return not len(ledger.fresh(cells.likeliest(cells.count)))

    @property
    def done(self) -> bool:
        """Whether the run is over."""
        return self.status is not Status.RUNNING

    @untracked()
    def ask(self, count: int | None = None) -> Tensor:
        """The next points to evaluate. They count as pending until they are told or abandoned.

        Args:
            count: How many. By default the method chooses.

        Returns:
            ``q x d`` points. There are fewer than ``count`` only if the budget is short, and none
            once the run is over or all of the budget is pending.
        """
        ledger = self._log
        if ledger.spent >= len(self._design):
            self._progress.end_batch()
        room = 0 if self.done else self._goal.budget - ledger.spent - len(ledger.pending)
        room = room if count is None else min(room, check_count("count", count))
        batches = [ledger.X[:0].to(self._domain.dtype)]
        while room > 0:
            unit = self._plan(None if count is None else room)[:room]
            if not len(unit):
                self._exhausted = not len(ledger.pending)
                break
            batches.append(self._domain.from_unit(unit))
            ledger.reserve(batches[-1])
            room = 0 if count is None else room - len(unit)
        return torch.cat(batches)

    def tell(self, X: Any, Y: Any, noise: float | Tensor | None = None) -> None:
        """Take in evaluations: any points within the limits, in any order, asked for or not.

        Args:
            X: ``n x d`` points. If the inputs have names, a dict of their columns will do.
            Y: ``n``, ``n x 1`` or, for ``m`` integrands, ``n x m`` values, real or complex. A
                row with NaN or infinity is a failure.
            noise: Their standard deviation, or ``n`` of them, in place of the run's.

        Raises:
            ValueError: If a shape is wrong, a point lies outside the limits, or two exact values
                at one point disagree. The run is left as it was.
            IntegrandError: After a failure, if ``on_failure`` is ``"raise"``. The other values are
                kept.
        """
        self._take(partial(self._log.record, X, Y, noise))

    def fail(self, X: Any, cause: str = "the integrand gave no value") -> None:
        """Take in ``n x d`` points that gave no value. They use up budget, and are not asked again.

        Raises:
            IntegrandError: If ``on_failure`` is ``"raise"``.
        """
        points = self._log.points(X)
        self._take(partial(self._log.record_failures, points, [str(cause)] * len(points)))

    def _take(self, record: Callable[[], None]) -> None:
        before = len(self._log)
        try:
            record()
        except IntegrandError as error:
            error.result = replace(self.result(), status=Status.FAILED)
            raise
        if self._log.spent >= len(self._design):
            self._progress.told(before)
        if self._may_hint and not before:
            suggest_sharing(self._log.Y.shape[1])

    def reserve(self, X: Any) -> None:
        """Count ``n x d`` points as pending, as if `ask` had handed them out."""
        self._log.reserve(self._log.points(X))

    def abandon(self, X: Any) -> None:
        """Give up on ``n x d`` pending points, which returns their share of the budget."""
        self._log.release(self._log.points(X))

    def result(self) -> Result:
        """The estimate from everything told so far. The run can go on afterwards."""
        result = self._progress.result(self.status)
        return replace(result, _failures=FailureReport.of(self._log, self.budget))

    def _plan(self, wanted: int | None) -> Tensor:
        """New points in the unit cube: of the initial design, or else the method's choice."""
        ledger = self._log
        pending = ledger.pending
        pending = self._domain.to_unit(pending) if len(pending) else self._design[:0]
        taken, gaps = ledger.spent + len(pending), ledger.gaps

        def promising(points: Tensor) -> Tensor:
            return ledger.fresh(points[~gaps.covers(points)])

        missing = len(self._design) - taken
        points = promising(self._design)[:missing] if missing > 0 else pending[:0]
        if not len(points) and 2 * len(ledger) >= len(self._design):
            context = Context(self._sampler, self._goal.budget - taken, wanted, promising)
            # Taken as pending, a region's failures keep its variance from drawing every point.
            points = promising(self._progress.propose(context, torch.cat([pending, gaps.regional])))
        if not len(points):
            count = wanted or len(self._design)
            spare = self._spare((taken + count) * (SPARE_FACTOR if len(gaps.regional) else 1))
            points = promising(spare)
            points = (points if len(points) else ledger.fresh(spare))[:count]
        return points

    def _spare(self, count: int) -> Tensor:
        """``count x d`` points for when no model offers any."""
        if self._cells.fill_cube:
            points = self._domain.to_unit(self._domain.from_unit(self._cells.likeliest(count)))
            for growth in (each for state in self._progress.states()[:1] for each in state.growths):
                points = growth.tree.coordinates.admitted(points)
            return points
        points = self._sampler.sobol(count)
        for family in self.method.families_for(self._setting):
            points = (
                family.spread(self._setting, points) if isinstance(family, TreeFamily) else points
            )
        return points
