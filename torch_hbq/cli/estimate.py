"""``torch-hbq estimate``: integrate a table that exists already."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from torch_hbq.cli import report
from torch_hbq.cli.config import load_config
from torch_hbq.cli.errors import ExitCode, fail, reporting
from torch_hbq.cli.options import (
    DecimalOption,
    JsonOption,
    OnFailure,
    SheetOption,
    SkipEmptyOption,
    TableArgument,
)
from torch_hbq.cli.picture import PlotOption, save_picture
from torch_hbq.cli.questions import (
    AboveOption,
    Answers,
    BelowOption,
    QuantileOption,
    Questions,
    SensitivityOption,
)
from torch_hbq.cli.schema import RunConfig
from torch_hbq.cli.table_files import read_aloud
from torch_hbq.cli.tables import Table, TableError
from torch_hbq.support.names import check_names
from torch_hbq.support.numbers import parse_number
from torch_hbq.support.status import Status

if TYPE_CHECKING:
    from torch_hbq.cli.existing_runs import Runs

Ends = tuple[float, float]
Noise = float | Literal["fit"] | None


def estimate(
    results: TableArgument,
    axis: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LOW:HIGH",
            help="A column of coordinates and its limits; one for each axis. "
            "Without limits, the range of the points.",
        ),
    ] = None,
    value: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="The column to integrate. It can be repeated."),
    ] = None,
    noise: Annotated[
        str | None, typer.Option(metavar="STD|fit", help="The values' standard deviation.")
    ] = None,
    method: Annotated[str | None, typer.Option(help="default, paper or bq.")] = None,
    inputs: Annotated[
        Path | None,
        typer.Option(
            metavar="CONFIG", help="A config with the inputs' distribution, in place of --axis."
        ),
    ] = None,
    on_failure: Annotated[
        OnFailure | None,
        typer.Option(help="For a value such as NaN, #N/A or none: refuse it, bridge it, or use 0."),
    ] = None,
    skip_empty: SkipEmptyOption = False,
    decimal: DecimalOption = None,
    sheet: SheetOption = None,
    json: JsonOption = False,
    plot: PlotOption = None,
    sensitivity: SensitivityOption = False,
    quantile: QuantileOption = None,
    below: BelowOption = None,
    above: AboveOption = None,
) -> None:
    """Integrate the values in RESULTS, with no further evaluation."""
    axes, values, deviation = [_axis(text) for text in axis or ()], value or [], _noise(noise)
    names = [name for name, _ in axes]
    try:
        check_names([*names, *values])
    except ValueError as error:
        fail(str(error), ExitCode.BAD_INPUT)
    questions = Questions(sensitivity, quantile or (), below, above)
    if inputs is not None and axes:
        fail("give either --axis or --inputs, not both", ExitCode.BAD_INPUT)
    read = partial(read_aloud, results, decimal=decimal, sheet=sheet, skip_empty=skip_empty)
    with reporting(inputs or results, results):
        if inputs is None:
            policy = str(on_failure or OnFailure.RAISE)
            table = read(names, values, failures=policy != OnFailure.RAISE)
            runs = _in_box(table, [ends for _, ends in axes], method, deviation, policy)
        else:
            config = load_config(inputs, RunConfig)
            config = config.model_copy(update={"on_failure": str(on_failure or config.on_failure)})
            read = partial(read, failures=config.on_failure != OnFailure.RAISE)
            runs = _under_config(config, read, values, method, deviation)
        questions.check(runs.start())
        result = runs.result(**questions.event)
        answers = Answers(questions.event)
        if questions.about_output and result.status is not Status.FAILED:
            answers = questions.answered(runs.result() if answers.event else result)
    typer.echo((report.as_json if json else report.as_text)(result, None, answers))
    report.exit_if_failed(result)
    if plot is not None:
        save_picture(result, None, plot, answers)


def _axis(text: str) -> tuple[str, Ends | None]:
    name, equals, ends = text.rpartition("=")
    if not equals:
        return text, None
    numbers = [parse_number(end.strip(), groups=False) for end in ends.split(":")]
    limits = [number.value for number in numbers if number and not math.isnan(number.value)]
    if not len(numbers) == len(limits) == 2:
        fail(f"--axis should look like length=0.5:2, not {text!r}", ExitCode.BAD_INPUT)
    return name, (limits[0], limits[1])


def _noise(text: str | None) -> Noise:
    if text is None:
        return None
    if text == "fit":
        return "fit"
    number = parse_number(text, groups=False)
    if number is None or not 0 <= number.value < math.inf:
        fail(f"--noise should be a standard deviation or fit, not {text!r}", ExitCode.BAD_INPUT)
    return number.value


def _limits(table: Table, given: list[Ends | None]) -> list[Ends]:
    """The limits of each axis: those given, or else the range of the points, with a note."""
    if not table.rows:
        raise TableError("no row has a value")
    limits, columns = [], zip(*(row.x for row in table.rows), strict=True)
    for name, ends, column in zip(table.axes, given, columns, strict=True):
        if ends is None and min(column) == max(column):
            raise TableError(f"{name!r} is {column[0]} in every row; choose the axes with --axis")
        limits.append(ends or (min(column), max(column)))
    if None in given:
        box = " ".join(f"{n}={a}:{b}" for n, (a, b) in zip(table.axes, limits, strict=True))
        typer.echo(
            f"integrating {', '.join(table.values)} over {box}; where --axis gives no limits, "
            "they are the range of the points",
            err=True,
        )
    return limits


def _in_box(
    table: Table, given: list[Ends | None], method: str | None, noise: Noise, on_failure: str
) -> "Runs":
    lower, upper = zip(*_limits(table, given or [None] * len(table.axes)), strict=True)

    from torch_hbq.cli.existing_runs import Runs

    return Runs.in_box(table, lower, upper, method or "default", noise, on_failure)


def _under_config(
    config: RunConfig,
    read: Callable[..., Table],
    values: list[str],
    method: str | None,
    noise: Noise,
) -> "Runs":
    from torch_hbq.cli.existing_runs import Runs

    return Runs.under_config(config, read, values, method, noise)
