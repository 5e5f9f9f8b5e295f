"""Rules: any other way to estimate an integral within a budget."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.problems import Problem
from torch_hbq.support.sampling import Sampler

__all__ = ["RULES", "Estimate", "Rule", "monte_carlo", "sobol"]


@dataclass(frozen=True)
class Estimate:
    """What a rule returns if it has more to say than a number.

    Attributes:
        mean: The estimate of the integral.
        std: Its standard deviation, if the rule has one.
        evaluations: How many evaluations it rests on. None takes all that the rule made.
    """

    mean: float
    std: float = math.nan
    evaluations: int | None = None


Rule = Callable[[Problem, int, int], Estimate | float | Tensor | None]
"""Maps a problem, a budget and a seed to an estimate, or to None if it does not apply."""


def monte_carlo(problem: Problem, budget: int, seed: int) -> Estimate:
    """The average over uniform points, with its standard error."""
    unit = np.random.default_rng([seed, budget]).random((budget, problem.dim))
    terms = _terms(problem, torch.from_numpy(unit))
    std = float(terms.std()) / math.sqrt(budget) if budget > 1 else math.nan
    return Estimate(float(terms.mean()), std)


def sobol(problem: Problem, budget: int, seed: int) -> float:
    """The average over the start of a scrambled Sobol sequence."""
    unit = Sampler(problem.dim, seed, torch.device("cpu")).sobol(budget)
    return float(_terms(problem, unit).mean())


def _terms(problem: Problem, unit: Tensor) -> Tensor:
    box = Box(problem.lower, problem.upper)
    return box.volume * torch.as_tensor(problem.f(box.from_unit(unit)))


RULES: Mapping[str, Rule] = MappingProxyType({"mc": monte_carlo, "qmc": sobol})
