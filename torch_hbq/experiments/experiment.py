"""What to compare with what."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch_hbq import problems as catalogue
from torch_hbq.experiments.rules import RULES, Rule
from torch_hbq.experiments.trial import Draw, Trial
from torch_hbq.problems import Problem
from torch_hbq.run.method import PRESETS, Method
from torch_hbq.support.validation import check_count, check_number

__all__ = ["Experiment"]


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """Every method on every problem, at every budget and with every seed.

    Attributes:
        problems: Names of built-in families. Or, by label: such a name, a `Problem`, or a function
            from a seed to a `Problem`.
        methods: Names out of ``"mc"``, ``"qmc"`` and the presets. Or, by label: such a name, a
            `Method`, or a `Rule`.
        budgets: The caps on evaluations. Each is a run of its own.
        seeds: One trial each. A seed picks the instance, and seeds the method.
        rtol: The relative tolerance of each `Method`. Rules do not see it.
        atol: The absolute tolerance.
        delay: Seconds to sleep per evaluation, which stands in for an expensive integrand.
    """

    problems: Sequence[str] | Mapping[str, str | Problem | Draw]
    methods: Sequence[str] | Mapping[str, str | Method | Rule]
    budgets: Sequence[int]
    seeds: Sequence[int] = range(10)
    rtol: float = 0.0
    atol: float = 0.0
    delay: float = 0.0

    def __post_init__(self) -> None:
        for name, least in (("budgets", 1), ("seeds", 0)):
            values = getattr(self, name)
            if not isinstance(values, Sequence):
                raise TypeError(f"{name} must be a list of integers, got {values!r}")
            counts = tuple(check_count(f"each of {name}", v, least=least) for v in values)
            if not counts or len(set(counts)) < len(counts):
                raise ValueError(f"{name} must hold at least one number, each once, got {values}")
            object.__setattr__(self, name, counts)
        for name in ("rtol", "atol", "delay"):
            object.__setattr__(self, name, check_number(name, getattr(self, name), least=0))
        self.trials()  # It checks the problems and the methods.

    def trials(self) -> list[Trial]:
        """The trials, by problem, then budget, method and seed."""
        draws = {k: _as_draw(k, v) for k, v in _labelled("problems", self.problems).items()}
        methods = {k: _as_method(k, v) for k, v in _labelled("methods", self.methods).items()}
        return [
            Trial(family, label, draw, method, budget, seed, self.rtol, self.atol, self.delay)
            for family, draw in draws.items()
            for budget in self.budgets
            for label, method in methods.items()
            for seed in self.seeds
        ]


def _labelled(name: str, items: Any) -> Mapping[str, Any]:
    if isinstance(items, str) or not isinstance(items, (Sequence, Mapping)):
        raise TypeError(f"{name} must be a list of names or a dict, got {items!r:.80}")
    if not all(isinstance(label, str) for label in items):
        raise TypeError(f"each of {name} needs a name; give your own in a dict, by label")
    if not items:
        raise ValueError(f"{name} must not be empty")
    return items if isinstance(items, Mapping) else {label: label for label in items}


def _as_draw(label: str, problem: Any) -> Draw:
    if isinstance(problem, str):
        if problem not in catalogue.FAMILIES:
            catalogue.make(problem)  # It names the nearest family, if there is no such one.
        return partial(catalogue.make, problem)
    if isinstance(problem, Problem):
        return partial(_same_problem, problem)
    if not callable(problem):
        raise TypeError(
            f"problem {label!r} must be a name, a Problem or a function from a seed to a Problem, "
            f"got {problem!r:.80}"
        )
    draw: Draw = problem
    return draw


def _same_problem(problem: Problem, seed: int) -> Problem:
    return problem


def _as_method(label: str, method: Any) -> Method | Rule:
    if isinstance(method, str):
        if method not in (*RULES, *PRESETS):
            choices = ", ".join([*RULES, *PRESETS])
            raise ValueError(f"unknown method {method!r}; choose from {choices}")
        return RULES.get(method) or Method.preset(method)
    if not (isinstance(method, Method) or callable(method)):
        raise TypeError(
            f"method {label!r} must be a name, a Method or a function of a problem, a budget and "
            f"a seed, got {method!r:.80}"
        )
    checked: Method | Rule = method
    return checked
