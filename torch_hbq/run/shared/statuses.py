"""The method's stopping rules, applied to all members at once."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hbq.coordinates.cells import Cells
from torch_hbq.run.progress import URGENCY
from torch_hbq.run.shared.review import Review
from torch_hbq.run.state import Job
from torch_hbq.strategies import Goal, RoundOff, StoppingRule, Tolerance
from torch_hbq.strategies.stopping import HALF_WIDTH, Budget
from torch_hbq.support.status import Status

__all__ = ["RUNNING", "STATUSES", "code_of", "final_codes", "status_codes", "tolerances"]

# A status is coded by its place here. The first needs attention most.
STATUSES = (Status.FAILED, Status.STOPPED, *URGENCY)
code_of = STATUSES.index
RUNNING = code_of(Status.RUNNING)


def tolerances(review: Review, goal: Goal) -> Tensor:
    """The ``m`` largest acceptable half-widths."""
    if not review.paired:
        return goal.atol + goal.rtol * review.mean.abs()
    modulus = review.mean.hypot(review.mean.roll(len(review.mean) // 2))
    return (goal.atol + goal.rtol * modulus) / math.sqrt(2)


def final_codes(codes: Tensor, review: Review, job: Job) -> Tensor:
    """The statuses once no new point is left to evaluate."""
    met = _converged(Tolerance(), [review], job.goal) & Cells(job.setting.chart.steps).fill_cube
    ended = torch.where(met, code_of(Status.CONVERGED), code_of(Status.ROUND_OFF))
    return ended.where(review.resolved, code_of(Status.UNRESOLVED)).where(codes == RUNNING, codes)


def status_codes(reviews: Sequence[Review], job: Job) -> Tensor:
    """The ``m`` members' places in `STATUSES` after the last review."""
    last = reviews[-1]
    codes = torch.full_like(last.mean, RUNNING, dtype=torch.long)
    for rule in (*job.method.stopping, Budget()):
        codes = _verdicts(rule, reviews, job.goal).where(codes == RUNNING, codes)
    return codes.where(last.resolved | (codes == RUNNING), code_of(Status.UNRESOLVED))


def _verdicts(rule: StoppingRule, reviews: Sequence[Review], goal: Goal) -> Tensor:
    last = reviews[-1]
    if type(rule) is Tolerance:
        return torch.where(_converged(rule, reviews, goal), code_of(Status.CONVERGED), RUNNING)
    if type(rule) is RoundOff:
        return torch.where(_rounded(rule, reviews, goal), code_of(Status.ROUND_OFF), RUNNING)
    # Any other rule reads one history, so the least accurate member speaks for all.
    worst = int((last.std / last.mean.abs()).nan_to_num().argmax())
    status = rule.check([review.step(worst) for review in reviews], goal)
    return torch.full_like(last.mean, code_of(status or Status.RUNNING), dtype=torch.long)


def _converged(rule: Tolerance, reviews: Sequence[Review], goal: Goal) -> Tensor:
    last = reviews[-1]
    met = torch.full_like(last.resolved, len(reviews) > rule.confirmations)
    for review in reviews[-1 - rule.confirmations :]:
        error = (HALF_WIDTH * review.std).maximum((review.mean - last.mean).abs())
        met &= review.resolved & (error < tolerances(last, goal))
    return met


def _rounded(rule: RoundOff, reviews: Sequence[Review], goal: Goal) -> Tensor:
    now, quiet = reviews[-1].size, torch.ones_like(reviews[-1].resolved)
    if rule._explores(goal) and now < goal.budget:
        return ~quiet
    for review in reversed(reviews):
        quiet &= review.resolved & (review.std <= rule.closeness * review.round_off)
        if review.size * rule.patience <= now or now >= goal.budget:
            return quiet
    return torch.zeros_like(quiet)
