"""One method on one instance at one budget."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_hbq.api.boxes import integrate
from torch_hbq.experiments.rules import Estimate, Rule
from torch_hbq.kernels import Matern
from torch_hbq.problems import PiecewiseProblem, Problem
from torch_hbq.run.method import Method
from torch_hbq.strategies.stopping import HALF_WIDTH
from torch_hbq.support.status import Status

__all__ = ["Draw", "Record", "Trial"]

Draw = Callable[[int], Problem]

NOT_APPLICABLE = "not_applicable"


@dataclass(frozen=True)
class Record:
    """The outcome of a trial. A number that the method does not give is NaN, or None.

    Attributes:
        problem: The label of the family.
        method: The label of the method.
        budget: The cap on evaluations.
        seed: The seed of both the instance and the method.
        status: A `Status` value, or ``"not_applicable"`` if a rule declined the problem.
        reference: The true integral.
        estimate: The method's estimate.
        std: Its standard deviation.
        half_width: Half the width of its 95% interval.
        evaluations: How many the estimate rests on.
        seconds: The wall-clock time, with the integrand's.
        cpu_seconds: The processor time.
        leaves: The size of the partition.
        true_leaves: The number of segments of a piecewise problem.
        orders_right: Whether the leaves' kernels are the Matérn orders of those segments.
        message: Why the trial failed.
    """

    problem: str
    method: str
    budget: int
    seed: int
    status: str = Status.BUDGET.value
    reference: float = math.nan
    estimate: float = math.nan
    std: float = math.nan
    half_width: float = math.nan
    evaluations: int = 0
    seconds: float = math.nan
    cpu_seconds: float = math.nan
    leaves: int | None = None
    true_leaves: int | None = None
    orders_right: bool | None = None
    message: str = ""

    @property
    def label(self) -> str:
        """Which trial this is, in words."""
        return f"{self.method} on {self.problem}, budget {self.budget}, seed {self.seed}"

    @property
    def failed(self) -> bool:
        """Whether the method or the integrand raised, or the budget was exceeded."""
        return self.status == Status.FAILED

    @property
    def applicable(self) -> bool:
        """False if a rule declined the problem."""
        return self.status != NOT_APPLICABLE

    @property
    def error(self) -> float:
        """The absolute error. It is infinite without a finite estimate, so that a failure hurts."""
        error = abs(self.estimate - self.reference)
        return error if math.isfinite(error) else math.inf

    @property
    def relative_error(self) -> float:
        """`error` over the magnitude of the true integral."""
        return _quotient(self.error, abs(self.reference))

    @property
    def z_score(self) -> float:
        """The true integral's distance from the estimate, in standard deviations."""
        return _quotient(self.reference - self.estimate, self.std)

    @property
    def covered(self) -> bool:
        """Whether the 95% interval holds the true integral."""
        return self.error <= self.half_width


def _quotient(top: float, bottom: float) -> float:
    if math.isinf(top) or top == 0:
        return top
    return top * math.inf if bottom == 0 else top / bottom


@dataclass(frozen=True)
class Trial:
    """Everything that decides a `Record`. See `Experiment` for the attributes."""

    problem_label: str
    method_label: str
    draw: Draw
    method: Method | Rule
    budget: int
    seed: int
    rtol: float
    atol: float
    delay: float

    def run(self) -> Record:
        """Run on one thread. An exception becomes a failed record, so that other trials go on."""
        record = Record(self.problem_label, self.method_label, self.budget, self.seed)
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            problem = self.draw(self.seed)
            if not isinstance(problem, Problem):
                raise TypeError(f"a family must return a Problem, got {problem!r:.80}")
            record = replace(record, reference=float(problem.integral))
            return replace(record, **self._measure(problem))
        except Exception as error:
            message = f"{type(error).__name__}: {error}"
            return replace(record, status=Status.FAILED.value, message=message)
        finally:
            torch.set_num_threads(threads)

    def _measure(self, problem: Problem) -> dict[str, Any]:
        count = 0

        def counted(X: Tensor) -> Tensor:
            nonlocal count
            count += len(X)
            if self.delay:
                time.sleep(self.delay * len(X))
            return problem.f(X)

        watched = replace(problem, f=counted)
        wall, cpu = time.perf_counter(), time.process_time()
        if isinstance(self.method, Method):
            fields = self._integrate(watched, self.method)
        else:
            fields = _fields_of(self.method(watched, self.budget, self.seed))
        fields.update(seconds=time.perf_counter() - wall, cpu_seconds=time.process_time() - cpu)
        if fields.get("evaluations") is None:
            fields["evaluations"] = count
        if fields["evaluations"] > self.budget:
            raise RuntimeError(f"{fields['evaluations']} evaluations on a budget of {self.budget}")
        return fields

    def _integrate(self, problem: Problem, method: Method) -> dict[str, Any]:
        result = integrate(
            problem.f,
            problem.lower,
            problem.upper,
            budget=self.budget,
            rtol=self.rtol,
            atol=self.atol,
            seed=self.seed,
            method=method,
        )
        low, high = map(float, result.interval(0.95))
        leaves = result.leaves
        fields: dict[str, Any] = {
            "status": result.status.value,
            "estimate": float(result.mean),
            "std": float(result.std),
            "half_width": (high - low) / 2,
            "leaves": len(leaves),
        }
        if isinstance(problem, PiecewiseProblem):
            truth = [Matern(nu).name for nu in problem.orders]
            fields["true_leaves"] = len(truth)
            fields["orders_right"] = [leaf.kernel for leaf in leaves] == truth
        return fields


def _fields_of(answer: Estimate | float | Tensor | None) -> dict[str, Any]:
    if answer is None:
        return {"status": NOT_APPLICABLE, "evaluations": 0}
    answer = answer if isinstance(answer, Estimate) else Estimate(float(answer))
    return {
        "estimate": float(answer.mean),
        "std": float(answer.std),
        "half_width": HALF_WIDTH * float(answer.std),
        "evaluations": answer.evaluations and int(answer.evaluations),
    }
