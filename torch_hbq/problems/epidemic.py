"""The evidence of the paper's susceptible-infected-recovered (SIR) model.

The variables are the infection rate and the recovery rate, per day, under a uniform prior.
The data are Poisson counts of new infections in weeks 1 and 5.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache, partial

import torch
from torch import Tensor

from torch_hbq.problems import reference
from torch_hbq.problems.problem import Problem, as_tensor, random_stream

POPULATION = 200
SUSCEPTIBLE = 195
OBSERVED_WEEKS = (1, 5)
PAPER_COUNTS = (34, 4)
TRUE_RATES = (0.4, 0.15)
LOWER, UPPER = (0.1, 0.01), (1.0, 0.5)
PRIOR_DENSITY = 1 / math.prod(high - low for low, high in zip(LOWER, UPPER, strict=True))

STEPS_PER_WEEK = 28  # Puts log Z within 1e-6 of that of the exact ODE.
REFERENCE_ORDER = 240  # Gauss nodes per axis: enough for twelve digits of the evidence.


def sir(counts: tuple[int, int] = PAPER_COUNTS) -> Problem:
    """The likelihood of ``counts`` times the prior density. By default log Z is -7.008658."""
    if len(counts) != len(OBSERVED_WEEKS) or min(counts) < 0:
        raise ValueError(f"counts must be two non-negative numbers, not {counts}")
    incidence, weights = _reference_grid()
    evidence = PRIOR_DENSITY * float(_log_poisson(incidence, counts).exp() @ weights)
    f = partial(_joint_density, counts=counts)
    return Problem("sir", f, as_tensor(LOWER), as_tensor(UPPER), evidence)


def simulated_sir(seed: int = 0) -> Problem:
    """`sir` with counts drawn from the model at its true rates."""
    first, second = random_stream(seed).poisson(_incidence(as_tensor(TRUE_RATES)).tolist())
    return replace(sir((int(first), int(second))), name="sir_2d")


def sir_log_likelihood(x: Tensor, counts: tuple[int, int] = PAPER_COUNTS) -> Tensor:
    """Solve the ODE and score the counts.

    Args:
        x: ``n x 2`` infection and recovery rates.
        counts: The new infections observed in weeks 1 and 5.

    Returns:
        ``n`` log-likelihoods, without the prior.
    """
    return _log_poisson(_incidence(x.double()), counts)


def _joint_density(x: Tensor, counts: tuple[int, int]) -> Tensor:
    return PRIOR_DENSITY * sir_log_likelihood(x, counts).exp()


def _log_poisson(incidence: Tensor, counts: tuple[int, int]) -> Tensor:
    observed = incidence.new_tensor(counts)
    return (torch.xlogy(observed, incidence) - incidence - torch.lgamma(observed + 1)).sum(-1)


def _incidence(x: Tensor) -> Tensor:
    """New infections in the observed weeks, ``... x 2``, by the classical Runge-Kutta method."""
    # R is linear in w = log(S / S(0)), so the three compartments reduce to one equation:
    # w' = beta (S(0) exp(w) / N - 1) - gamma w. Time is counted in steps.
    beta, gamma = (x * (7 / STEPS_PER_WEEK)).unbind(-1)
    offset, growth, decay = -beta, beta * (SUSCEPTIBLE / POPULATION), -gamma

    def slope(w: Tensor) -> Tensor:
        return offset.addcmul(growth, w.exp()).addcmul(decay, w)

    w = torch.zeros_like(beta)
    weekly = [w]
    for _ in range(max(OBSERVED_WEEKS)):
        for _ in range(STEPS_PER_WEEK):
            start = slope(w)
            early = slope(w.add(start, alpha=0.5))
            late = slope(w.add(early, alpha=0.5))
            end = slope(w + late)
            w = w.add(start + end, alpha=1 / 6).add(early + late, alpha=1 / 3)
        weekly.append(w)
    before = torch.stack([weekly[week - 1] for week in OBSERVED_WEEKS], -1)
    after = torch.stack([weekly[week] for week in OBSERVED_WEEKS], -1)
    return -SUSCEPTIBLE * before.exp() * torch.expm1(after - before)


@cache
def _reference_grid() -> tuple[Tensor, Tensor]:
    nodes, weights = reference.gauss_grid(LOWER, UPPER, REFERENCE_ORDER)
    return _incidence(nodes), weights
