"""What a run returns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import NormalDist

import torch
from torch import Tensor

from torch_hbq.domain import Domain
from torch_hbq.learner import Learner
from torch_hbq.ledger import Ledger
from torch_hbq.status import Status, Step
from torch_hbq.tree import Tree
from torch_hbq.validation import check_number

__all__ = ["LeafSummary", "Result"]


@dataclass(frozen=True, eq=False)
class LeafSummary:
    """One box of the final partition.

    Attributes:
        lower: Its ``d`` lower limits, in the user's units.
        upper: Its ``d`` upper limits.
        num_points: The evaluations in it.
        kernel: The name of its kernel.
        warp: The name of its warp.
        variance_share: Its share of the sum of all leaves' variances.
        output: The integrand that it belongs to, if there are several.
    """

    lower: Tensor
    upper: Tensor
    num_points: int
    kernel: str
    warp: str
    variance_share: float
    output: int


@dataclass(frozen=True, eq=False)
class Result:
    """An integral with its error bar.

    Attributes:
        mean: The estimate: a float64 scalar, or ``m`` of them for ``m`` integrands.
        std: Its standard deviation.
        status: Why the run stopped. Its ``advice`` says what to do next.
        X: ``n x d`` evaluated points.
        Y: Their ``n`` (or ``n x m``) values.
        history: The estimate after each batch. With several integrands, that of the first.
    """

    mean: Tensor
    std: Tensor
    status: Status
    X: Tensor
    Y: Tensor
    history: tuple[Step, ...]
    _domain: Domain = field(repr=False)
    _trees: tuple[Tree, ...] = field(repr=False)

    @classmethod
    def of_run(cls, ledger: Ledger, learners: Sequence[Learner], status: Status) -> Result:
        """A snapshot of a run."""
        domain, shape = ledger.domain, ledger.output_shape
        nothing = (0.0, 0.0) if domain.empty else (math.nan, math.inf)
        estimates = [(each.history[-1].mean, each.history[-1].std) for each in learners]
        mean, std = ledger.X.new_tensor(estimates or [nothing] * ledger.Y.shape[1]).T
        return cls(
            mean.reshape(shape),
            std.reshape(shape),
            status,
            ledger.X.to(domain.dtype),
            ledger.Y.reshape(len(ledger), *shape),
            tuple(learners[0].history) if learners else (),
            domain,
            tuple(learner.tree.copy() for learner in learners),
        )

    @property
    def converged(self) -> bool:
        """Whether the requested tolerance was met."""
        return self.status is Status.CONVERGED

    @property
    def num_evaluations(self) -> int:
        """How many evaluations the estimate rests on."""
        return len(self.X)

    @property
    def leaves(self) -> list[LeafSummary]:
        """The boxes of the final partition."""
        summaries = []
        for output, tree in enumerate(self._trees):
            with torch.no_grad():
                _, variances = tree.leaf_estimates()
            for node, share in zip(
                tree.leaves(), (variances / variances.sum()).tolist(), strict=True
            ):
                lower, upper = self._domain.box.from_unit(
                    torch.stack([node.box.lower, node.box.upper])
                )
                kernel, warp = node.leaf.gp.covar_module.name, type(node.leaf.warp).__name__
                summaries.append(
                    LeafSummary(lower, upper, len(node.data), kernel, warp, share, output)
                )
        return summaries

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends of the central interval that holds the integral with probability ``level``."""
        check_number("level", level, above=0, below=1)
        half_width = NormalDist().inv_cdf((1 + level) / 2) * self.std
        return self.mean - half_width, self.mean + half_width

    def __repr__(self) -> str:
        pairs = zip(self.mean.reshape(-1).tolist(), self.std.reshape(-1).tolist(), strict=True)
        estimates = ", ".join(_rounded(mean, std) for mean, std in pairs)
        leaves = sum(len(tree.leaves()) for tree in self._trees)
        return (
            f"Result({estimates}; {self.num_evaluations} evaluations, "
            f"{leaves} {'leaf' if leaves == 1 else 'leaves'}; {self.status}: {self.status.advice})"
        )


def _rounded(mean: float, std: float) -> str:
    """The mean, down to the second digit of its standard deviation."""
    digits = 6
    if 0 < std < math.inf and 0 < abs(mean) < math.inf:
        digits = math.floor(math.log10(abs(mean))) - math.floor(math.log10(std)) + 2
    return f"{mean:.{min(max(digits, 2), 17)}g} +/- {std:.2g}"
