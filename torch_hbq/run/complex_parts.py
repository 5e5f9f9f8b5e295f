"""A complex integrand as two real ones. All real parts come first, and then the imaginary ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_hbq.run.state import State
from torch_hbq.strategies import Goal
from torch_hbq.support.status import Step

__all__ = ["joined_moments", "paired", "real_columns"]


def real_columns(Y: Tensor) -> Tensor:
    """``n x m`` values as they are, or ``n x 2m`` if they are complex."""
    return torch.cat([Y.real, Y.imag], -1) if Y.is_complex() else Y


def joined_moments(moments: Tensor, Y: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and std of the integrals of ``Y``, from the ``2 x k`` of its real columns.

    The std of a complex mean is the root of the expected squared modulus of its error.
    """
    mean, std = moments
    if Y.is_complex():
        # Unlike hypot, the modulus has a gradient at zero.
        mean, std = torch.complex(*mean.chunk(2)), torch.complex(*std.chunk(2)).abs()
    return mean.reshape(Y.shape[1:]), std.reshape(Y.shape[1:])


@dataclass(frozen=True)
class _PartGoal(Goal):
    """Half of the variance that the modulus allows. ``other`` is the other part's estimate."""

    other: float = 0.0

    def tolerance(self, step: Step) -> float:
        return (self.atol + self.rtol * math.hypot(step.mean, self.other)) / math.sqrt(2)


def paired(states: Sequence[State], Y: Tensor) -> Sequence[State]:
    """The states of the real columns of ``n x m`` values, each judged with its other part."""
    if not Y.is_complex():
        return states
    columns = real_columns(Y.detach())
    constant, judged = (columns == columns[0]).all(0).tolist(), []
    for own, state in enumerate(states):
        other, goal = (own + Y.shape[1]) % len(states), state.job.goal
        goal = _PartGoal(goal.budget, goal.rtol, goal.atol, states[other].history[-1].mean)
        history = _settled(state) if constant[own] and not constant[other] else state.history
        judged.append(replace(state, job=state.job._replace(goal=goal), history=history))
    return judged


def _settled(state: State) -> tuple[Step, ...]:
    """The history of a constant part, given that the other part shows the integrand's shape."""
    data = state.tree.data
    steps = [replace(step, resolved=True, advice=None) for step in state.history]
    if (data.Y[0] != data.Y).any():  # with a weight, there is still an integral to take
        return tuple(steps)
    errors = (data.precision * abs(step.mean) for step in steps)
    return tuple(replace(s, std=e, round_off=e) for s, e in zip(steps, errors, strict=True))
