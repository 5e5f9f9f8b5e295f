"""The options that ask more of a study than its mean, and their answers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from torch_hbq.cli.errors import ExitCode, fail, warn

if TYPE_CHECKING:
    from torch_hbq.analysis.study import Sensitivity
    from torch_hbq.run.integrator import Integrator
    from torch_hbq.run.result import Result

SensitivityOption = Annotated[
    bool, typer.Option("--sensitivity", help="Also give the variance and the Sobol indices.")
]
QuantileOption = Annotated[
    list[float] | None,
    typer.Option(metavar="Q", help="Also give this quantile, such as 0.99. It can be repeated."),
]
BelowOption = Annotated[
    float | None,
    typer.Option(metavar="T", help="In place of the mean: the probability of a value below T."),
]
AboveOption = Annotated[float | None, typer.Option(metavar="T", help="Or that of one above T.")]


@dataclass(frozen=True)
class Answers:
    """What a study adds to a report.

    Attributes:
        event: ``below`` or ``above`` with its threshold, if the estimate is a probability.
        output: The result that models the output itself, if there are sensitivities or quantiles.
        studies: The sensitivities of each output, if they were asked for.
        quantiles: Each level with its quantile.
    """

    event: dict[str, float]
    output: "Result | None" = None
    studies: Sequence["Sensitivity"] = ()
    quantiles: Sequence[tuple[float, "Result"]] = ()


@dataclass(frozen=True)
class Questions:
    """What the options ask for. A bad one ends the command before any evaluation."""

    sensitivity: bool
    levels: Sequence[float]
    below: float | None
    above: float | None

    def __post_init__(self) -> None:
        for level in self.levels:
            if not 0 < level < 1:
                fail(f"--quantile should lie between 0 and 1, not {level:g}", ExitCode.BAD_INPUT)
        if len(self.event) > 1:
            fail("give only one of --below and --above", ExitCode.BAD_INPUT)
        for side, threshold in self.event.items():
            if not math.isfinite(threshold):
                fail(f"--{side} should be a finite number, not {threshold}", ExitCode.BAD_INPUT)

    @property
    def event(self) -> dict[str, float]:
        """The keyword that makes a run estimate a probability, or none."""
        sides = {"below": self.below, "above": self.above}
        return {side: threshold for side, threshold in sides.items() if threshold is not None}

    @property
    def about_output(self) -> bool:
        """Whether sensitivities or quantiles are wanted."""
        return self.sensitivity or bool(self.levels)

    def check(self, run: "Integrator") -> None:
        """End the command unless a run like this one can give the answers."""
        from torch_hbq.api.studies import DEPENDENT_INPUTS

        domain, why = run.ledger.domain, None
        if not (self.about_output or self.event):
            return
        if run.ledger.logarithmic:
            why = "an evidence has no sensitivities, quantiles or threshold; give a distribution"
        elif domain.law is None and self.event:
            why = "a probability needs the inputs' distribution in a config, in place of limits"
        elif domain.law is None and not domain.box.width.isfinite().all():
            why = "inputs cannot be uniform between infinite limits; give their distribution"
        elif self.sensitivity and not domain.independent:
            why = DEPENDENT_INPUTS
        if why:
            fail(why, ExitCode.BAD_INPUT)

    def answered(self, output: "Result") -> Answers:
        """The answers from a result for the mean. One that its values rule out is only noted."""
        from torch_hbq.api.studies import quantile, sensitivity

        studies, quantiles = [], []
        try:
            quantiles = [(level, quantile(output, level)) for level in self.levels]
            if self.sensitivity:
                studies = [sensitivity(output, output=k) for k in range(output.mean.numel())]
        except ValueError as error:
            warn(str(error))
        return Answers(self.event, output, studies, quantiles)
