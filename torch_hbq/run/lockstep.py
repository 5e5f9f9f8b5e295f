"""Runs that all take the same number of points in each round."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torch_hbq.run.batch_result import BatchResult
from torch_hbq.run.errors import IntegrandError
from torch_hbq.run.integrator import Integrator
from torch_hbq.support.autodiff import untracked
from torch_hbq.support.pooling import run_pooled
from torch_hbq.support.sampling import Sampler

__all__ = ["Lockstep"]

# A round adds this share of the points so far, so that the rounds grow only with the logarithm of
# the budget while each choice still rests on most of the data.
ROUND_GROWTH, LEAST_ROUND = 0.15, 4


class Lockstep:
    """Asks and tells ``B`` runs with one budget, method and number of axes.

    A tensor of points has no room for a shorter row, so a run that is over takes Sobol points until
    all are. It fits them only at the end, and goes on if they change its mind.

    Args:
        runs: The runs, none of which has begun.
        seed: The seed of those Sobol points.
        batch_size: The points per problem and round, or None to let rounds grow.

    Attributes:
        spent: The points per problem that were handed out.
    """

    def __init__(self, runs: Sequence[Integrator], seed: int, batch_size: int | None) -> None:
        self.runs, self._batch_size = runs, batch_size
        domain = runs[0].ledger.domain
        self._sampler = Sampler(domain.dim, seed, domain.device)
        self._resting: set[Integrator] = set()
        self._new: list[int] = []
        self.spent = 0

    @untracked()
    def ask(self) -> Tensor | None:
        """The next ``B x n x d`` points, or None once all runs are over."""
        count = self._batch_size
        if count is None and self.spent:  # the first round is the method's initial design
            count = max(LEAST_ROUND, round(ROUND_GROWTH * self.spent))
        if not (room := self.runs[0].budget - self.spent):
            return None
        count = count and min(count, room)
        asked = self._ask([run for run in self.runs if run not in self._resting], count)
        asked = asked or self._ask(self.runs, count)
        if not asked:
            return None
        self._resting = set(self.runs) - set(asked)
        size = max(map(len, asked.values()))
        rows = [self._filled(run, asked.get(run), size) for run in self.runs]
        self._new = [new for _, new in rows]
        self.spent += size
        return torch.stack([X for X, _ in rows])

    def _ask(self, runs: Sequence[Integrator], count: int | None) -> dict[Integrator, Tensor]:
        batches = run_pooled([partial(run.ask, count) for run in runs])
        return {run: X for run, X in zip(runs, batches, strict=True) if len(X)}

    def _filled(self, run: Integrator, X: Tensor | None, size: int) -> tuple[Tensor, int]:
        """``size x d`` points that start with ``X``, and how many of them are new to the run."""
        if X is not None and len(X) == size:
            return X, size
        domain = run.ledger.domain
        candidates = self._sampler.sobol(self.spent + size)
        fresh = run.ledger.fresh(candidates[:0] if domain.empty else candidates)
        new = torch.cat([*([] if X is None else [X]), domain.from_unit(fresh)])[:size]
        # Only limits with too few numbers between them leave a row to be padded with repeats.
        return torch.cat([new, domain.from_unit(candidates[: size - len(new)])]), len(new)

    def tell(self, X: Tensor, Y: Tensor) -> tuple[list[int], IntegrandError] | None:
        """Take in ``B x n x m`` values at the points of the last `ask`.

        Returns:
            Any problems with a value that is not finite, and the first's error. Their other values
            are kept.
        """
        errors = {}
        for problem, (run, new, values) in enumerate(zip(self.runs, self._new, Y, strict=True)):
            try:
                if new:
                    run.tell(X[problem, :new], values[:new])
            except IntegrandError as error:
                errors[problem] = error
        return (list(errors), next(iter(errors.values()))) if errors else None

    def result(self) -> BatchResult:
        """The estimates from everything told so far."""
        # The last fits are pooled too. The results are made here, in the caller's grad mode.
        run_pooled([partial(getattr, run, "status") for run in self.runs])
        return BatchResult(run.result() for run in self.runs)
